"""Several frames as one: the picture, kernel and noise of a single frame that would say as much about the scene.

Under white noise, frames with the transfer functions K_i say what one with `sqrt(mean |K_i|^2)` does, at less noise.
So any model that restores one picture under a known kernel restores them all.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import fft, ndimage

from udke_jax.degradation import fourier, tone
from udke_jax.imagefiles.picture import Layout
from udke_jax.kernels import ops
from udke_jax.model.interface import Estimate
from udke_jax.operators.frames import Frames
from udke_jax.photo import pipeline
from udke_jax.photo.burst import Part
from udke_jax.photo.options import Framing, Options, deblurring_model
from udke_jax.photo.samples import Samples

Image = Float[np.ndarray, "height width c"]

TRUST = 0.9  # In the frames' kernels, from 0 to 1.
_PRIOR = 12  # The error of the estimate so far, in grey levels. It only steadies the solve.
_STEPS = 10  # Where samples are left out.


class Burst(NamedTuple):
    kernels: Float[np.ndarray, "n k k"]  # As `Frames` takes them.
    noise: Float[np.ndarray, " n"]  # In 8-bit grey levels.
    scale: int
    gamma: float

    @property
    def precision(self) -> float:
        """Of the equivalent frame's samples."""
        return float((self.noise**-2).sum() / self.scale**2)

    def power(self, shape: tuple[int, ...]) -> Float[np.ndarray, "h half"]:
        """The equivalent frame's squared transfer function."""
        powers = (np.abs(fft.rfft2(kernel, shape)) ** 2 / noise**2 for kernel, noise in zip(*self[:2], strict=True))
        return sum(powers) / (self.noise**-2).sum()

    def kernel(self) -> ops.Kernel:
        """The equivalent frame's."""
        size = self.kernels.shape[-1]
        shape = (3 * size,) * 2
        kernel = ops.resized(fft.fftshift(fft.irfft2(np.sqrt(self.power(shape)), shape)), size)
        return kernel / kernel.sum()

    def residuals(self, parts: Sequence[Part], x: Image) -> Float[np.ndarray, "n h w c"]:
        """In light."""
        predicted = Frames(np.asarray(self.kernels, np.float32), self.scale)(tone.to_light(x, self.gamma))
        return np.stack([tone.to_light(part.values, self.gamma) for part in parts]) - np.asarray(predicted)

    def weights(self, parts: Sequence[Part], residuals: np.ndarray) -> Float[np.ndarray, "n h w c"]:
        """0 for what was not observed, and for what differs from the other frames by more than noise and blur do."""
        observed = np.stack([part.observed for part in parts])
        grey = np.stack([part.values.mean(-1, keepdims=True) for part in parts])
        errors = ndimage.gaussian_filter(observed * residuals / tone.slope(grey + 0.05, self.gamma), 1.5, axes=(1, 2))
        # The first frame votes twice where the others would tie, and one that saw nothing sides with the estimate.
        deviations = errors - np.median(np.concatenate([errors, errors[: 1 - len(parts) % 2]]), 0)
        contrast = ndimage.gaussian_filter(np.abs(np.diff(errors, axis=1, prepend=0)), 3, axes=(1, 2))
        allowed = (self.noise[:, None, None, None] + 2) / 255 + 3 * np.median(contrast, 0)
        moved = ndimage.maximum_filter((np.abs(deviations) > allowed).any(-1), 7, axes=(1, 2))
        return np.asarray(observed & ~moved[..., None], np.float32)

    def equivalent(self, residuals: np.ndarray, weights: np.ndarray, x: Image, steps: int = _STEPS) -> Image:
        """In grey levels, from an estimate x of the scene and what it leaves of each frame."""
        roots = np.asarray(1 / self.noise, np.float32)[:, None, None]
        frames = Frames(np.asarray(self.kernels * roots, np.float32), self.scale)
        step = np.asarray(_solve(frames, residuals * roots[..., None], weights, steps))
        # Without the prior's pull on the step, and under the equivalent kernel.
        shape = x.shape[:2]
        power = self.power(shape)[..., None]
        ridge = _PRIOR**-2 / self.precision
        scene = fft.rfft2(tone.to_light(x, self.gamma), axes=(0, 1))
        scene += fft.rfft2(step, axes=(0, 1)) * (power + ridge) / (power + ridge / 50)
        gain = np.asarray(fourier.transfer(jnp.float32(self.kernel()), 1, shape))[0, ..., None]
        return np.asarray(tone.to_levels(fft.irfft2(gain * scene, shape, (0, 1)), self.gamma), np.float32)

    def valid(self, shape: tuple[int, ...], inside: np.ndarray | None = None) -> Bool[np.ndarray, "n h w 1"]:
        """The samples whose blur lies where x is known: inside the picture, and short of the canvas's edges."""
        known = np.zeros((self.scale * shape[0], self.scale * shape[1], 1), np.float32)
        known[1:-1, 1:-1] = 1 if inside is None else inside[1:-1, 1:-1]
        reach = np.abs(self.kernels) / np.abs(self.kernels).sum((1, 2), keepdims=True)
        covered = np.array(Frames(np.asarray(reach, np.float32), self.scale)(known)) > 0.98
        rim = -(-(self.kernels.shape[-1] // 2) // self.scale)
        return covered & np.pad(np.ones(np.subtract(shape, 2 * rim), bool), rim)[..., None]

    def restored(self, y: Image, options: Options) -> Image:
        """The equivalent frame y, by the deblurring model."""
        deblur: Any = deblurring_model(None)
        options = dataclasses.replace(options, framing=Framing(1), model=deblur, noise=self.precision**-0.5)
        return through_pipeline(y, options, deblur.under(self.kernel(), TRUST, self.gamma)).image


def through_pipeline(y: Image, options: Options, blur: Estimate | None = None) -> pipeline.Restored:
    plan = options.plan(y.shape)._replace(blur=blur)
    return pipeline.run(Samples(y.clip(0, 1), Layout(y.shape[-1], None)), plan)


@jax.jit
def _solve(frames: Frames, y: Array, weights: Array, steps: int) -> Float[Array, "height width c"]:
    """The closed form, with each sample that is left out replaced by its prediction, and Nesterov's momentum.

    That costs a tenth of the weighted solve, and starts from an estimate that is already good where it is slow.
    """
    zero = jnp.zeros_like(frames.adjoint(y))

    def improve(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, last = state
        predicted = frames(x + index / (index + 3) * (x - last))
        return frames.solve_x(predicted + weights * (y - predicted), zero, _PRIOR**-2, floor_alpha=True), x

    return jax.lax.fori_loop(0, steps, improve, (zero, zero))[0]
