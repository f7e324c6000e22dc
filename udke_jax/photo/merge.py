"""One picture from several hand-held frames: register them, find their kernels on one crop, and fuse them by tiles."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from udke_jax.choices import MERGE_SCALES, MOST_FRAMES
from udke_jax.degradation import fourier
from udke_jax.estimators.crops import richest_place
from udke_jax.imagefiles.picture import Picture, is_fraction
from udke_jax.kernels import ops
from udke_jax.model.interface import Estimate
from udke_jax.photo import burst, burst_kernels, pipeline
from udke_jax.photo.burst import Box, Frame
from udke_jax.photo.fusion import TRUST, Burst, Image, through_pipeline
from udke_jax.photo.options import Framing, Options, Plan
from udke_jax.photo.pipeline import Restored
from udke_jax.photo.samples import Samples
from udke_jax.photo.tiled import Progress
from udke_jax.resampling import resample, shift
from udke_jax.resources import serial_blas

SMALLEST = 48  # Pixels on the shorter side.
_BLIND = 6  # So many of the sharpest frames are restored by themselves, for a first picture.
_CROP = 320  # On which the kernels are found, in output pixels.
_TILE = 384


Named = Sequence[tuple[str, Picture]]


def check_count(count: int) -> None:
    if not 2 <= count <= MOST_FRAMES:
        advice = "; for one picture, use deblur or upscale" * (count == 1)
        raise ValueError(f"merging takes 2 to {MOST_FRAMES} frames, and not {count}{advice}")


def check(pictures: Named, scale: float) -> None:
    check_count(len(pictures))
    if scale not in MERGE_SCALES:
        raise ValueError(f"unsupported scale {scale}: frames are merged at a scale of 1, 2, 3 or 4")

    (name, first), *others = pictures

    def kind(picture: Picture) -> str:
        height, width = picture.pixels.shape[:2]
        return f"{width}x{height} in {'grey' if picture.layout.colours == 1 else 'colour'}"

    for other, picture in others:
        if kind(picture) != kind(first):
            raise ValueError(f"{other} is {kind(picture)}, but {name} is {kind(first)}; all frames must be alike")
    if min(first.pixels.shape[:2]) < SMALLEST:
        raise ValueError(f"{name} is {kind(first)}, but frames need {SMALLEST} pixels on each side to be registered")
    if first.layout.bands(first.pixels.shape[-1]):
        raise ValueError(f"{name} has bands besides its colour and alpha, which are not merged; save them apart")


@serial_blas
def run(
    pictures: Named, samples: Samples, plan: Plan, progress: Progress = None, stored: DTypeLike = np.float32
) -> Restored:
    """As `pipeline.run`, whose `samples` are those of the first of these pictures."""
    first = pictures[0][1]
    frames, strangers = burst.register([Frame(picture, burst.levels_of(picture, first)) for _, picture in pictures])
    names = [name for name, _ in pictures]
    notes = [f"{names[index]} does not show the scene of {names[0]}, so it is left out" for index in strangers]
    facts = {"frames": names, "left_out": strangers}
    if len(frames) == 1:
        alone = pipeline.run(samples, plan, progress)
        return alone._replace(kernel=alone.kernel[None], notes=notes + alone.notes, facts=alone.facts | facts)

    scale = int(plan.factor)
    box = _richest_box(frames, _CROP // scale)
    found = _restored_alone(frames, box, plan)
    best = next(iter(found.values()))
    gamma = float(np.median([each.blur.gamma for each in found.values()]))
    frames = [frame.exposed_like(frames[0], box, gamma) for frame in frames]
    if plan.options.noise is not None:
        frames = [dataclasses.replace(frame, noise=plan.options.noise) for frame in frames]
    model = burst_kernels.estimate(frames, box, found, scale)

    x = _first_frame(frames[0], model, plan)
    x = model.restored(_fused(frames, model, x, progress), plan.options)
    black, span = frames[0].levels
    image = x if is_fraction(first.pixels) else (x * span + black).clip(*samples.limits)
    if samples.layout.alpha is not None:
        alpha = np.nan_to_num(samples.values[..., samples.layout.alpha, None])
        image = np.dstack([image, resample(alpha, plan.grid).clip(0, max(alpha.max(), 1))])
    facts = {**best.facts, **facts, "fallback": None}
    to_middle = (1 - scale) / 2
    kernels = shift(model.kernels[..., None], (to_middle, to_middle))[..., 0].astype(np.float32)
    noise = float(frames[0].noise)
    return best._replace(image=image, kernel=kernels, noise=noise, notes=notes, facts=facts, stages=[image])


def _richest_box(frames: Sequence[Frame], side: int) -> Box:
    """Of the part that every frame shows, as far as they leave one."""
    shape = np.array(frames[0].shape)
    middle = np.append(shape / 2, 1)
    shifts = np.array([(frame.affine @ middle - middle)[:2] for frame in frames])
    start = np.ceil(-shifts.min(0)).astype(int)
    stop = shape - np.ceil(shifts.max(0)).astype(int)
    sides = np.minimum(stop - start, side) // 8 * 8
    centre = frames[0].shrinking * richest_place(frames[0].thumbnail()[..., None])
    corner = np.clip(centre - sides // 2, start, stop - sides).astype(int)
    return (*corner.tolist(), *sides.tolist())


def _restored_alone(frames: Sequence[Frame], box: Box, plan: Plan) -> dict[int, Restored]:
    """The box in the sharpest frames, by index and in that order, without those that failed unless all did."""

    def sharpness(frame: Frame) -> float:
        grey = frame.cut(box).values.mean(-1)
        return float(ndimage.gaussian_laplace(grey, 1.5).std() / (ndimage.gaussian_laplace(grey, 6).std() + 1e-6))

    options = Options(Framing(plan.factor), plan.options.noise, model=plan.model, precision="float32")
    sharpest = sorted(range(len(frames)), key=lambda index: -sharpness(frames[index]))[:_BLIND]
    found = {index: through_pipeline(frames[index].cut(box).values, options) for index in sharpest}
    mended = {index: each for index, each in found.items() if each.facts.get("outcome") != "failed"}
    return mended or {sharpest[0]: found[sharpest[0]]}


def _first_frame(frame: Frame, model: Burst, plan: Plan) -> Image:
    """By itself, under its kernel."""
    kernel = ops.centre(model.kernels[0])
    options = Options(Framing(plan.factor), frame.noise, model=plan.model)
    y = frame.cut((0, 0, *frame.shape)).values
    blur = Estimate(kernel, plan.model.at_every_stage(kernel), TRUST, gamma=model.gamma)
    return through_pipeline(y, options, blur).image


def _fused(frames: Sequence[Frame], model: Burst, x: Image, progress: Progress) -> Image:
    """The equivalent frame, tile by tile."""
    scale = model.scale
    shape = np.array(frames[0].shape)
    halo = model.kernels.shape[-1] // scale + 12
    counts = -(-shape // max(_TILE // scale, 2 * halo))
    room = -(-shape // counts)
    sides = np.array([fourier.fast_length(n + 2 * halo) for n in room])
    out = np.empty_like(x)
    tops, lefts = (range(0, n, step) for n, step in zip(shape, room, strict=True))
    for top, left in itertools.product(tops, lefts):
        parts = [frame.cut((top - halo, left - halo, *sides)) for frame in frames]
        rows = scale * (top - halo) + np.arange(scale * sides[0])
        columns = scale * (left - halo) + np.arange(scale * sides[1])
        estimate = x.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
        inside = np.outer((rows >= 0) & (rows < len(x)), (columns >= 0) & (columns < x.shape[1]))[..., None]
        residuals = model.residuals(parts, estimate)
        valid = model.valid(tuple(sides), inside)
        parts = [part._replace(observed=part.observed & each) for part, each in zip(parts, valid, strict=True)]
        weights = model.weights(parts, residuals)
        fused = model.equivalent(residuals, weights, estimate)[scale * halo :, scale * halo :]
        target = out[scale * top :, scale * left :][: scale * room[0], : scale * room[1]]
        target[:] = fused[: len(target), : target.shape[1]]
        if progress:
            progress(1 / counts.prod())
    return out
