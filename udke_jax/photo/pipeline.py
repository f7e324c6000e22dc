"""The steps between reading a picture and writing its enlargement: normalise, estimate, restore and resample.

`files.upscale_file` and `api.upscale` call them in that order. The colour is one band, and any further channel but
alpha is a band of its own, which is restored with the colour's kernel. Deblurring is the same steps
with a model of scale 1.
"""

from __future__ import annotations

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from udke_jax.choices import DEBLUR_MODEL
from udke_jax.inference import engine, pyramid
from udke_jax.inference.estimators.wide_blur import is_wide
from udke_jax.inference.measurement import Measurement, estimate_kernels, measure
from udke_jax.kernels import named, ops
from udke_jax.photo import exposure, flux
from udke_jax.photo.options import Framing
from udke_jax.photo.samples import fill_unknown
from udke_jax.resampling.grid import by_area, resample, within
from udke_jax.resampling.interpolation import lanczos
from udke_jax.resources import serial_blas

if TYPE_CHECKING:
    from collections.abc import Callable

    from jaxtyping import Float
    from numpy.typing import DTypeLike

    from udke_jax.model.interface import Model
    from udke_jax.photo.exposure import Exposure
    from udke_jax.photo.options import Plan
    from udke_jax.photo.samples import Samples

    Image = Float[np.ndarray, "height width c"]
    Progress = Callable[[float], object] | None

WIDE_BLUR = "the blur seems wider than this model can remove; try --kernel-size 31 (kernel_size=31), or deblur"


@dataclasses.dataclass(frozen=True)
class Result:
    """What `upscale` and `deblur` return."""

    image: Float[np.ndarray, "height width *channels"]  # float32 in [0, 1], with the input's channels.
    kernel: Float[np.ndarray, "k k"]  # The blur, in output pixels.
    noise: float  # As given or estimated, in 8-bit grey levels.


class Blur(NamedTuple):
    reported: Float[np.ndarray, "n n"]  # In output pixels. The others are in the model's.
    kernel: Float[np.ndarray, "k k"]
    stages: Float[np.ndarray, "stages k k"]  # As the model is given it.
    offset: Float[np.ndarray, " 2"]  # How far the model's result must move for `kernel` to be its blur.


class Estimate(NamedTuple):
    measurements: list[list[Measurement]]  # For each band, one for each bracket.
    blur: Blur
    noise: float  # The colour's, in 8-bit grey levels.
    notes: list[str]
    fallback: str | None = None  # As `pyramid.Found` has it.


class Restored(NamedTuple):
    image: Any  # On the output's grid, in the picture's units. None if the plan asks only for the kernel.
    kernel: Float[np.ndarray, "k k"]  # In output pixels.
    noise: float  # In 8-bit grey levels.
    notes: list[str]
    facts: dict[str, Any]  # What the model adds to `--json`.
    measurement: Measurement  # Of the colour.


def run(samples: Samples, plan: Plan, progress: Progress = None, stored: DTypeLike = np.float32) -> Restored:
    """Take one picture through every step."""
    samples, plan = deblur_first(samples, plan, progress)
    bands = normalise(samples, plan)
    found = estimate(bands, samples, plan, plan.restored)
    image = None
    if plan.restored:
        image = resample_bands(restore(bands, found, samples, plan, progress, stored), bands, samples, plan)
    facts = {"fallback": found.fallback} if plan.model.hints.deblurs or plan.removed else {}
    measurement = found.measurements[0][bands[0].clearest]
    return Restored(image, found.blur.reported, found.noise, found.notes, facts, measurement)


def deblur_first(samples: Samples, plan: Plan, progress: Progress) -> tuple[Samples, Plan]:
    """Given a kernel size, an enlargement starts from the deblurred picture. Otherwise nothing changes."""
    options = plan.options
    if plan.kernel_size is None or plan.model.hints.deblurs:
        return samples, plan
    changes: dict[str, Any] = {"framing": Framing(1), "model": DEBLUR_MODEL, "kernel_size": plan.kernel_size}
    first = dataclasses.replace(options, **changes).plan(plan.shape)
    bands = normalise(samples, first)
    found = estimate(bands, samples, first)
    restored = restore(bands, found, samples, first, progress and (lambda share: progress(share / 2)))
    sharp = samples._replace(values=resample_bands(restored, bands, samples, first), compression=0)
    return sharp, plan._replace(options=dataclasses.replace(options, noise=None), removed=found)


