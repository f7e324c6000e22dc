"""Blind image super-resolution by unfolded deep kernel estimation.

The names in `__all__` are the public interface; the submodules are not. Each name is imported on first
use, so that the solvers need nothing but JAX and `udke --help` does not even need that.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from udke_jax.errors import require

if TYPE_CHECKING:
    from udke_jax.degradation.blur import degrade, degrade_adjoint
    from udke_jax.evaluation.api import evaluate
    from udke_jax.kernels.sample import sample_kernels
    from udke_jax.model.config import ModelConfig
    from udke_jax.model.interface import Model
    from udke_jax.model.paper.model import PaperModel
    from udke_jax.model.store import load_model, save_model
    from udke_jax.photo.api import deblur, estimate_kernel, upscale
    from udke_jax.photo.pipeline import Result
    from udke_jax.solvers.gram import normal_equations
    from udke_jax.solvers.image import solve_x
    from udke_jax.solvers.kernel import solve_k
    from udke_jax.training.api import create_model, loss, simulate
    from udke_jax.training.config_files import load_config
    from udke_jax.training.loop import train

__version__ = "0.3.0"
__all__ = [
    "Model",
    "ModelConfig",
    "PaperModel",
    "Result",
    "create_model",
    "deblur",
    "degrade",
    "degrade_adjoint",
    "estimate_kernel",
    "evaluate",
    "load_config",
    "load_model",
    "loss",
    "normal_equations",
    "sample_kernels",
    "save_model",
    "simulate",
    "solve_k",
    "solve_x",
    "train",
    "upscale",
]

_HOMES = {
    "Model": "model.interface",
    "ModelConfig": "model.config",
    "PaperModel": "model.paper.model",
    "Result": "photo.pipeline",
    "create_model": "training.api",
    "deblur": "photo.api",
    "degrade": "degradation.blur",
    "degrade_adjoint": "degradation.blur",
    "estimate_kernel": "photo.api",
    "evaluate": "evaluation.api",
    "load_config": "training.config_files",
    "load_model": "model.store",
    "loss": "training.api",
    "normal_equations": "solvers.gram",
    "sample_kernels": "kernels.sample",
    "save_model": "model.store",
    "simulate": "training.api",
    "solve_k": "solvers.kernel",
    "solve_x": "solvers.image",
    "train": "training.loop",
    "upscale": "photo.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = f"{__name__}.{_HOMES[name]}"
    return getattr(require(home, "train") if _HOMES[name].startswith("training") else import_module(home), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
