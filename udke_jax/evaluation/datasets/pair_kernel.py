"""The kernel of a registered LR and HR pair, by the constrained Solve_K."""

import numpy as np

from udke_jax.estimators.noise import estimate_noise
from udke_jax.evaluation.cases import Picture
from udke_jax.kernels import ops
from udke_jax.operators.blur import Blur
from udke_jax.reporting.figures import detailed_crop, scaled

SIDE = 192  # LR pixels of the most detailed part. A smaller pair is padded, so that one program serves all.
_UNEXPLAINED = 0.4  # The most of the LR picture's contrast, beyond its noise, that a kernel may leave.


def solve_pair(truth: Picture, low: Picture, scale: int, size: int, noise: float | None) -> tuple[ops.Kernel, float]:
    """A centred kernel of this size, and the noise in grey levels. The two may differ in brightness and contrast."""
    noise = estimate_noise(low) if noise is None else noise
    wide = size + 2 * scale  # Wide enough for any grid, and for a small shift.
    rim = -(-(wide // 2) // scale)
    crop = detailed_crop(low, SIDE)
    truth = truth[scaled(crop, scale)]
    low = low[crop]
    counted = np.pad(((low > 0.004) & (low < 0.996))[rim:-rim, rim:-rim], ((rim, rim), (rim, rim), (0, 0)))
    if counted[..., 0].sum() < 2 * wide**2 or 255 * np.diff(truth[::scale, ::scale], axis=1).std() < max(1, noise / 2):
        raise ValueError("it has too little detail to tell its blur")

    def on_canvas(picture: Picture, side: int) -> Picture:
        picture = np.broadcast_to(picture, (*picture.shape[:2], 3)).astype(np.float32)
        return np.pad(picture, ((0, side - picture.shape[0]), (0, side - picture.shape[1]), (0, 0)))

    x = on_canvas(truth - truth.mean((0, 1)), SIDE * scale)
    y = on_canvas(low - low.mean((0, 1)), SIDE)
    weights = on_canvas(counted, SIDE)
    alpha = ((noise + 1) / 255 / (0.04 / scale**2)) ** 2  # The noise's variance over that of a typical tap.
    blur = Blur(np.zeros((wide, wide), np.float32), scale, weights=weights).solve_k(
        y, x, alpha, "nonnegative", floor_alpha=True
    )
    misfit = np.average((y - blur(x)) ** 2, weights=weights)
    if misfit - (noise / 255) ** 2 > _UNEXPLAINED**2 * np.average(y**2, weights=weights):
        raise ValueError("no blur of the HR picture explains the LR one, so the pair is not registered")
    core = ops.resized(ops.centre(ops.normalise(blur.kernel)), size)  # What lies further out is mostly noise.
    return ops.fitted(ops.centre(ops.normalise(core)), size), noise
