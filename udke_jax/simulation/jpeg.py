"""Baseline JPEG's loss, without the entropy coding, for use inside a jitted step."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from udke_jax.degradation.xla import HIGHEST
from udke_jax.estimators.jpeg import DCT, LUMA_STEPS, YCBCR

# The example quantisation table for colour of ITU-T T.81, annex K, which most encoders scale.
CHROMA_STEPS = np.full((8, 8), 99, np.float32)
CHROMA_STEPS[:4, :4] = [[17, 18, 24, 47], [18, 21, 26, 66], [24, 26, 56, 99], [47, 66, 99, 99]]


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
