"""The scores. Every PSNR has peak 1."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from skimage.metrics import structural_similarity

from udke_jax.evaluation.cases import Picture
from udke_jax.evaluation.protocols import Protocol
from udke_jax.kernels.ops import Kernel, blurred, centre, resized

LEVIN_REACH = 5  # Pixels.
CEILING = 100.0  # dB, for an exact match: JSON has no infinity, and a mean would not survive one.


def psnr(estimate: Float[np.ndarray, "*shape"], truth: Float[np.ndarray, "*shape"]) -> float:
    error = np.square(estimate - truth).mean(dtype=np.float64)
    return float(-10 * np.log10(max(error, 10 ** (-CEILING / 10))))


def luma(rgb: Picture) -> Float[np.ndarray, "h w"]:
    """The Y of MATLAB's rgb2ycbcr, from 16/255 to 235/255."""
    return (np.broadcast_to(rgb, (*rgb.shape[:2], 3)) @ np.array([65.481, 128.553, 24.966], np.float32) + 16) / 255


def full_luma(rgb: Picture) -> Float[np.ndarray, "h w"]:
    """From 0 to 1, so that a grey picture is its own luma."""
    return np.broadcast_to(rgb, (*rgb.shape[:2], 3)) @ np.array([0.299, 0.587, 0.114])


def best_shifted(estimate: Picture, truth: Picture, crop: int) -> Picture:
    """Moved bilinearly by up to 5 pixels, in quarters, to where its luma is nearest to the truth's within the crop."""
    height, width = truth.shape[:2]
    reach = LEVIN_REACH
    wanted = full_luma(truth)[crop : height - crop, crop : width - crop]
    padded = np.pad(full_luma(estimate), reach + 1, "edge")[crop + 1 :, crop + 1 :]
    errors = {}
    for part in np.ndindex(4, 4):
        moved = ndimage.shift(padded, np.divide(part, -4), order=1, mode="nearest")
        for top, left in np.ndindex(*(2 * reach + (quarters == 0) for quarters in part)):
            difference = moved[top:, left:][: len(wanted), : wanted.shape[1]] - wanted
            errors[reach - top - part[0] / 4, reach - left - part[1] / 4] = np.einsum("ij,ij", difference, difference)
    return np.asarray(ndimage.shift(estimate, (*min(errors, key=errors.__getitem__), 0), order=1, mode="nearest"))


def ssim(estimate: Float[np.ndarray, "h w *c"], truth: Float[np.ndarray, "h w *c"], window: str) -> float:
    gaussian = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False} if window == "gaussian" else {}
    axis = -1 if truth.ndim == 3 else None
    return float(structural_similarity(estimate, truth, data_range=1, channel_axis=axis, **gaussian))


def comparable(estimate: Picture, truth: Picture, protocol: Protocol, crop: int) -> tuple[Picture, Picture]:
    """As they are scored: clipped, shifted if the protocol allows that, and without `crop` pixels on each side."""
    height, width = truth.shape[:2]
    if min(height, width) - 2 * crop < (11 if protocol.ssim_window == "gaussian" else 7):
        raise ValueError(f"{width}x{height}, less a border of {crop}, is too small to score")
    if protocol.best_shift:
        estimate = best_shifted(estimate.clip(0, 1), truth, crop)
    estimate, truth = (image[crop : height - crop, crop : width - crop] for image in (estimate, truth))
    estimate, truth = np.broadcast_arrays(estimate.clip(0, 1), truth)  # Either may be grey.
    return estimate, truth


def scores_of(estimate: Picture, truth: Picture, protocol: Protocol, with_ssim: bool = True) -> dict[str, float]:
    grey = full_luma if protocol.best_shift else luma
    scores = {}
    for space, pair in {"rgb": (estimate, truth), "y": (grey(estimate), grey(truth))}.items():
        scores[f"psnr_{space}"] = psnr(*pair)
        if with_ssim:
            scores[f"ssim_{space}"] = ssim(*pair, protocol.ssim_window)
    return scores


def kernel_scores(estimate: Kernel, truth: Kernel | None, protocol: Protocol) -> dict[str, float]:
    """PSNR over the true kernel's support. Most taps are near 0, so it rises with that support."""
    if truth is None or protocol.kernel_psnr == "none":
        return {}
    if protocol.best_shift:
        estimate = centre(estimate)
        truth = resized(centre(truth), len(truth))
    estimate = resized(estimate, len(truth))
    if protocol.kernel_psnr == "8-bit":
        estimate, truth = (np.rint(255 * kernel.clip(0, 1)) / 255 for kernel in (estimate, truth))
    return {"kernel_psnr": psnr(estimate, truth), "kernel_support": len(truth)}


def redegraded_psnr(image: Picture, kernel: Kernel, low: Picture, scale: int) -> dict[str, float]:
    """How well the result, on the corner grid, explains the input: over the LR pixels whose window is inside."""
    skip = -(-(len(kernel) // 2) // scale)
    if min(low.shape[:2]) <= 2 * skip:
        return {}
    inner = np.s_[skip : len(low) - skip, skip : low.shape[1] - skip]
    return {"lr_psnr": psnr(blurred(image, kernel)[::scale, ::scale][inner], low[inner])}
