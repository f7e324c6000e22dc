"""One picture from several hand-held frames: register them, find their kernels on one crop, and fuse them by tiles."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from udke_jax.choices import MERGE_SCALES, MOST_FRAMES
from udke_jax.degradation import fourier, tone
from udke_jax.estimators.crops import richest_place
from udke_jax.imagefiles.picture import Layout, Picture, is_fraction
from udke_jax.kernels import ops
from udke_jax.model.interface import Estimate
from udke_jax.operators.frames import Frames
from udke_jax.photo import burst, pipeline
from udke_jax.photo.burst import Box, Frame, Part
from udke_jax.photo.fusion import Burst, Image
from udke_jax.photo.options import Framing, Options, Plan, deblurring_model
from udke_jax.photo.pipeline import Restored
from udke_jax.photo.samples import Samples
from udke_jax.photo.tiled import Progress
from udke_jax.resampling import resample, shift
from udke_jax.resources import serial_blas

SMALLEST = 48  # Pixels on the shorter side.
_BLIND = 6  # So many of the sharpest frames are restored by themselves, for a first picture.
_CROP, _TILE = 320, 384  # In output pixels.
_KERNEL_ROUNDS = 3
_TRUST = 0.9
_ANCHOR = 1.0
_TAP = 0.01  # How far a tap is expected to move in one Solve_K.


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
    box = _richest_box(frames, _CROP // scale if scale > 1 else _CROP)
    found = _restored_alone(frames, box, plan)
    best = next(iter(found.values()))
    gamma = float(np.median([each.blur.gamma for each in found.values()]))
    frames = [frame.exposed_like(frames[0], box, gamma) for frame in frames]
    if plan.options.noise is not None:
        frames = [dataclasses.replace(frame, noise=plan.options.noise) for frame in frames]
    frames, model = _kernels(frames, box, found, scale)

    x = _first_frame(frames[0], model, plan)
    x = _restored(_fused(frames, model, x, progress), model, plan.options)
    black, span = frames[0].levels
    image = x if is_fraction(first.pixels) else (x * span + black).clip(*samples.limits)
    if samples.layout.alpha is not None:
        alpha = np.nan_to_num(samples.values[..., samples.layout.alpha, None])
        image = np.dstack([image, resample(alpha, plan.grid).clip(0, max(alpha.max(), 1))])
    facts = {**best.facts, **facts, "fallback": None}
    kernels = np.asarray(shift(model.kernels[..., None], ((1 - scale) / 2,) * 2)[..., 0], np.float32)
    noise = float(frames[0].noise)
    return best._replace(image=image, kernel=kernels, noise=noise, notes=notes, facts=facts, stages=[image])


def _richest_box(frames: Sequence[Frame], side: int) -> Box:
    """Of the part that every frame shows, as far as they leave one."""
    shape = np.array(frames[0].shape)
    middle = np.append(shape / 2, 1)
    shifts = np.array([(frame.affine @ middle - middle)[:2] for frame in frames])
    start, stop = np.ceil(-shifts.min(0)).astype(int), shape - np.ceil(shifts.max(0)).astype(int)
    sides = np.minimum(stop - start, side) // 8 * 8
    centre = frames[0].shrinking * richest_place(frames[0].thumbnail()[..., None])
    return (*np.clip(centre - sides // 2, start, stop - sides).astype(int).tolist(), *sides.tolist())


def _through(y: Image, options: Options, blur: Estimate | None = None) -> Restored:
    plan = options.plan(y.shape)._replace(blur=blur)
    return pipeline.run(Samples(y.clip(0, 1), Layout(y.shape[-1], None)), plan)


def _restored_alone(frames: Sequence[Frame], box: Box, plan: Plan) -> dict[int, Restored]:
    """The box in the sharpest frames, by index and in that order, without those that failed unless all did."""

    def sharpness(frame: Frame) -> float:
        grey = frame.cut(box).values.mean(-1)
        return float(ndimage.gaussian_laplace(grey, 1.5).std() / (ndimage.gaussian_laplace(grey, 6).std() + 1e-6))

    options = Options(Framing(plan.factor), plan.options.noise, model=plan.model, precision="float32")
    sharpest = sorted(range(len(frames)), key=lambda index: -sharpness(frames[index]))[:_BLIND]
    found = {index: _through(frames[index].cut(box).values, options) for index in sharpest}
    mended = {index: each for index, each in found.items() if each.facts.get("outcome") != "failed"}
    return mended or {sharpest[0]: found[sharpest[0]]}


def _kernels(frames: list[Frame], box: Box, found: dict[int, Restored], scale: int) -> tuple[list[Frame], Burst]:
    """Solve_K and the restoration in turns, from the registered mean of the frames' own restorations."""
    x = _registered_mean([each.image for each in found.values()])
    size = (
        max(
            len(ops.trimmed(each.blur.kernel if each.kernel.ndim > 2 else each.kernel, negligible=3e-3))
            for each in found.values()
        )
        + 2 * scale
        + 2
    )
    size = min(size | 3, min(x.shape[:2]) // 3 | 1)
    noise = np.hypot([frame.noise for frame in frames], 0.3)
    model = Burst(np.zeros((len(frames), size, size)), noise, scale, frames[0].gamma)
    parts = [frame.cut(box) for frame in frames]
    rng = np.random.default_rng(0)
    weights = np.asarray([part.observed for part in parts], np.float32)
    options = Options(Framing(1))
    model = _anchored(_solve_k(model, parts, x, weights), found)
    for _ in range(_KERNEL_ROUNDS):
        # A picture that holds a frame's own noise would make its kernel too narrow. With one draw of noise added
        # for the picture and taken away for the kernels, the two are independent (Pang et al. 2021).
        extra = [
            np.asarray(rng.normal(0, sigma / 255, part.values.shape), np.float32)
            for sigma, part in zip(noise, parts, strict=True)
        ]
        along, against = (
            [part._replace(values=part.values + share * draw) for part, draw in zip(parts, extra, strict=True)]
            for share in (0.5, -2)
        )
        residuals = model.residuals(along, x)
        weights = model.weights(along, residuals) * _valid(model, residuals.shape[1:3])
        x = _restored(model.equivalent(residuals, weights, x), model._replace(noise=1.12 * noise), options)
        model = _anchored(_solve_k(model, against, x, weights), found)
    # The result is to lie where the first frame does.
    offset = (scale - 1) / 2 - ops.centroid(model.kernels[0])
    kernels = ops.resized(model.kernels, size + 2 * (int(np.abs(offset).max()) + 3))
    return frames, model._replace(kernels=shift(kernels[..., None], tuple(offset))[..., 0])


def _registered_mean(images: Sequence[Image]) -> Image:
    """With the first one's brightness. The median leaves out what moved."""
    reference = images[0].mean(-1)
    taper = np.outer(*map(np.hanning, reference.shape))
    moved = []
    for image in images:
        planes = (taper * ndimage.gaussian_laplace(plane, 1) for plane in (reference, image.mean(-1)))
        offset = phase_cross_correlation(*planes, upsample_factor=32, normalization=None)[0]
        moved.append(shift(image, tuple(offset.clip(-8, 8))) * (reference.mean() + 1e-6) / (image.mean() + 1e-6))
    return np.mean(moved, 0) if len(moved) < 3 else np.sort(moved, 0)[1:-1].mean(0)


def _solve_k(model: Burst, parts: Sequence[Part], x: Image, weights: np.ndarray) -> Burst:
    """On the grey pictures less their means, near the kernels that there are."""

    def detail(picture: np.ndarray) -> np.ndarray:
        grey = tone.to_light(picture, model.gamma).mean(-1, keepdims=True)
        return np.asarray(grey - grey.mean(), np.float32)

    y = np.stack([detail(part.values) for part in parts])
    alpha = np.asarray(model.noise.mean() / 255 * model.scale**2 / _TAP, np.float32) ** 2
    frames = Frames(np.asarray(model.kernels, np.float32), model.scale, "valid", weights.min(-1, keepdims=True))
    solved = frames.solve_k(y, detail(x), alpha, "simplex", floor_alpha=True).kernel
    return model._replace(kernels=np.stack([ops.normalise(ops.without_islands(k)) for k in np.asarray(solved)]))


def _anchored(model: Burst, found: dict[int, Restored]) -> Burst:
    """With the blur that all frames share put back.

    Frames say nothing of it, and Solve_K on a restored picture, which is softer than the scene, leaves some out. So
    all kernels get the Gaussian by which the frames' own estimates are wider than theirs.
    """
    own = {index: each.kernel for index, each in found.items() if each.kernel.ndim == 2 and not each.blur.untouched}
    if not own:
        return model
    shape = (2 * max(model.kernels.shape[-1], *map(len, own.values())),) * 2
    theirs, ours = (
        sum(np.abs(fft.rfft2(kernel, shape)) ** 2 for kernel in kernels) + 1e-4
        for kernels in (own.values(), model.kernels[list(own)])
    )
    squares = np.add.outer(fft.fftfreq(shape[0]) ** 2, fft.rfftfreq(shape[1]) ** 2)
    weights = (squares < (0.3 / model.scale) ** 2) * np.minimum(theirs, ours) ** 0.5
    variance = (weights * squares * np.log(ours / theirs)).sum() / (weights * squares**2).sum() / (4 * np.pi**2)
    side = np.clip(_ANCHOR * variance / 4, 0, 0.25)  # Two passes of three taps have this variance times 4.
    taps = np.array([side, 1 - 2 * side, side])
    line = np.convolve(taps, taps)
    return model._replace(kernels=ndimage.convolve(model.kernels, np.outer(line, line)[None], mode="constant"))


def _valid(model: Burst, shape: tuple[int, ...], inside: np.ndarray | None = None) -> np.ndarray:
    """The samples whose blur lies where x is known: inside the picture, and short of the canvas's wrapping edges."""
    known = np.zeros((model.scale * shape[0], model.scale * shape[1], 1), np.float32)
    known[1:-1, 1:-1] = 1 if inside is None else inside[1:-1, 1:-1]
    reach = np.abs(model.kernels) / np.abs(model.kernels).sum((1, 2), keepdims=True)
    valid = np.array(Frames(np.asarray(reach, np.float32), model.scale)(known)) > 0.98
    rim = -(-(model.kernels.shape[-1] // 2) // model.scale)
    return valid & np.pad(np.ones(np.subtract(shape, 2 * rim), bool), rim)[..., None]


def _restored(y: Image, model: Burst, options: Options) -> Image:
    """The equivalent frame, by the deblurring model."""
    deblur: Any = deblurring_model(None)
    options = dataclasses.replace(options, framing=Framing(1), model=deblur, noise=model.precision**-0.5)
    return _through(y, options, deblur.under(model.kernel(), _TRUST, model.gamma)).image


def _first_frame(frame: Frame, model: Burst, plan: Plan) -> Image:
    """By itself, under its kernel."""
    kernel = ops.centre(model.kernels[0])
    options = Options(Framing(plan.factor), frame.noise, model=plan.model)
    y = frame.cut((0, 0, *frame.shape)).values
    blur = Estimate(kernel, plan.model.at_every_stage(kernel), _TRUST, gamma=model.gamma)
    return _through(y, options, blur).image


def _fused(frames: Sequence[Frame], model: Burst, x: Image, progress: Progress) -> Image:
    """The equivalent frame, tile by tile."""
    scale = model.scale
    shape = np.array(frames[0].shape)
    halo = model.kernels.shape[-1] // scale + 12
    counts = -(-shape // max(_TILE // scale, 2 * halo))
    room = -(-shape // counts)
    sides = np.array([fourier.fast_length(n + 2 * halo) for n in room])
    out = np.empty_like(x)
    for top, left in itertools.product(*(range(0, n, step) for n, step in zip(shape, room, strict=True))):
        parts = [frame.cut((top - halo, left - halo, *sides)) for frame in frames]
        rows, columns = (
            scale * (start - halo) + np.arange(scale * n) for start, n in zip((top, left), sides, strict=True)
        )
        estimate = x.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
        inside = np.outer((rows >= 0) & (rows < len(x)), (columns >= 0) & (columns < x.shape[1]))[..., None]
        residuals = model.residuals(parts, estimate)
        valid = _valid(model, tuple(sides), inside)
        weights = model.weights(
            [part._replace(observed=part.observed & v) for part, v in zip(parts, valid, strict=True)], residuals
        )
        fused = model.equivalent(residuals, weights, estimate)[scale * halo :, scale * halo :]
        target = out[scale * top :, scale * left :][: scale * room[0], : scale * room[1]]
        target[:] = fused[: len(target), : target.shape[1]]
        if progress:
            progress(1 / counts.prod())
    return out
