"""A guard for dense factorisations under vmap."""

from collections.abc import Callable
from typing import Any

from jax import lax
from jax.custom_batching import sequential_vmap


def in_turn_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap on a CPU, call `function` on one member at a time. Its arguments must need no gradient.

    jaxlib's batched LAPACK calls wait for helpers from the thread pool that they run in, so as many of them
    at once as the pool has threads never return. Two CPU devices on two cores are enough for that.
    """
    return lambda *args: lax.platform_dependent(*args, cpu=sequential_vmap(function), default=function)
