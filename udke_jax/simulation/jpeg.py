"""Baseline JPEG's loss, without the entropy coding, for use inside a jitted step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.degradation.xla import HIGHEST

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Float


# The example quantisation tables of ITU-T T.81, annex K, which most encoders scale.
LUMA_STEPS = np.array(
    [
        [16, 11, 10, 16, 24, 40, 51, 61],
        [12, 12, 14, 19, 26, 58, 60, 55],
        [14, 13, 16, 24, 40, 57, 69, 56],
        [14, 17, 22, 29, 51, 87, 80, 62],
        [18, 22, 37, 56, 68, 109, 103, 77],
        [24, 35, 55, 64, 81, 104, 113, 92],
        [49, 64, 78, 87, 103, 121, 120, 101],
        [72, 92, 95, 98, 112, 100, 103, 99],
    ],
    np.float32,
)
CHROMA_STEPS = np.full((8, 8), 99, np.float32)
CHROMA_STEPS[:4, :4] = [[17, 18, 24, 47], [18, 21, 26, 66], [24, 26, 56, 99], [47, 66, 99, 99]]
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]], np.float32)
DCT = (np.cos(np.outer(np.arange(8), np.arange(8) + 0.5) * np.pi / 8) / 2).astype(np.float32)
DCT[0] /= np.sqrt(2)


def compress(
    image: Float[Array, "h w 3"], compression: Float[Array, ""], subsample: Bool[Array, ""], slope: float | Array = 1
) -> Float[Array, "h w 3"]:
    """`compression` multiplies the tables: 0.2 is quality 90, 0.6 is quality 70 and 1 is quality 50.

    A `slope` under 1 flattens the tables, as many cameras' own are flatter.
    """
    luma_steps, chroma_steps = (compression * t * (t / 13) ** (slope - 1) for t in (LUMA_STEPS, CHROMA_STEPS))
    h, w, _ = image.shape
    padded = jnp.pad(image, ((0, -h % 16), (0, -w % 16), (0, 0)), "edge")
    planes = jnp.einsum("hwc,dc->dhw", 255 * padded - 128, YCBCR, precision=HIGHEST)
    luma, chroma = planes[:1], planes[1:]
    small = chroma.reshape(2, chroma.shape[1] // 2, 2, -1, 2).mean((2, 4))
    coarse = jax.image.resize(_quantise(small, chroma_steps), chroma.shape, "linear")
    chroma = jnp.where(subsample, coarse, _quantise(chroma, chroma_steps))
    planes = jnp.round(jnp.concatenate([_quantise(luma, luma_steps), chroma]))
    return (jnp.einsum("dhw,cd->hwc", planes, np.linalg.inv(YCBCR), precision=HIGHEST)[:h, :w] + 128) / 255


def _quantise(planes: Float[Array, "c h w"], steps: Float[Array, "8 8"]) -> Float[Array, "c h w"]:
    steps = jnp.clip(jnp.round(steps), 1, 255)
    blocks = planes.reshape(len(planes), planes.shape[1] // 8, 8, -1, 8)
    coefficients = jnp.einsum("cyixj,ui,vj->cyxuv", blocks, DCT, DCT, precision=HIGHEST)
    rounded = jnp.round(coefficients / steps) * steps
    return jnp.einsum("cyxuv,ui,vj->cyixj", rounded, DCT, DCT, precision=HIGHEST).reshape(planes.shape)
