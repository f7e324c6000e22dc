"""Restoring every channel of a picture onto the output's grid: the colour, any further bands, and alpha."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from udke_jax.data import pool
from udke_jax.inference import arrays, exposure, memory, regrid, restoration
from udke_jax.inference.threads import serial_blas

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Bool, Float

    from udke_jax.inference.options import Options
    from udke_jax.io.picture import Layout


@dataclasses.dataclass(frozen=True)
class Result:
    image: Float[np.ndarray, "height width *channels"]  # float32 in [0, 1], with the input's channels.
    kernel: Float[np.ndarray, "k k"]  # The blur, in output pixels.
    noise: float  # As given or estimated, in 8-bit grey levels.


class Units(NamedTuple):
    limits: tuple[float, float] = (0, 1)  # What the result may not leave.
    white: float = 1  # The value that 255 grey levels of noise stand for.
    compression: float = 0  # The multiplier of JPEG's tables, if the file states it.


@serial_blas
def restore(
    values: Float[np.ndarray, "h w c"],
    layout: Layout,
    options: Options,
    units: Units,
    missing: Bool[np.ndarray, "h w c"] | None = None,
    progress: Callable[[float], object] | None = None,
) -> tuple[Result, list[str]]:
    """The result in the values' units, and any warnings. What it holds where samples are `missing` is made up."""
    height, width, count = values.shape
    framing, model = options.framing, options.model_for(height, width)
    factor, scale, context = framing.factor(height, width), model.config.scale, framing.context(height, width)
    top, left = (side.start for side in context)
    grid, direct, centred = framing.grid(height, width), factor == scale, framing.align == "center"
    shift = 0 if direct and not centred else (scale - 1) / 2
    job = restoration.Job(model, context, shift, options, units.white, units.compression)
    blur = given = None
    if options.kernel is not None:
        given = pool.centre(pool.normalise(options.kernel)) if centred else pool.normalise(options.kernel)
        blur = restoration.given_blur(job, regrid.rescale_kernel(given, scale / factor), centred)

    groups = [slice(0, layout.colours), *(slice(band, band + 1) for band in layout.bands(count))]
    pieces: dict[int, np.ndarray] = {}
    levels = []
    for group in groups:
        exposed = expose_group(values, group, layout, options, units, missing)
        measured = exposed.windows[0] is not exposure.WHOLE
        if measured and not pieces:  # Merging windows takes several copies.
            admit(height, width, count, options, output_bytes=6 * values.itemsize)
        report = progress and (lambda share: progress(share / len(groups)))
        out, blur = restoration.restore(job, exposed, blur, centred, units.limits, report)
        if direct:
            x, y, w, h = (n * scale for n in framing.box(height, width))
            out = out[y - top * scale :, x - left * scale :][:h, :w]
        else:
            out = regrid.resample(out, regrid.within(grid, top, left, scale), regrid.lanczos)
            if measured and units.limits[0] == 0:
                out = restoration.without_negatives(out, factor)
        if exposed.defects is not None:
            out += regrid.by_area(exposed.defects[context], regrid.within(grid, top, left))
        limits = units.limits if measured else (0, 1)
        pieces[group.start] = out.clip(*limits, out=out)
        levels.append(255 * exposed.total_noise / units.white if options.noise is None else float(options.noise))
    if layout.alpha is not None:
        alpha = np.nan_to_num(values[(*context, slice(layout.alpha, layout.alpha + 1))])
        pieces[layout.alpha] = regrid.resample(alpha, regrid.within(grid, top, left)).clip(0, max(alpha.max(), 1))

    assert blur is not None
    kernel = regrid.rescale_kernel(blur.kernel, factor / scale) if given is None else given
    image = pieces[0] if len(pieces) == 1 else np.concatenate([pieces[start] for start in sorted(pieces)], -1)
    notes = []
    if (level := max(levels)) > (trained := model.config.max_noise):
        notes.append(f"the noise level {level:.1f} is beyond the {trained:g} that the model was trained on")
    return Result(np.ascontiguousarray(image), np.array(kernel, np.float32), levels[0]), notes


def expose_group(
    values: Float[np.ndarray, "h w c"],
    group: slice,
    layout: Layout,
    options: Options,
    units: Units,
    missing: Bool[np.ndarray, "h w c"] | None,
) -> exposure.Exposure:
    """The colour, or one further band, as the model is to see it."""
    alpha = None if layout.alpha is None else values[..., layout.alpha]
    filled, visible = arrays.fill_unknown(values[..., group], alpha, None if missing is None else missing[..., group])
    noise = None if options.noise is None else options.noise / 255 * units.white
    exposed = exposure.expose(filled, visible, noise, bounded=units.limits == (0, 1))
    return (
        exposure.apart_from_grain(exposed, visible, noise)
        if options.model_for(*values.shape[:2]).sees_grain
        else exposed
    )


def admit(height: int, width: int, channels: int, options: Options, output_bytes: int = 8) -> None:
    """Refuse a picture whose size does not suit the options or the memory."""
    rows, columns = options.framing.context(height, width)
    scale = max(options.model_for(height, width).config.scale, options.framing.factor(height, width))
    restored = (rows.stop - rows.start) * (columns.stop - columns.start)
    memory.admit(height, width, channels, scale, restored, output_bytes)
