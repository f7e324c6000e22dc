"""The kernel of a registered LR and HR pair, or the grid of several, by the constrained Solve_K."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from udke_jax.estimators.noise import estimate_noise
from udke_jax.evaluation.cases import Picture
from udke_jax.kernels import ops
from udke_jax.operators.blur import Blur
from udke_jax.operators.varying import VaryingBlur
from udke_jax.reporting.figures import detailed_crop, scaled
from udke_jax.resampling import shift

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
    detail = 255 * np.diff(truth[::scale, ::scale], axis=1).std()
    if counted[..., 0].sum() < 2 * wide**2 or detail < max(1, noise / 2):
        raise ValueError("it has too little detail to tell its blur")

    def on_canvas(picture: np.ndarray, side: int) -> Picture:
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


def solve_grid(
    named: Mapping[str, tuple[Picture, Picture]], scale: int, offset: float, size: int, cells: tuple[int, int]
) -> Float[np.ndarray, "rows columns k k"]:
    """One grid for all of these truths and LR pictures, in which LR pixel i lies at `scale * i + offset`.

    Vignetting and exposure are taken out first. A cell with little detail takes after its neighbours.
    """
    pairs = named.values()
    shapes = {low.shape[:2] for _, low in pairs}
    if len(shapes) > 1:
        raise ValueError("a grid is of one camera's whole frame, but the pairs differ in size")
    if min(np.divide(min(shapes), cells)) * scale < 2 * size:
        raise ValueError(f"cells of a {cells[0]}x{cells[1]} grid are too small here for kernels of {size}; take fewer")
    x, y = (np.dstack([picture.mean(-1) for picture in side]).astype(np.float32) for side in zip(*pairs, strict=True))
    x = shift(x, (-offset, -offset))
    weights = np.dstack([((low > 0.004) & (low < 0.996)).all(-1) for _, low in pairs])
    sharp, soft = (ndimage.gaussian_filter(v, 2 * size / scale, axes=(0, 1)) + 0.01 for v in (x[::scale, ::scale], y))
    y = (y + 0.01) * sharp / soft - 0.01
    mean = x.mean((0, 1))
    noise = np.mean([estimate_noise(low) for _, low in pairs])
    alpha = ((noise + 1) / 255 / (0.04 / scale**2)) ** 2
    blur = VaryingBlur(np.zeros((*cells, size, size), np.float32), scale, "valid", weights)
    blur = blur.solve_k(y - mean, x - mean, alpha, "simplex", smoothness=4 * alpha, floor_alpha=True)
    inner = np.s_[size // scale : -size // scale, size // scale : -size // scale]
    residual = y - mean - blur(x - mean)
    misfits = (weights * residual**2)[inner].mean((0, 1))
    contrasts = (weights * (y - mean) ** 2)[inner].mean((0, 1))
    for name, misfit, contrast in zip(named, misfits, contrasts, strict=True):
        if misfit - (noise / 255) ** 2 >= _UNEXPLAINED**2 * contrast:
            raise ValueError(f"{name}: the grid does not explain its LR picture; register the pair, or leave it out")
    return np.asarray(blur.kernel)
