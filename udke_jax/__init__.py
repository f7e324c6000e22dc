"""Blind image super-resolution by unfolded deep kernel estimation.

The names in `__all__` are the public interface; the submodules are not. Each name is imported on first
use, so that the solvers need nothing but JAX and `udke --help` does not even need that.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from udke_jax.degradation.blur import degrade, degrade_adjoint
    from udke_jax.inference.estimate import estimate_kernel
    from udke_jax.inference.upscale import Result, upscale
    from udke_jax.model.interface import Model
    from udke_jax.model.paper.scaled import PaperModel
    from udke_jax.model.store import load_model
    from udke_jax.solvers.gram import normal_equations
    from udke_jax.solvers.image import solve_x
    from udke_jax.solvers.kernel import solve_k

__version__ = "0.1.0"
__all__ = [
    "Model",
    "PaperModel",
    "Result",
    "degrade",
    "degrade_adjoint",
    "estimate_kernel",
    "load_model",
    "normal_equations",
    "solve_k",
    "solve_x",
    "upscale",
]

_HOMES = {
    "Model": "model.interface",
    "PaperModel": "model.paper.scaled",
    "Result": "inference.upscale",
    "degrade": "degradation.blur",
    "degrade_adjoint": "degradation.blur",
    "estimate_kernel": "inference.estimate",
    "load_model": "model.store",
    "normal_equations": "solvers.gram",
    "solve_k": "solvers.kernel",
    "solve_x": "solvers.image",
    "upscale": "inference.upscale",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
