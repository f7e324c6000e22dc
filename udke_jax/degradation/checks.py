"""Argument checks shared by the degradation and the solvers."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jaxtyping import Float, Shaped


def as_scale(scale: int) -> int:
    if isinstance(scale, bool) or not isinstance(scale, Integral) or scale < 1:
        raise ValueError(
            f"scale must be a positive Python integer, not {scale!r}; under jit, make it a static argument"
        )
    return int(scale)


def check_boundary(boundary: str) -> None:
    if boundary not in ("wrap", "valid"):
        raise ValueError(f"boundary is {boundary!r}; choose 'wrap' or 'valid'")


def check_constraint(constraint: str | None) -> None:
    if constraint not in (None, "nonnegative", "simplex"):
        raise ValueError(f"constraint is {constraint!r}; choose 'nonnegative', 'simplex' or None")


def as_image(name: str, image: ArrayLike) -> Float[Array, "*batch height width channels"]:
    if np.ma.is_masked(image):
        raise ValueError(f"{name} has masked samples, which would count like any other; fill them in first")
    array = jnp.asarray(np.ma.getdata(image) if np.ma.isMaskedArray(image) else image)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} has dtype {array.dtype}, but images are real floats in [0, 1]; "
            f"convert it first, as in {name} / 255"
        )
    if array.ndim < 3 or 0 in array.shape[-3:]:
        raise ValueError(
            f"{name} has shape {array.shape}, but images are non-empty (..., height, width, channels); "
            f"give a grey image its channel axis with {name}[..., None]"
        )
    return array


def channels_first(name: str, shape: tuple[int, ...]) -> str:
    """The remedy, if the shape looks like PyTorch's."""
    if len(shape) < 3 or shape[-3] > 4 or min(shape[-2:]) <= 4:
        return ""
    return f"the axis order is (..., height, width, channels), so for channels first pass jnp.moveaxis({name}, -3, -1)"


def check_channels_last(name: str, shape: tuple[int, ...]) -> None:
    remedy = channels_first(name, shape)
    if remedy:
        raise ValueError(
            f"{name} has shape {shape}, which is {shape[-3]} rows of {shape[-1]} channels; {remedy}. "
            f"If it is such a strip, make its channels a batch with jnp.moveaxis({name}, -1, -3)[..., None]"
        )


def as_sharp_image(x: ArrayLike, scale: int) -> Float[Array, "*batch height width channels"]:
    array = as_image("x", x)
    height, width = array.shape[-3:-1]
    if height % scale or width % scale:
        remedy = f"crop it to {height - height % scale}x{width - width % scale}, or pad it"
        remedy = channels_first("x", array.shape) or remedy
        raise ValueError(f"x is {height}x{width}, which scale={scale} does not divide; {remedy}")
    return array


def as_pair(
    y: ArrayLike, x: ArrayLike, scale: int
) -> tuple[Float[Array, "*#batch h w channels"], Float[Array, "*#batch height width channels"]]:
    low = as_image("y", y)
    high = as_sharp_image(x, scale)
    height, width, channels = high.shape[-3:]
    expected = (height // scale, width // scale, channels)
    if low.shape[-3:] != expected:
        remedy = channels_first("x", high.shape) or channels_first("y", low.shape)
        raise ValueError(
            f"y has shape {low.shape}, but x of shape {high.shape} at scale={scale} needs y to end in "
            f"{expected}; {remedy or 'check the scale, and that y is the small image and comes first'}"
        )
    if scale == 1:  # At any other, the two shapes show which axis is the channels'.
        check_channels_last("y", low.shape)
    return low, high


def as_kernel(kernel: ArrayLike) -> Float[Array, "*batch k k"]:
    array = jnp.asarray(kernel)
    if jnp.iscomplexobj(array):
        raise TypeError(f"kernel has dtype {array.dtype}, but must be real; pass kernel.real")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] % 2 == 0:
        remedy = "pad it with zeros to an odd square"
        if array.ndim > 2 and array.shape[-3] == array.shape[-2] != array.shape[-1]:
            remedy = 'make the channels a batch, as under "A PSF for each channel" in docs/solvers.md'
        raise ValueError(f"kernel has shape {array.shape}, but must be (..., k, k) with k odd; {remedy}")
    return array