@serial_blas
def normalise(samples: Samples, plan: Plan) -> list[Exposure]:
    """Each band with its gaps filled, and how to bring it into the range of a photograph."""
    values, layout, bands = samples.values, samples.layout, []
    alpha = None if layout.alpha is None else values[..., layout.alpha]
    noise = None if plan.options.noise is None else plan.options.noise / 255 * samples.white
    for band in samples.bands:
        missing = None if samples.missing is None else samples.missing[..., band]
        filled, visible = fill_unknown(values[..., band], alpha, missing)
        exposed = exposure.expose(filled, visible, noise, bounded=samples.limits == (0, 1))
        bands.append(exposure.apart_from_grain(exposed, visible, noise) if plan.model.hints.sees_grain else exposed)
    if bands[0].stretched:  # Merging brackets takes several copies.
        plan.check_memory(sample_bytes=6 * values.itemsize)
    return bands


@serial_blas
def estimate(bands: list[Exposure], samples: Samples, plan: Plan, to_restore: bool = True) -> Estimate:
    """All that is found once for the whole picture. Meanwhile the tiles' program compiles, if it is `to_restore`."""
    model, options, colour = plan.model, plan.options, bands[0]

    def measured(band: Exposure, bracket: exposure.Bracket) -> Measurement:
        noise = 255 * math.hypot(band.noise, model.hints.grain_as_noise * band.grain)
        level = min(noise / bracket.span, max(noise / samples.white, model.config.max_noise))
        return measure(model, bracket.show(band.values), level, samples.compression)

    measurements = [[measured(band, bracket) for bracket in band.brackets] for band in bands]
    best, notes, fallback = measurements[0][colour.clearest], list(options.notes), None
    if options.kernel is not None:
        blur = _given_blur(plan)
    elif model.hints.deblurs:
        kernel, fallback = pyramid.estimate(model, best, plan.kernel_size)
        blur, notes = _unshifted(kernel, model), notes + ([pyramid.NOT_FOUND] if fallback else [])
    else:
        with ThreadPoolExecutor(1) as helper:
            compiling = helper.submit(_restorer(colour, best, plan).prepare if to_restore else lambda: None)
            blur = _estimated_blur(estimate_kernels(model, best), plan)
            notes += [WIDE_BLUR] if not plan.removed and is_wide(best.y) else []
            compiling.result()
    levels = [255 * band.total_noise / samples.white if options.noise is None else options.noise for band in bands]
    if (level := max(levels)) > (trained := model.config.max_noise):
        notes.append(f"the noise level {level:.1f} is beyond the {trained:g} that the model was trained on")
    found = Estimate(measurements, blur, float(levels[0]), notes, fallback)
    return _with_removed(found, plan) if plan.removed else found


@serial_blas
def restore(
    bands: list[Exposure],
    found: Estimate,
    samples: Samples,
    plan: Plan,
    progress: Progress,
    stored: DTypeLike = np.float32,
) -> list[Image]:
    """Each band's context at the model's scale, tile by tile, in the picture's units.

    A photograph that needs nothing more comes in the type in which it will be `stored`, which saves memory.
    """
    final = plan.factor == plan.model.config.scale and len(bands) == 1 and samples.layout.alpha is None
    dtype = stored if final and not bands[0].stretched else np.float32
    blur, options, parts = found.blur, plan.options, len(bands) * (2 if plan.removed else 1)

    def restore_band(band: Exposure, measurements: list[Measurement]) -> Image:
        def run(bracket: int) -> Image:
            report = (lambda share: progress(share / parts)) if progress and not bracket else None
            offset, known = tuple(blur.offset + plan.shift), options.kernel is not None
            restorer = _restorer(band, measurements[bracket], plan)
            return restorer.restore(blur.stages, offset, options.strength, known=known, progress=report, dtype=dtype)[0]

        if not band.stretched:
            return run(0)
        values = band.values[plan.context]
        merged = exposure.merge(run, values, band.brackets, len(blur.kernel), samples.limits)
        return flux.back_project(merged, values, blur.kernel, plan.shift, options.strength, samples.limits)

    return [restore_band(band, measured) for band, measured in zip(bands, found.measurements, strict=True)]


