"""Settings and workarounds for XLA, mostly for its CPU back end."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap

if TYPE_CHECKING:
    from jaxtyping import Inexact
HIGHEST = lax.Precision.HIGHEST
NHWC = ("NHWC", "HWIO", "NHWC")  # The only layout that XLA convolves quickly on a CPU inside a loop.


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting and JAX's usual dtype promotion, whatever stricter rules the caller has set for its code.

    Each entry point needs it, and each derivative rule, which is traced after its function has returned.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def in_turn_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap on a CPU, call `function` on one member at a time. Its arguments must need no gradient.

    jaxlib's batched LAPACK calls wait for helpers from the thread pool that they run in, so as many of them
    at once as the pool has threads never return. Two CPU devices on two cores are enough for that.
    """
    function = standard_promotion()(function)  # vmap may trace it again after the entry point has returned.
    return lambda *args: lax.platform_dependent(*args, cpu=sequential_vmap(function), default=function)


def force_row_major(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """On a CPU, pin a row-major layout: jaxlib's FFT fails at run time when XLA gives it another."""
    return lax.platform_dependent(a, cpu=_row_major, default=_untouched)


def _row_major(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return lax.optimization_barrier(a.ravel()).reshape(a.shape)


def _untouched(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return a


def total(terms: Inexact[Array, "n *shape"]) -> Inexact[Array, "*shape"]:
    """The sum over the first axis. Written out, XLA fuses it on a CPU; a reduction takes several times as long."""
    return sum(terms[1:], terms[0]) if len(terms) <= 16 else terms.sum(0)
