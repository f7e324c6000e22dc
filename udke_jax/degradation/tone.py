"""A camera's tone curve. It blurs light, and then stores a grey level that is about a root of that light.

The curves have sRGB's shape, whose gamma is 2.4: a power with an offset, and a straight line below a toe. Each takes 0
to 0 and 1 to 1, so a gamma of 1 changes nothing. The functions take NumPy or JAX arrays.
"""

from typing import Any

_OFFSET, _TOE = 0.055, 0.04


def to_light(levels: Any, gamma: Any) -> Any:
    black = _black(gamma)
    above = levels.clip(_TOE)
    return (_power(above, gamma) + _power_slope(_TOE, gamma) * (levels - above) - black) / (1 - black)


def to_levels(light: Any, gamma: Any) -> Any:
    black = _black(gamma)
    power = light * (1 - black) + black
    above = power.clip(_power(_TOE, gamma))
    curved = above ** (1 / gamma) * (1 + _OFFSET) - _OFFSET
    return curved + (power - above) / _power_slope(_TOE, gamma)


def slope(levels: Any, gamma: Any) -> Any:
    """Of `to_light`."""
    return _power_slope(levels.clip(_TOE), gamma) / (1 - _black(gamma))


def _power(levels: Any, gamma: Any) -> Any:
    return ((levels + _OFFSET) / (1 + _OFFSET)) ** gamma


def _power_slope(levels: Any, gamma: Any) -> Any:
    return gamma / (1 + _OFFSET) * _power(levels, gamma - 1)


def _black(gamma: Any) -> Any:
    return _power(_TOE, gamma) - _TOE * _power_slope(_TOE, gamma)
