"""The one way of a picture through a model: normalise, measure, estimate the blur, restore the tiles and resample.

The colour is one band, and any further channel but alpha is a band of its own, which is restored under the colour's
blur. Deblurring is the same with a model of scale 1.
"""

from __future__ import annotations

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real
from numpy.typing import DTypeLike

from udke_jax.degradation.xla import standard_promotion
from udke_jax.estimators import crops
from udke_jax.estimators.jpeg import estimate_compression
from udke_jax.kernels import named, ops
from udke_jax.model.interface import Estimate, Measurement
from udke_jax.photo import exposure, flux, tiled, varying
from udke_jax.photo.exposure import Exposure
from udke_jax.photo.options import Framing, Plan, deblurring_model
from udke_jax.photo.samples import Samples, fill_unknown
from udke_jax.photo.tiled import Progress
from udke_jax.resampling import by_area, lanczos, resample, within
from udke_jax.resources import device_memory, serial_blas

Image = Real[np.ndarray, "height width c"]

# A blur is removed before enlarging if that gains so many decibels, and its spread is so many input pixels.
_SURE_GAIN, _WIDE_SIGMA = 2.0, 2.0


@dataclasses.dataclass(frozen=True)
class Result:
    """What `upscale` and `deblur` return."""

    image: Float[np.ndarray, "height width *channels"]  # float32 in [0, 1], with the input's channels.
    kernel: Float[np.ndarray, "*kernels k k"]  # The blur in output pixels: one kernel, a grid, or one for each frame.
    noise: float  # As given or estimated, in 8-bit grey levels.
    # Of deblurring: "deblurred", "sharp" if there was no blur, or "failed" if there was and it could not be removed.
    outcome: str | None = None
    left_out: tuple[int, ...] = ()  # Of merging: the frames that show another scene.


class Restored(NamedTuple):
    image: Any  # On the output's grid, in the picture's units. None if the plan asks only for the kernel.
    kernel: Float[np.ndarray, "*kernels k k"]  # In output pixels.
    noise: float  # The colour's, in 8-bit grey levels.
    notes: list[str]
    facts: dict[str, Any]  # What the model adds to `--json`.
    measurement: Measurement  # Of the colour.
    blur: Estimate
    stages: list[Image]  # The image after each stage, if the plan asks for that, and else the last.


@serial_blas
@device_memory(lambda why: f"the device ran out of memory ({why}); free some, lower --tile, or set JAX_PLATFORMS=cpu")
@standard_promotion()
def run(samples: Samples, plan: Plan, progress: Progress = None, stored: DTypeLike = np.float32) -> Restored:
    """Take one picture through every step.

    A photograph that needs nothing more after its tiles comes in the type in which it will be `stored`, to save memory.
    """
    wide = _wide_blur(samples, plan)
    if wide is None:
        return _run_model(samples, plan, progress, stored)
    return _deblur_then_enlarge(samples, wide, plan, progress, stored)


def _run_model(samples: Samples, plan: Plan, progress: Progress = None, stored: DTypeLike = np.float32) -> Restored:
    bands = [_normalise(samples, plan, channels) for channels in samples.bands]
    measured = [[_measure(band, bracket, samples, plan) for bracket in band.brackets] for band in bands]
    clearest = measured[0][bands[0].clearest]
    blur = plan.blur or _given_blur(clearest, plan) or _estimated_blur(clearest, bands[0], plan)
    stages = _restore(bands, measured, blur, samples, plan, progress, stored) if plan.restored else []

    noise = plan.options.noise
    if noise is None:
        noise = 255 * bands[0].total_noise / samples.white
    notes = list(blur.notes)
    level = max(255 * band.total_noise / band.brackets[0].span for band in bands)
    if level > (trained := plan.model.config.max_noise) + 0.05:
        notes.append(f"the noise level {level:.1f} is beyond the {trained:g} that the model was trained on")
    image = stages[-1] if stages else None
    return Restored(image, _reported(blur, plan), float(noise), notes, dict(blur.facts), clearest, blur, stages)


def _wide_blur(samples: Samples, plan: Plan) -> Plan | None:
    """The plan for removing a blur before enlarging, if one was asked for or is sure to be too wide for the model."""
    options = plan.options
    unasked = options.model is None and options.kernel is None and plan.centred and samples.limits == (0, 1)
    if plan.model.config.scale == 1 or plan.blur:
        return None
    if not plan.kernel_size and not (unasked and crops.is_wide(samples.values[..., samples.bands[0]])):
        return None
    wide = dataclasses.replace(options, framing=Framing(1), model=deblurring_model(None), kernel_size=plan.kernel_size)
    blur = _run_model(samples, wide.plan(plan.shape, restored=False)).blur
    sure = blur.gain > _SURE_GAIN and ops.ellipse(blur.kernel)[0] > _WIDE_SIGMA
    return wide.plan(plan.shape)._replace(blur=blur) if plan.kernel_size or sure else None


def _deblur_then_enlarge(samples: Samples, wide: Plan, plan: Plan, progress: Progress, stored: DTypeLike) -> Restored:
    """What is reported is the input's: its noise, and both blurs as one. Of a grid, one kernel stands for all."""
    from scipy import signal  # Slow to import, and seldom needed.

    options = plan.options
    half = progress and (lambda share: progress(share / 2))
    first = _run_model(samples, wide, half)
    sharp = samples._replace(values=first.image, compression=0)
    rest = dataclasses.replace(options, noise=None, kernel_size=None)
    second = _run_model(sharp, plan._replace(options=rest), half, stored)
    both = signal.convolve(ops.rescaled(first.blur.kernel, plan.factor), second.kernel, method="direct")
    kernel = ops.normalise(ops.resized(both, options.kernel_size or len(both))).astype(np.float32)
    return second._replace(kernel=kernel, noise=first.noise, notes=first.notes, facts=first.facts)


