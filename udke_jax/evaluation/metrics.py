"""The scores. Every PSNR has peak 1."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import signal
from skimage.metrics import structural_similarity

from udke_jax.kernels.ops import resized

if TYPE_CHECKING:
    from jaxtyping import Float

    from udke_jax.evaluation.cases import Picture
    from udke_jax.evaluation.protocols import Protocol
    from udke_jax.kernels.ops import Kernel


CEILING = 100.0  # dB, for an exact match: JSON has no infinity, and a mean would not survive one.


def psnr(estimate: Float[np.ndarray, "*shape"], truth: Float[np.ndarray, "*shape"]) -> float:
    return float(-10 * np.log10(max(np.square(estimate - truth).mean(dtype=np.float64), 10 ** (-CEILING / 10))))


def luma(rgb: Picture) -> Float[np.ndarray, "h w"]:
    """The Y of MATLAB's rgb2ycbcr, from 16/255 to 235/255."""
    return (np.broadcast_to(rgb, (*rgb.shape[:2], 3)) @ np.array([65.481, 128.553, 24.966], np.float32) + 16) / 255


def ssim(estimate: Float[np.ndarray, "h w *c"], truth: Float[np.ndarray, "h w *c"], window: str) -> float:
    gaussian = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False} if window == "gaussian" else {}
    axis = -1 if truth.ndim == 3 else None
    return float(structural_similarity(estimate, truth, data_range=1, channel_axis=axis, **gaussian))


def image_scores(
    estimate: Picture, truth: Picture, protocol: Protocol, scale: int, with_ssim: bool = True, crop: int | None = None
) -> dict[str, float]:
    """`crop` pixels on each side are left out; by default, the protocol's."""
    crop = protocol.crop * scale if crop is None else crop
    height, width = truth.shape[:2]
    if min(height, width) - 2 * crop < (1 if not with_ssim else 11 if protocol.ssim_window == "gaussian" else 7):
        raise ValueError(f"{width}x{height}, less a border of {crop}, is too small to score")
    estimate, truth = (image[crop : height - crop, crop : width - crop] for image in (estimate, truth))
    estimate, truth = np.broadcast_arrays(estimate.clip(0, 1), truth)  # Either may be grey.
    scores = {}
    for space, pair in {"rgb": (estimate, truth), "y": (luma(estimate), luma(truth))}.items():
        scores[f"psnr_{space}"] = psnr(*pair)
        if with_ssim:
            scores[f"ssim_{space}"] = ssim(*pair, protocol.ssim_window)
    return scores


def kernel_scores(estimate: Kernel, truth: Kernel | None, protocol: Protocol) -> dict[str, float]:
    """PSNR over the true kernel's support. Most taps are near 0, so it rises with that support."""
    if truth is None or protocol.kernel_psnr == "none":
        return {}
    estimate = resized(estimate, len(truth))
    if protocol.kernel_psnr == "8-bit":
        estimate, truth = (np.rint(255 * kernel.clip(0, 1)) / 255 for kernel in (estimate, truth))
    return {"kernel_psnr": psnr(estimate, truth), "kernel_support": len(truth)}


def redegraded_psnr(image: Picture, kernel: Kernel, low: Picture, scale: int) -> dict[str, float]:
    """How well the result, on the corner grid, explains the input: over the LR pixels whose window is inside."""
    radius = len(kernel) // 2
    skip = -(-radius // scale)
    if min(low.shape[:2]) <= 2 * skip:
        return {}
    start = skip * scale - radius
    blurred = signal.fftconvolve(image, kernel[::-1, ::-1, None].astype(np.float32), "valid", axes=(0, 1))
    inner = low[skip : len(low) - skip, skip : low.shape[1] - skip]
    return {"lr_psnr": psnr(blurred[start::scale, start::scale][: len(inner), : inner.shape[1]], inner)}