@serial_blas
def resample_bands(restored: list[Image], bands: list[Exposure], samples: Samples, plan: Plan) -> Image:
    """Every channel on the output's grid. What it holds where samples are missing is made up."""
    scale, (top, left) = plan.model.config.scale, (side.start for side in plan.context)
    in_context, channels = within(plan.grid, top, left), {}
    for out, band, place in zip(restored, bands, samples.bands, strict=True):
        if plan.factor == scale:
            x, y, w, h = (n * scale for n in plan.box)
            out = out[y - top * scale :, x - left * scale :][:h, :w]
        else:
            out = resample(out, within(plan.grid, top, left, scale), lanczos)
            if band.stretched and samples.limits[0] == 0:
                out = flux.without_negatives(out, plan.factor)
        if band.defects is not None:
            out += by_area(band.defects[plan.context], in_context)
        limits = samples.limits if band.stretched else (0, 1)
        channels[place.start] = out.clip(*limits, out=out) if out.dtype.kind == "f" else out
    if (index := samples.layout.alpha) is not None:
        alpha = np.nan_to_num(samples.values[plan.context][..., index, None])
        channels[index] = resample(alpha, in_context).clip(0, max(alpha.max(), 1))
    ordered = [channels[start] for start in sorted(channels)]
    return np.ascontiguousarray(ordered[0] if len(ordered) == 1 else np.concatenate(ordered, -1))


def _restorer(band: Exposure, measured: Measurement, plan: Plan) -> engine.Restorer:
    options = plan.options
    passes = options.passes or engine.default_passes(plan.model, *plan.shape[:2])
    # Integers add about a third of an 8-bit level to the result, which a deeper picture would show.
    integers = options.precision == "auto" and band.eight_bit
    return engine.Restorer(plan.model, measured.cropped(plan.context), options.tile, passes=passes, integers=integers)


def _given_blur(plan: Plan) -> Blur:
    model, given = plan.model, plan.options.kernel
    scale, factor = model.config.scale, plan.factor
    if model.hints.deblurs and plan.centred:
        return _unshifted(np.asarray(given), model)
    if isinstance(given, str):
        kernel = named.of_resizer(given, scale)
        reported = ops.rescaled(kernel, factor / scale)
    else:
        reported = ops.centre(np.asarray(given)) if plan.centred else np.asarray(given)
        kernel = ops.rescaled(ops.trimmed(reported, int(model.stage_kernel_size * factor / scale) | 1), scale / factor)
    middle = ops.centre(kernel)
    kernel, offset = (middle, np.zeros(2)) if plan.centred else (kernel, ops.centroid(kernel))
    return Blur(reported.astype(np.float32), kernel, engine.at_every_stage(model, middle), offset)


def _unshifted(kernel: Float[np.ndarray, "k k"], model: Model) -> Blur:
    """Interpolation would thicken a thin trail, so the kernel moves by whole pixels, and the result by the rest."""
    rolled = ops.roughly_centred(kernel)
    stages, reported = engine.at_every_stage(model, rolled), ops.centre(kernel)
    reported = ops.resized(reported, max(len(kernel), len(ops.trimmed(reported, negligible=1e-4))))
    return Blur((reported / reported.sum()).astype(np.float32), stages[0], stages, -ops.centroid(rolled))


def _with_removed(found: Estimate, plan: Plan) -> Estimate:
    """What is reported is the input's: its noise, and both blurs as one."""
    from scipy import signal  # Slow to import, and seldom needed.

    first: Estimate = plan.removed
    both = signal.convolve(ops.rescaled(first.blur.reported, plan.factor), found.blur.reported, method="direct")
    reported = ops.normalise(ops.resized(both, plan.options.kernel_size or len(both))).astype(np.float32)
    return first._replace(
        measurements=found.measurements, blur=found.blur._replace(reported=reported), notes=first.notes + found.notes
    )


def _estimated_blur(estimates: Float[np.ndarray, "stages+1 k k"], plan: Plan) -> Blur:
    model = plan.model
    kernel, offset = model.reported(estimates[-1]), np.zeros(2)
    if plan.centred and not model.hints.centres_kernel and kernel.sum() > 0:
        kernel, offset = ops.resized(ops.centre(ops.normalise(kernel)), len(kernel)), -ops.centroid(kernel)
    reported = np.array(ops.rescaled(kernel, plan.factor / model.config.scale), np.float32)
    return Blur(reported, kernel, engine.by_stage(model, estimates), offset)
