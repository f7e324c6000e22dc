"""Random blur kernels, as a pure function of a key.

Each family is a function of pixel positions measured in units of the kernel's nominal width.
"""

from collections.abc import Mapping
from functools import partial
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from udke_jax.degradation.checks import as_scale
from udke_jax.degradation.xla import HIGHEST, standard_promotion
from udke_jax.kernels.ops import resized
from udke_jax.resampling import cubic

Kernel = Float[Array, "k k"]
Points = Float[Array, "2 k k"]  # The row and the column of each tap.
Scalar = Float[Array, ""]

FAMILIES = {"gaussian": 0.14, "mixture": 0.44, "defocus": 0.12, "shake": 0.16, "resize": 0.14}
NARROWEST = 0.55  # HR pixels; any narrower and a kernel is a single tap.


def default_size(scale: int) -> int:
    """A support that holds the sampler's widest kernels."""
    return 4 * scale + 3


class Draws:
    """Hands out slices of one random array, which is far cheaper to compile than a key for each draw."""

    def __init__(self, key: Array, count: int) -> None:
        self.values = jax.random.uniform(key, (count,), minval=1e-6, maxval=1 - 1e-6)
        self.used = 0

    def uniform(
        self, low: float | Array = 0, high: float | Array = 1, shape: tuple[int, ...] = ()
    ) -> Float[Array, "*shape"]:
        start = self.used
        self.used += int(np.prod(shape))
        return low + (high - low) * self.values[start : self.used].reshape(shape)

    def normal(self, shape: tuple[int, ...] = ()) -> Float[Array, "*shape"]:
        return 2**0.5 * jax.lax.erf_inv(self.uniform(-1, 1, shape))


def sample_kernels(key: Array, count: int, scale: int = 2, size: int | None = None) -> Float[Array, "count k k"]:
    """Random blurs like cameras': Gaussians, their mixtures, defocus and short shake. It runs under `jit`.

    Each is non-negative, sums to 1 and is centred on its centroid.

    Args:
        key: A JAX random key.
        count: How many.
        scale: The factor that they are for. Their widths reach about 1.1 LR pixels.
        size: Their odd side; `4 * scale + 3` by default.
    """
    size = default_size(as_scale(scale)) if size is None else size
    whole = isinstance(count, Integral) and isinstance(size, Integral)
    if not whole or count < 0 or size < 3 or size % 2 == 0:
        raise ValueError(f"count is {count!r} and size {size!r}, but they must be Python integers, and size odd from 3")
    return _sample_kernels(key, int(count), int(size), as_scale(scale))


@partial(jax.jit, static_argnums=(1, 2, 3))
def _sample_kernels(key: Array, count: int, size: int, scale: int) -> Float[Array, "count k k"]:
    draw = partial(sample_kernel, size=size, scale=scale, families={**FAMILIES, "resize": 0})
    return jax.vmap(draw)(jax.random.split(key, count))


@standard_promotion()
def sample_kernel(
    key: Array, size: int, scale: int, families: Mapping[str, float], lens: bool | Array = False
) -> Kernel:
    """One kernel of sum 1, centred on its centroid.

    Only the "resize" family has negative lobes. `lens` asks for a camera's share of a soft picture's blur: a little
    narrower than the typical width, and a Gaussian in place of a resizer's filter.
    """
    draw = Draws(key, 128 + size * size)
    grid = _grid(size)
    widest = min(1.1 * scale, size / 4.5)
    typical = min(0.74 * scale, 0.7 * widest) * jnp.exp(0.2 * draw.normal())
    anything = NARROWEST * (widest / NARROWEST) ** draw.uniform()
    width = jnp.where(lens, 0.8 * typical, jnp.where(draw.uniform() < 0.8, typical, anything)).clip(NARROWEST, widest)
    points = grid / width
    shapes = {
        "gaussian": _gaussian(draw, points * jnp.exp(-0.1 * draw.normal())),
        "mixture": _mixture(draw, points) * _mottle(draw, size, scale),
        "defocus": _defocus(draw, points, 1 / width),
        "shake": _shake(draw, points, 1 / width),
        "resize": resizer(draw, grid[0, :, 0] / scale),
    }
    choice = _choose(draw, [families[name] for name in shapes])
    choice = jnp.where(lens & (choice == len(shapes) - 1), 0, choice)
    return _centre(jnp.stack(list(shapes.values()))[choice])


