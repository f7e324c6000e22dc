"""The class attributes by which a model described itself before 0.3. They can still be set, and read."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable

    from udke_jax.model.interface import Hints


class _Flag:
    """Reads its value from the class's hints, unless a subclass or an instance hides it with a value of its own."""

    def __init__(self, read: Callable[[Hints], Any]) -> None:
        self.read = read

    def __get__(self, model: Any, cls: Any) -> Any:
        return self.read(cls.HINTS)


class Flags:
    wraps: Any = _Flag(lambda hints: hints.border > 0)
    pools_crops: Any = _Flag(lambda hints: hints.kernel_crops == "pooled")
    seamless_estimate: Any = _Flag(lambda hints: hints.kernel_crops == "periodic")
    centres_kernel: Any = _Flag(lambda hints: hints.centres_kernel)
    learns_first_kernel: Any = _Flag(lambda hints: hints.loss != "paper")
    signed_kernels: Any = _Flag(lambda hints: hints.loss == "photo")
    tight_tiles: Any = _Flag(lambda hints: hints.halo < 16)
    sees_grain: Any = _Flag(lambda hints: hints.sees_grain)
    spares_overlays: Any = _Flag(lambda hints: hints.spares_overlays)
    default_passes: Any = _Flag(lambda hints: hints.passes)


def applied(model: Flags, hints: Hints) -> Hints:
    """The hints that the model's flags stand for, if it sets any."""
    if all(isinstance(inspect.getattr_static(model, name), _Flag) for name in Flags.__annotations__):
        return hints
    return hints._replace(
        loss="photo" if model.signed_kernels else "compact" if model.learns_first_kernel else "paper",
        kernel_crops="pooled" if model.pools_crops else "periodic" if model.seamless_estimate else "mirrored",
        centres_kernel=model.centres_kernel,
        border=8 if model.wraps else 0,
        halo=12 if model.tight_tiles else 16,
        passes=model.default_passes,
        sees_grain=model.sees_grain,
        spares_overlays=model.spares_overlays,
    )
