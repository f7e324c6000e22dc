"""The kernels of a burst's frames, by `Frames.solve_k` and the restoration in turns, on one crop."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from udke_jax.degradation import tone
from udke_jax.kernels import ops
from udke_jax.operators.frames import Frames
from udke_jax.photo.burst import Box, Frame, Part
from udke_jax.photo.fusion import Burst, Image
from udke_jax.photo.options import Framing, Options
from udke_jax.photo.pipeline import Restored
from udke_jax.resampling import shift

_ROUNDS = 3
_TAP = 0.01  # How far a tap is expected to move in one Solve_K.


def estimate(frames: Sequence[Frame], box: Box, alone: dict[int, Restored], scale: int) -> Burst:
    """It starts from the registered mean of the frames that were restored `alone`, which are given by index."""
    x = _registered_mean([each.image for each in alone.values()])
    widest = max(len(ops.trimmed(each.blur.kernel, negligible=3e-3)) for each in alone.values())
    size = min((widest + 2 * scale + 2) | 3, min(x.shape[:2]) // 3 | 1)
    noise = np.hypot([frame.noise for frame in frames], 0.3)
    model = Burst(np.zeros((len(frames), size, size)), noise, scale, frames[0].gamma)
    parts = [frame.cut(box) for frame in frames]
    weights = np.asarray([part.observed for part in parts], np.float32)
    model = _anchored(_solve_k(model, parts, x, weights), alone)
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS):
        # A picture that holds a frame's own noise would make its kernel too narrow. With one draw of noise added
        # for the picture and taken away for the kernels, the two are independent (Pang et al. 2021).
        extra = rng.normal(size=weights.shape) * noise[:, None, None, None] / 255
        along = _with_noise(parts, extra / 2)
        residuals = model.residuals(along, x)
        weights = model.weights(along, residuals) * model.valid(residuals.shape[1:3])
        equivalent = model.equivalent(residuals, weights, x)
        x = model._replace(noise=math.hypot(1, 1 / 2) * noise).restored(equivalent, Options(Framing(1)))
        model = _anchored(_solve_k(model, _with_noise(parts, -2 * extra), x, weights), alone)
    # The result is to lie where the first frame does.
    offset = (scale - 1) / 2 - ops.centroid(model.kernels[0])
    kernels = ops.resized(model.kernels, size + 2 * (int(np.abs(offset).max()) + 3))
    return model._replace(kernels=shift(kernels[..., None], tuple(offset))[..., 0])


def _with_noise(parts: Sequence[Part], noise: np.ndarray) -> list[Part]:
    noise = noise.astype(np.float32)
    return [part._replace(values=part.values + each) for part, each in zip(parts, noise, strict=True)]


def _registered_mean(images: Sequence[Image]) -> Image:
    """With the first one's brightness. Dropping each sample's extremes leaves out what moved."""
    taper = np.outer(*map(np.hanning, images[0].shape[:2]))
    edges = [taper * ndimage.gaussian_laplace(image.mean(-1), 1) for image in images]
    moved = []
    for image, own in zip(images, edges, strict=True):
        offset = phase_cross_correlation(edges[0], own, upsample_factor=32, normalization=None)[0]
        gain = (images[0].mean() + 1e-6) / (image.mean() + 1e-6)
        moved.append(gain * shift(image, tuple(offset.clip(-8, 8))))
    return np.mean(moved, 0) if len(moved) < 3 else np.sort(moved, 0)[1:-1].mean(0)


def _solve_k(model: Burst, parts: Sequence[Part], x: Image, weights: np.ndarray) -> Burst:
    """On the grey pictures less their means, near the kernels that there are."""

    def detail(picture: np.ndarray) -> np.ndarray:
        grey = tone.to_light(picture, model.gamma).mean(-1, keepdims=True)
        return np.asarray(grey - grey.mean(), np.float32)

    y = np.stack([detail(part.values) for part in parts])
    alpha = np.asarray(model.noise.mean() / 255 * model.scale**2 / _TAP, np.float32) ** 2
    frames = Frames(np.asarray(model.kernels, np.float32), model.scale, "valid", weights.min(-1, keepdims=True))
    solved = np.asarray(frames.solve_k(y, detail(x), alpha, "simplex", floor_alpha=True).kernel)
    return model._replace(kernels=np.stack([ops.normalise(ops.without_islands(kernel)) for kernel in solved]))


def _anchored(model: Burst, alone: dict[int, Restored]) -> Burst:
    """With the blur that all frames share put back.

    Frames say nothing of it, and Solve_K on a restored picture, which is softer than the scene, leaves some out. So
    all kernels get the Gaussian by which the frames' own estimates are wider than theirs.
    """
    own = {index: each.kernel for index, each in alone.items() if each.kernel.ndim == 2 and not each.blur.untouched}
    if not own:
        return model
    side = 2 * max(model.kernels.shape[-1], *map(len, own.values()))

    def power(kernels: Iterable[ops.Kernel]) -> np.ndarray:
        return np.sum([np.abs(fft.rfft2(kernel, (side, side))) ** 2 for kernel in kernels], 0) + 1e-4

    theirs = power(own.values())
    ours = power(model.kernels[list(own)])
    squares = np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2)
    weights = (squares < (0.3 / model.scale) ** 2) * np.sqrt(np.minimum(theirs, ours))
    slope = (weights * squares * np.log(ours / theirs)).sum() / (weights * squares**2).sum()
    variance = slope / (4 * np.pi**2)
    outer = np.clip(variance / 4, 0, 0.25)  # Two passes of three taps have this variance times 4.
    taps = np.array([outer, 1 - 2 * outer, outer])
    line = np.convolve(taps, taps)
    return model._replace(kernels=ndimage.convolve(model.kernels, np.outer(line, line)[None], mode="constant"))