def as_non_negative(name: str, value: ArrayLike) -> Shaped[Array, "*batch"]:
    """A traced value cannot be inspected, so there a wrong one becomes NaN."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
        return array * jnp.where((array >= 0) & jnp.isfinite(array), 1, jnp.nan)
    values = np.asarray(value)
    wrong = values[np.iscomplexobj(values) | ~np.isfinite(values) | (values.real < 0)]
    if wrong.size:
        raise ValueError(f"{name} must be finite and at least 0, not {wrong[0]}")
    return jnp.asarray(value)


def as_problem(y: ArrayLike, x: ArrayLike, kernel: ArrayLike, alpha: ArrayLike, scale: int) -> list[Array]:
    """A solver's four arrays, checked and in the dtype to work in."""
    y, x = as_pair(y, x, scale)
    kernel = as_kernel(kernel)
    alpha = as_non_negative("alpha", alpha)
    new_axes = alpha.ndim - max(y.ndim - 3, x.ndim - 3, kernel.ndim - 2)
    like_an_image = {alpha.shape[-2:], alpha.shape[-3:-1]} & {y.shape[-3:-1], x.shape[-3:-1]}
    if new_axes >= 3 or (new_axes > 0 and like_an_image):
        raise ValueError(
            f"alpha has shape {alpha.shape}, but is one number for each image, without axes for pixels or channels; "
            "to weigh each sample of y, pass weights"
        )
    check_batches(y=y.shape[:-3], x=x.shape[:-3], kernel=kernel.shape[:-2], alpha=alpha.shape)
    return [array.astype(working_dtype(y, x, kernel)) for array in (y, x, kernel, alpha)]


def require_solved(name: str, result: Array, *inputs: Array) -> Array:
    """Turn NaN from finite inputs into an error, where values can be inspected."""
    if isinstance(result, jax.core.Tracer) or jnp.isfinite(result).all():
        return result
    if not all(jnp.isfinite(array).all() for array in inputs):
        return result
    raise FloatingPointError(
        f"{name} did not converge: rounding error in {result.dtype} hides the minimiser at this alpha; "
        "raise alpha, narrow the weights' range, use float64, or pass floor_alpha=True to have alpha raised"
    )


def check_batches(**shapes: tuple[int, ...]) -> None:
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"the batch axes do not broadcast: {found}; give each argument the same leading axes, or none"
        ) from None


def working_dtype(*arrays: Array) -> np.dtype:
    """Half precision cannot hold a Gram matrix, so float32 is the least that is used."""
    return jnp.result_type(jnp.float32, *(a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)))


def unmasked(y: ArrayLike, weights: ArrayLike | None) -> tuple[ArrayLike, ArrayLike | None]:
    """A `numpy.ma` array's masked samples get the weight 0."""
    if not isinstance(y, np.ma.MaskedArray) or not np.ma.is_masked(y):
        return y, weights
    counted = ~np.ma.getmaskarray(y)
    return y.filled(0), counted if weights is None else _as_weights(weights, y.shape) * counted


def weigh(
    y: Float[Array, "*batch h w c"], weights: ArrayLike | None, masks: Sequence[ArrayLike]
) -> tuple[Float[Array, "*both h w c"], Float[Array, "*both h w c"] | None]:
    """y without the NaN and infinity that have no weight, and a weight for each sample, unless all count alike."""
    if weights is None and not masks:
        return y, None
    given = jnp.ones((), y.dtype) if weights is None else _as_weights(weights, y.shape).astype(y.dtype)
    for mask in masks:
        given *= jnp.asarray(mask)
    void = (given == 0) & ~jnp.isfinite(y)
    return jnp.where(void, 0, y), jnp.where(void, 0, given)


def _as_weights(weights: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = as_non_negative("weights", np.ma.filled(weights, 0) if np.ma.isMaskedArray(weights) else weights)
    if any(n not in (1, m) for n, m in zip(array.shape[::-1], shape[:-4:-1], strict=False)):
        hint = "; give it the channel axis with weights[..., None]" if array.shape[-2:] == shape[-3:-1] else ""
        raise ValueError(f"weights has shape {array.shape}, which does not broadcast to y's {shape}{hint}")
    check_batches(y=shape[:-3], weights=array.shape[:-3])
    return array