@standard_promotion()
def sample_wide_kernel(key: Array, size: int, families: Mapping[str, float]) -> Kernel:
    """A kernel at scale 1 that may fill its support: shake, a disc, a Gaussian, or for "resize" no blur at all."""
    draw = Draws(key, 96)
    grid = _grid(size)
    reach = size // 2 - 1
    radius = 1.2 * (0.7 * reach / 1.2) ** draw.uniform()
    shapes = {
        "shake": _trajectory(draw, size, 1 + (reach - 1) * draw.uniform() ** 1.2),
        "defocus": _defocus(draw, 1.75 * grid / radius, 1.75 / radius),
        "gaussian": _gaussian(draw, 2.4 * grid / radius),
        "resize": jnp.exp(-8 * (grid**2).sum(0)),
    }
    choice = _choose(draw, [families[name] for name in shapes])
    return _centre(jnp.stack(list(shapes.values()))[choice])


def _grid(size: int) -> Points:
    return jnp.asarray(np.indices((size, size)) - size // 2, jnp.float32)


def _choose(draw: Draws, shares: list[float]) -> Array:
    """A random index, by these shares."""
    return (draw.uniform() > np.cumsum(shares)[:-1] / sum(shares)).sum()


def _trajectory(draw: Draws, size: int, reach: Scalar) -> Kernel:
    """The trail of a shaking hand, out to `reach` pixels from its centroid: a drift and a tremor."""
    time = np.linspace(0, 1, 4 * size, dtype=np.float32)
    cycles = np.arange(1, 13, dtype=np.float32)
    amounts = draw.normal((2, 12)) * cycles ** -draw.uniform(1.3, 2.8)
    phases = np.pi * cycles[:, None] * time + draw.uniform(0, 7, (2, 12, 1))
    path = (amounts[..., None] * jnp.cos(phases)).sum(1)
    path += draw.normal((2, 1)) * 4 * draw.uniform() ** 3 * time
    path -= path.mean(1, keepdims=True)
    path *= reach / jnp.abs(path).max()
    distances = np.arange(size) - size // 2 - path[..., None]
    down, across = jnp.exp(-0.5 * (distances / draw.uniform(0.35, 0.9)) ** 2)
    return jnp.matmul(down.T, across, precision=HIGHEST)


def cut_to(kernel: Float[Array, "n n"], size: int) -> Kernel:
    """On another support, centred and of sum 1 again, as the paper's protocol fits a pool."""
    return _centre(resized(kernel, size))


def lens(draw: Draws, size: int, width: Scalar) -> Kernel:
    """A nearly round Gaussian."""
    return jax.nn.softmax(-_radius2(draw, _grid(size) / width, 0.12) / 2, (0, 1))


def _radius2(draw: Draws, points: Points, spread: float | Array) -> Kernel:
    """Squared distance in a random ellipse of unit area."""
    angle = draw.uniform(0, np.pi)
    stretch = jnp.exp(spread * draw.normal())
    along = jnp.cos(angle) * points[0] + jnp.sin(angle) * points[1]
    across = jnp.cos(angle) * points[1] - jnp.sin(angle) * points[0]
    return (along / stretch) ** 2 + (across * stretch) ** 2


def _gaussian(draw: Draws, points: Points) -> Kernel:
    return jnp.exp(-_radius2(draw, points, 0.3 * (draw.uniform() < 0.65)) / 2)


def _mixture(draw: Draws, points: Points) -> Kernel:
    """A core and two displaced lobes, from peaked to flat-topped, with the faint tail cut as estimators do."""
    shares = draw.uniform(0.05, 1, (3,)) * jnp.array([2, 1, 0.6])
    shares /= shares.sum()
    centres = draw.normal((3, 2)) * draw.uniform(0.05, 0.6)
    centres -= (shares[:, None] * centres).sum(0)
    total = jnp.zeros(points.shape[1:])
    for share, centre, (low, high) in zip(shares, centres, ((0.65, 1.05), (0.7, 1.3), (0.6, 1.7)), strict=True):
        radius2 = _radius2(draw, (points - centre[:, None, None]) / draw.uniform(low, high), 0.17)
        lobe = jnp.exp(-((radius2 / 2) ** draw.uniform(0.7, 1.35)))
        total += share * lobe / (lobe.sum() + 1e-12)
    return jnp.maximum(total - total.max() * jnp.maximum(draw.uniform(-0.04, 0.04), 0), 0)


def _mottle(draw: Draws, size: int, scale: int) -> Kernel:
    """Multiplicative noise of up to 25%, with a grain of about half an LR pixel."""
    distance = np.subtract.outer(np.arange(size), np.arange(size))
    smooth = np.exp(-0.5 * (distance / (0.35 * scale)) ** 2)
    smooth = (smooth / np.linalg.norm(smooth, axis=1, keepdims=True)).astype(np.float32)
    field = jnp.einsum("iu,uv,jv->ij", smooth, draw.normal((size, size)), smooth, precision=HIGHEST)
    return jnp.exp(draw.uniform(0, 0.25) * field)


def _defocus(draw: Draws, points: Points, pixel: Scalar) -> Kernel:
    """A soft disc, brighter on one side and dimmer in the middle."""
    tilt = 0.22 * draw.normal((2, 1, 1))
    points = points - 0.75 * tilt  # The tilt moves the centroid by about this much.
    radius = jnp.sqrt(_radius2(draw, points, 0.12))
    disc = jax.nn.sigmoid((1.75 - radius) / jnp.maximum(draw.uniform(0.1, 0.3), 0.2 * pixel))
    slope = jnp.exp(-(tilt * points).sum(0))
    hollow = 1 - draw.uniform(-0.2, 0.5) * jnp.exp(-(radius**2))
    return disc * slope * hollow


def _shake(draw: Draws, points: Points, pixel: Scalar) -> Kernel:
    """A short curved trail at uneven speed, seen through the sensor's own blur."""
    heading = draw.uniform(0, 2 * np.pi) + jnp.cumsum(draw.normal((12,))) * draw.uniform(0.1, 0.8)
    path = jnp.cumsum(jnp.stack([jnp.cos(heading), jnp.sin(heading)]), 1)
    dwell = jax.nn.softmax(0.4 * jnp.cumsum(draw.normal((12,))))
    path -= (path * dwell).sum(1, keepdims=True)
    path *= draw.uniform(0.6, 1.35) / jnp.sqrt((path**2 * dwell).sum())
    spot = jnp.maximum(draw.uniform(0.4, 0.8), 0.5 * pixel)
    distance2 = ((points[..., None] - path[:, None, None]) ** 2).sum(0)
    return (dwell * jnp.exp(-distance2 / (2 * spot**2))).sum(-1)


def resizer(
    draw: Draws, points: Float[Array, " k"], shares: tuple[float, ...] = (0.65, 0.8, 0.9), spread: float = 0.05
) -> Kernel:
    """The antialiasing filter of an image resizer: cubic, Lanczos, triangle or box, by their cumulative shares."""
    t = jnp.abs(points) * draw.uniform(1 - spread, 1 + spread)
    lanczos = jnp.sinc(t) * jnp.sinc(t / 3) * (t < 3)
    box = jnp.clip((0.5 - t) / (points[1] - points[0]) + 0.5, 0, 1)
    filters = jnp.stack([cubic(t), lanczos, jnp.maximum(1 - t, 0), box])
    line = filters[(draw.uniform() > jnp.array(shares)).sum()]
    return line[:, None] * line


def _centre(kernel: Kernel) -> Kernel:
    """Tilt the centroid onto the middle: a shifted kernel cannot be told from a shifted scene."""
    grid = _grid(len(kernel))
    for _ in range(3):
        kernel /= kernel.sum()
        mean = (kernel * grid).sum((1, 2))
        (a, b), (_, d) = (jnp.abs(kernel) * grid * grid[:, None]).sum((2, 3)) + 1e-3 * jnp.eye(2)
        determinant = a * d - b * b
        tilt = jnp.stack([d * mean[0] - b * mean[1], a * mean[1] - b * mean[0]]) / determinant
        kernel *= jnp.exp(-(tilt[:, None, None] * grid).sum(0))
    return kernel / kernel.sum()
