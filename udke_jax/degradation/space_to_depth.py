"""The degradation and its adjoint on a space-to-depth image, whose channels are the phases of each LR pixel.

Each is one small matrix product for every LR pixel. That spares the FFTs of the scale^2 phases, and the two
changes of layout around them. With `centred`, a kernel is `centre_grid.centred_taps`.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udke_jax.degradation.xla import HIGHEST, NHWC

if TYPE_CHECKING:
    from jaxtyping import Float

    Windows = Float[Array, "batch taps taps c h w"]
    Planes = Float[Array, "batch c h w"]


def to_depth(x: Float[Array, "batch height width c"], s: int) -> Float[Array, "batch h w depth"]:
    batch, height, width, channels = x.shape
    blocks = x.reshape(batch, height // s, s, width // s, s * channels)
    return blocks.swapaxes(2, 3).reshape(batch, height // s, width // s, -1)


def to_space(x: Float[Array, "batch h w depth"], s: int) -> Float[Array, "batch height width c"]:
    batch, h, w, _ = x.shape
    return x.reshape(batch, h, w, s, -1).swapaxes(2, 3).reshape(batch, h * s, w * s, -1)


def reach(size: int, scale: int, centred: bool = False) -> tuple[int, int]:
    """How many LR pixels a kernel covers before and after its own."""
    return size // 2 // scale if centred else -(-(size // 2) // scale), size // 2 // scale


def blur(
    deep: Float[Array, "batch h w depth"], kernel: Float[Array, "batch k k"], scale: int, centred: bool = False
) -> Planes:
    """`degrade`, for the LR pixels whose window lies inside: the result lacks `reach` pixels on each side."""
    batch, h, w, depth = deep.shape
    taps = sum(reach(kernel.shape[-1], scale, centred)) + 1
    matrix = _matrix(kernel, scale, depth // scale**2, centred)
    terms = jnp.einsum("btd,bnd->btn", matrix, deep.reshape(batch, -1, depth), precision=HIGHEST)
    return _fold(terms.reshape(batch, taps, taps, -1, h, w))


def spread(
    planes: Planes, kernel: Float[Array, "batch k k"], scale: int, mode: str, centred: bool = False
) -> Float[Array, "batch h w depth"]:
    """`degrade_adjoint`, with the planes continued past their edges as `jnp.pad` does in this mode."""
    batch, channels, h, w = planes.shape
    before, after = reach(kernel.shape[-1], scale, centred)
    padded = jnp.pad(planes, [(0, 0), (0, 0), (after, before), (after, before)], mode)
    taps = before + after + 1
    matrix = _matrix(kernel, scale, channels, centred)
    if batch == 1:  # With one kernel it is a plain convolution, which need not write the windows out.
        filters = matrix.reshape(taps, taps, channels, -1)[::-1, ::-1]
        return correlate_thin(jnp.moveaxis(padded, 1, -1), filters)
    deep = jnp.einsum("btn,btd->bnd", _unfold(padded, taps).reshape(batch, -1, h * w), matrix, precision=HIGHEST)
    return deep.reshape(batch, h, w, -1)


def correlate_thin(
    x: Float[Array, "batch h w inputs"], filters: Float[Array, "a b inputs outputs"], group: int = 2
) -> Float[Array, "batch rows columns outputs"]:
    """A convolution of very few channels at full precision, where its window lies inside x.

    XLA's quick kernels want more channels and some padding, so `group` neighbours count as one pixel, and a padded
    row is computed and dropped.
    """
    batch, rows, columns, _ = x.shape
    height, width, inputs, outputs = filters.shape
    span = -(-(width - 1) // group) + 1
    kept = columns - width + 1
    shifted = [jnp.pad(filters, ((0, 0), (i, group * span - width - i), (0, 0), (0, 0))) for i in range(group)]
    grouped = jnp.concatenate(shifted, -1).reshape(height, span, group * inputs, -1)
    groups = -(-kept // group) + span - 1
    x = jnp.pad(x, ((0, 0), (0, 0), (0, group * groups - columns), (0, 0))).reshape(batch, rows, groups, -1)
    out = lax.conv_general_dilated(x, grouped, (1, 1), ((0, 1), (0, 0)), dimension_numbers=NHWC, precision=HIGHEST)
    return out.reshape(*out.shape[:2], -1, outputs)[:, :-1, :kept]


def _matrix(
    kernel: Float[Array, "batch k k"], scale: int, channels: int, centred: bool
) -> Float[Array, "batch windows depth"]:
    """The weight of each phase of each channel at each LR offset."""
    radius = kernel.shape[-1] // 2
    before, after = reach(kernel.shape[-1], scale, centred)
    widths = (scale * before - radius, scale * (after + 1) - radius - 1)
    padded = kernel if centred else jnp.pad(kernel, [(0, 0), widths, widths])
    taps = before + after + 1
    table = padded.reshape(-1, taps, scale, taps, scale).swapaxes(2, 3).reshape(-1, taps**2, 1, scale**2, 1)
    return (table * np.eye(channels, dtype=np.float32)[:, None]).reshape(len(kernel), taps**2 * channels, -1)


def _unfold(planes: Planes, taps: int) -> Windows:
    h, w = (n - taps + 1 for n in planes.shape[2:])
    columns = jnp.stack([planes[..., j : j + w] for j in reversed(range(taps))], 1)
    return jnp.stack([columns[..., i : i + h, :] for i in reversed(range(taps))], 1)


def _fold(terms: Windows) -> Planes:
    """Add up the terms, each shifted by its offset."""
    h, w = (n - terms.shape[1] + 1 for n in terms.shape[4:])
    # Indexing in place of `unstack` makes the gradient 15 times slower: it pads each term to the size of them all.
    columns = reduce(jnp.add, (row[..., i : i + h, :] for i, row in enumerate(jnp.unstack(terms, axis=1))))
    return reduce(jnp.add, (column[..., j : j + w] for j, column in enumerate(jnp.unstack(columns, axis=1))))
