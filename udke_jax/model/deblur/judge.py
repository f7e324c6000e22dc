"""The check of a deblurred picture: a small network that measures its errors, and those of the input, without a truth.

A wrong kernel or tone curve leaves ripples, doubled edges and a residual that is not white. It reads all of these.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation import tone
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.deblur import margins
from udke_jax.model.layers import local_mean
from udke_jax.model.unroll import Image, Kernel, Observation
from udke_jax.operators.blur import Blur

Map = Float[Array, "batch half_h half_w"]
FLOOR = 2e-5  # A squared error of about one grey level, below which nothing is told apart.
_OPS = Floats(bounded=True)


class Errors(NamedTuple):
    """Squared errors of the grey picture, in blocks of 2x2 pixels."""

    before: Map
    after: Map

    def gain(self, counted: Any) -> Float[Array, " batch"]:
        """In decibels, over the blocks that count."""
        before, after = ((errors * counted).sum((1, 2)) for errors in self)
        return 10 * jnp.log10(before / after)


class Judge(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.net = NetX(2, 4, (24, 40, 56), 1, rngs, planes=20)

    def __call__(self, observation: Observation, result: Image, kernel: Kernel) -> Errors:
        gamma = observation.exponent
        explained = tone.to_levels(Blur(kernel, 1)(tone.to_light(result, gamma)), gamma).clip(0, 1)
        y = margins.bridged(observation)
        result = result.clip(0, 1)
        inside = margins.inside(observation)
        blurred, change, residual = (
            blocks(v.mean(-1, keepdims=True)) for v in (y, result - y, (explained - y) * inside)
        )
        level = local_mean(blurred.mean(-1, keepdims=True))
        colour = blocks(result)
        detail = colour - jnp.tile(local_mean(colour.reshape(*colour.shape[:3], 4, 3).mean(3)), 4)
        energy = ((blurred - level) ** 2 + 0.3 * change**2).mean(-1, keepdims=True)
        energy = local_mean(local_mean(energy, 2), 2) + FLOOR
        unit = jnp.sqrt(energy)
        planes = [detail / unit, (blurred - level) / unit, change / unit, residual / unit, jnp.arcsinh(150 * residual)]
        masks = [blocks(mask).mean(-1, keepdims=True) for mask in (margins.clipped(observation), ~inside)]
        planes += [jnp.log(unit / 0.025), 2 * level - 1, *masks]
        conditions = [jnp.log(observation.noise + 0.5)[:, None] - 0.7, 4 * observation.compression[:, None]]
        layers = self.net.layers(jnp.concatenate([*conditions, margins.spread(kernel)], -1))
        out, _ = unet_forward(_OPS, layers, _OPS.limit(jnp.concatenate(planes, -1), TRUNK), None)
        before = out[..., 0] + out[..., 2]
        after = before + out[..., 1]
        return Errors(FLOOR + energy[..., 0] * jnp.exp(before), FLOOR + energy[..., 0] * jnp.exp(after))


def blocks(picture: Array) -> Float[Array, "batch half_h half_w depth"]:
    return _OPS.to_depth(picture.astype(jnp.promote_types(picture.dtype, jnp.float32)))
