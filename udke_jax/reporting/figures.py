"""Figures of pictures and kernels side by side."""

import io
import math
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Real

from udke_jax.imagefiles.picture import to_rgb
from udke_jax.reporting.text import printable

Panel = tuple[str, np.ndarray]  # A title, and a picture (h, w, c) or a kernel (k, k).


def panels(rows: Sequence[Sequence[Panel]], title: str = "", inches: float = 2.6) -> bytes:
    """A PNG. Pixels are drawn as squares, and all kernels share one colour scale."""
    from matplotlib.figure import Figure

    columns = max(map(len, rows))
    figure = Figure(figsize=(inches * columns, (inches + 0.3) * len(rows) + 0.3 * bool(title)), layout="constrained")
    peak = max((array.max() for row in rows for _, array in row if array.ndim == 2), default=1)
    grid = figure.subplots(len(rows), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    for row, cells in zip(rows, grid, strict=True):
        for (label, array), axes in zip(row, cells, strict=False):
            if array.ndim == 2:
                axes.imshow(array, cmap="magma", vmin=0, vmax=peak, interpolation="nearest")
            else:
                axes.imshow(to_rgb(array).clip(0, 1), interpolation="nearest")
            axes.set_title(printable(label), fontsize=10, parse_math=False)
    if title:
        figure.suptitle(printable(title), parse_math=False)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # A file name in a script that the font lacks.
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": "udke-jax"})
    return buffer.getvalue()


def detailed_crop(picture: Real[np.ndarray, "h w c"], side: int) -> tuple[slice, slice]:
    """Where the picture has the most edges."""
    h, w = picture.shape[:2]
    tops = np.linspace(0, max(h - side, 0), 9).astype(int)
    lefts = np.linspace(0, max(w - side, 0), 9).astype(int)
    crops = [np.s_[top : top + side, left : left + side] for top in tops for left in lefts]
    return max(crops, key=lambda crop: np.abs(np.diff(picture[crop][..., 0].astype(np.float32))).sum())


def scaled(crop: tuple[slice, slice], scale: int) -> tuple[slice, slice]:
    rows, columns = (slice(part.start * scale, part.stop * scale) for part in crop)
    return rows, columns


def kernel_picture(kernel: Float[np.ndarray, "*kernels rows columns"]) -> Float[np.ndarray, "height width 1"]:
    """One pixel for each tap, so that the picture of one kernel can be read back. Several lie side by side."""
    side = kernel.shape[-1]
    if kernel.ndim == 3:
        columns = math.ceil(len(kernel) ** 0.5)
        kernel = np.pad(kernel, ((0, -len(kernel) % columns), (0, 0), (0, 0))).reshape(-1, columns, side, side)
    if kernel.ndim == 4:
        kernel = kernel.swapaxes(1, 2).reshape(len(kernel) * side, -1)
    return (kernel.clip(0) / max(kernel.max(), 1e-12))[..., None]
