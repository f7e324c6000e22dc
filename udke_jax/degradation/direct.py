"""The degradation and its adjoint as direct convolutions, for large images on a CPU.

XLA convolves quickly only with many channels. So in each colour a run of neighbouring samples counts as the channels
of one pixel, and the kernel becomes a banded matrix. That multiplies many zeros, but is still quicker than the FFT.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udke_jax.degradation.xla import HIGHEST, NHWC

if TYPE_CHECKING:
    from jaxtyping import Float, Int


_STRIP = 2**18  # HR samples to convolve at once: few enough to stay in a cache.
_RUN = 8  # LR pixels.


def pays(pixels: int, channels: int, size: int, scale: int, dtype: np.dtype) -> bool:
    """Whether these beat the FFT on so many HR pixels. `benchmarks/degradation.py` measures it."""
    return pixels >= 2**16 and channels <= 4 and size <= 7 * scale + 1 and dtype == np.float32


def blur(x: Float[Array, "height width c"], kernel: Float[Array, "k k"], scale: int) -> Float[Array, "h w c"]:
    height, width, channels = x.shape
    size = len(kernel)
    run = _RUN
    runs = -(-width // (run * scale))
    span = 1 + -(-max(size - scale, 0) // (run * scale))
    taps = np.arange(span * run * scale)[:, None] - scale * np.arange(run)
    filters = _pick(kernel, taps).reshape(size, span, run * scale, run)

    def strip(top: Int[Array, ""], rows: int) -> Float[Array, "rows samples"]:
        first_line = scale * top - size // 2
        line_count = scale * (rows - 1) + size
        lines = _cut(x, first_line, line_count, size // 2, runs + span - 1, run * scale)
        return _convolve(lines, filters, scale)[:rows].reshape(rows, -1)[:, : width // scale * channels]

    return _by_strips(strip, height // scale, scale * width * channels).reshape(height // scale, -1, channels)


def spread(y: Float[Array, "h w c"], kernel: Float[Array, "k k"], scale: int) -> Float[Array, "height width c"]:
    h, w, channels = y.shape
    radius = len(kernel) // 2
    run = _RUN
    before = radius // scale
    after = -(-radius // scale)
    runs = -(-w // run)
    span = 1 + -(-(before + after) // run)
    across = np.arange(run * scale) - scale * (np.arange(span * run)[:, None] - before) + radius
    down = np.arange(scale) - scale * (np.arange(before + after + 1)[:, None] - before) + radius
    table = _pick(_pick(kernel.T, down).transpose(1, 2, 0), across)
    filters = table.reshape(len(down), scale, span, run, -1).transpose(0, 2, 3, 1, 4)
    filters = filters.reshape(*filters.shape[:3], -1)

    def strip(top: Int[Array, ""], rows: int) -> Float[Array, "rows scale samples"]:
        out = _convolve(_cut(y, top - before, rows + before + after, before, runs + span - 1, run), filters, 1)[:rows]
        return out.reshape(rows, runs, scale, -1).swapaxes(1, 2).reshape(rows, scale, -1)[..., : w * scale * channels]

    return _by_strips(strip, h, scale**2 * w * channels).reshape(h * scale, -1, channels)


def _by_strips(strip: Callable[[Array, int], Array], h: int, samples: int) -> Float[Array, "h *rest"]:
    """All `h` LR rows, each of which stands for so many HR samples. The last strip overlaps the one before."""
    count = -(-h // max(_STRIP // samples, 16))
    rows = -(-h // count)

    def place(index: Int[Array, ""], out: Array) -> Array:
        top = jnp.minimum(index * rows, h - rows)
        return lax.dynamic_update_slice_in_dim(out, strip(top, rows), top, 0)

    first = strip(jnp.zeros((), int), rows)  # Not zeros: under shard_map the result must vary as the inputs do.
    return lax.fori_loop(1, count, place, jnp.pad(first, [(0, h - rows), *[(0, 0)] * (first.ndim - 1)]))


def _pick(taps: Float[Array, "*rows k"], index: Int[np.ndarray, "a b"]) -> Float[Array, "*rows a b"]:
    """Zero where the index lies outside."""
    count = taps.shape[-1]
    inside = (index >= 0) & (index < count)
    return jnp.where(inside, taps[..., index.clip(0, count - 1)], 0)


def _cut(
    image: Float[Array, "h w c"], top: Int[Array, ""], rows: int, left: int, runs: int, run: int
) -> Float[Array, "c rows runs run"]:
    """From `left` pixels before the first column, with indices wrapping."""
    h, w, channels = image.shape
    lines = image.reshape(h, -1).at[(top + jnp.arange(rows)) % h].get(mode="promise_in_bounds")
    widths = (0, 0), (left * channels, max(runs * run - left - w, 0) * channels)
    lines = jnp.pad(lines, widths, "wrap")[:, : runs * run * channels]
    return jnp.moveaxis(lines.reshape(rows, runs, run, channels), -1, 0)


def _convolve(
    planes: Float[Array, "c h w inputs"], filters: Float[Array, "a b inputs outputs"], stride: int
) -> Float[Array, "rows columns outputs c"]:
    # XLA's quick kernels want some padding. The extra row is dropped by the callers.
    padding = (0, 1), (0, 0)
    out = lax.conv_general_dilated(planes, filters, (stride, 1), padding, None, None, NHWC, precision=HIGHEST)
    return jnp.stack(list(out), -1)