def _normalise(samples: Samples, plan: Plan, channels: slice) -> Exposure:
    """One band with its gaps filled, its noise, and how to bring it into the range of a photograph."""
    values, layout = samples.values, samples.layout
    alpha = None if layout.alpha is None else values[..., layout.alpha]
    missing = None if samples.missing is None else samples.missing[..., channels]
    noise = None if plan.options.noise is None else plan.options.noise / 255 * samples.white
    filled, visible = fill_unknown(values[..., channels], alpha, missing)
    exposed = exposure.expose(filled, visible, noise, bounded=samples.limits == (0, 1))
    if exposed.stretched:  # Merging brackets takes several copies.
        plan.check_memory(sample_bytes=6 * values.itemsize)
    return exposed if plan.model.grain_as_noise is None else exposure.apart_from_grain(exposed, visible, noise)


def _measure(band: Exposure, bracket: exposure.Bracket, samples: Samples, plan: Plan) -> Measurement:
    model = plan.model
    y = bracket.show(band.values)
    noise = 255 * math.hypot(band.noise, (model.grain_as_noise or 0) * band.grain)
    level = min(noise / bracket.span, 255)
    # What the file states of its compression counts only if the pixels show none.
    return model.measure_picture(y, level, estimate_compression(y) or samples.compression)


def _given_blur(measured: Measurement, plan: Plan) -> Estimate | None:
    model, given = plan.model, plan.options.kernel
    if given is None:
        return None
    if isinstance(given, str):
        return model.known_blur(measured, named.of_resizer(given, model.config.scale), plan.centred)
    kernel = np.asarray(given)
    zoom = plan.factor / model.config.scale
    if zoom != 1:
        kernel = _centred(kernel, plan)
        kernel = ops.trimmed(kernel, int(model.stage_kernel_size * zoom) | 1) if kernel.ndim == 2 else kernel
        kernel = ops.rescaled(kernel, 1 / zoom)
    if kernel.ndim == 2:
        return model.known_blur(measured, kernel, plan.centred)
    grid = _centred(kernel, plan)
    local = varying.kernel_at(grid, crops.richest_place(measured.y), measured.y.shape)
    return model.known_blur(measured, local, plan.centred)._replace(grid=grid)


def _centred(kernel: np.ndarray, plan: Plan) -> np.ndarray:
    if not plan.centred:
        return kernel
    return ops.centre(kernel) if kernel.ndim == 2 else varying.centred(kernel)


def _estimated_blur(measured: Measurement, colour: Exposure, plan: Plan) -> Estimate:
    """Meanwhile, the tiles' program compiles."""
    with ThreadPoolExecutor(1) as helper:
        compiling = helper.submit(tiled.prepare, plan, measured, _in_integers(colour, plan)) if plan.restored else None
        blur = plan.model.estimate_blur(measured, plan.kernel_size, plan.centred, plan.periodic)
        if compiling:
            compiling.result()
    return blur


def _reported(blur: Estimate, plan: Plan) -> Float[np.ndarray, "*grid k k"]:
    """The kernel in output pixels. One that was given in those is not resampled there and back."""
    zoom = plan.factor / plan.model.config.scale
    given = plan.options.kernel
    if zoom != 1 and isinstance(given, np.ndarray):
        return np.array(_centred(given, plan), np.float32)
    return np.array(ops.rescaled(blur.kernel if blur.grid is None else blur.grid, zoom), np.float32)


def _in_integers(band: Exposure, plan: Plan) -> bool:
    """Integers add about a third of an 8-bit level to the result, which a finer picture would show."""
    return plan.options.precision == "auto" and band.eight_bit and not plan.every_stage


def _restore(
    bands: list[Exposure],
    measured: list[list[Measurement]],
    blur: Estimate,
    samples: Samples,
    plan: Plan,
    progress: Progress,
    stored: DTypeLike,
) -> list[Image]:
    """For each stage that is wanted, every channel on the output's grid."""
    final = plan.factor == plan.model.config.scale and len(bands) == 1 and samples.layout.alpha is None
    dtype = stored if final and not bands[0].stretched else np.float32
    report = progress and (lambda share: progress(share / len(bands)))

    def restore_band(band: Exposure, brackets: list[Measurement]) -> list[Image]:
        if blur.untouched:
            if report:
                report(1)
            return [band.values[plan.context].copy()] * (plan.model.config.stages if plan.every_stage else 1)

        @cache
        def in_bracket(index: int) -> tiled.Images:
            integers = _in_integers(band, plan)
            restore = tiled.restore if blur.grid is None else varying.restore
            return restore(plan, brackets[index], blur, integers, None if index else report, dtype)

        def merged(stage: int) -> Image:
            values = band.values[plan.context]
            kernel = ops.trimmed(blur.kernel, plan.model.stage_kernel_size)
            image = exposure.merge(lambda i: in_bracket(i)[stage], values, band.brackets, len(kernel), samples.limits)
            return flux.back_project(image, values, kernel, plan.shift, plan.options.strength, samples.limits)

        return [merged(stage) if band.stretched else image for stage, image in enumerate(in_bracket(0))]

    by_band = [restore_band(band, brackets) for band, brackets in zip(bands, measured, strict=True)]
    return [_resample(images, bands, samples, plan) for images in zip(*by_band, strict=True)]


def _resample(restored: tuple[Image, ...], bands: list[Exposure], samples: Samples, plan: Plan) -> Image:
    """From each band's context at the model's scale to the output. Missing samples get made-up values."""
    scale = plan.model.config.scale
    top, left = (side.start for side in plan.context)
    in_context = within(plan.grid, top, left)
    channels = {}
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
