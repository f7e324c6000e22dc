"""Algorithm 1 at scale 1, for kernels of any size. docs/deblurring.md explains it.

The stages improve a kernel that is roughly right, so `inference.pyramid` runs them from coarse to fine.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax import lax

from udke_jax.degradation.blur import degrade
from udke_jax.degradation.space_to_depth import to_depth, to_space
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.kernel_net import NetK, spread
from udke_jax.model.interface import Hints, Model
from udke_jax.model.layers.basic import HypaNet, local_mean
from udke_jax.model.layers.conv import Conv
from udke_jax.model.unroll import Hypers
from udke_jax.solvers.image import solve_x
from udke_jax.solvers.kernel import solve_k

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Observation, Weight

    Plane = Float[Array, "batch h w 1"]
    Slopes = Float[Array, "batch h w 2"]

WHITE = 0.985  # A brighter sample may have been clipped.
_CONTRAST = 0.025  # A photo's typical local contrast.


class Carry(NamedTuple):
    image: Image
    memory: Float[Array, "batch half_h half_w width"]  # From Net_X's last features.


class Deblur(Model):
    """`seen.known` is the trust in the kernel: 0 while it is being estimated, and up to 1 for a measured one."""

    HINTS = Hints("deblur", centres_kernel=True, border=0, deblurs=True, trust=0.6)
    kernel_first = False

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        if config.scale != 1:
            raise ValueError(f"model.scale is {config.scale}, but the deblur variant keeps the size; set it to 1")
        c = self.config = config
        self.hypanet = HypaNet(c.stages, 3, c.hyper_width, 2, rngs)
        self.net_x = NetX(2, 7, c.widths, c.units, rngs, planes=20)  # At half size, on the space-to-depth picture.
        self.net_edges = Conv(c.widths[0], 16, rngs, bias=True)
        self.net_k = NetK(c.kernel_width, rngs)

    def hypers(self, seen: Observation) -> Hypers:
        """Both betas are the stage, from -1 to 1."""
        stage = jnp.zeros_like(seen.noise) + np.linspace(-1, 1, self.config.stages, dtype=np.float32)[:, None]
        of_k, of_x = 3 * self.hypanet(_conditions(seen)[:, :3])
        variance = 0.6 + seen.noise**2 + 30 * seen.compression + 12 * (1 - seen.known) ** 2
        return Hypers(0.15 * jnp.exp(of_k), stage, variance / 500 * jnp.exp(stage + of_x), stage)

    def first_image(self, seen: Observation) -> Carry:
        batch, h, w, _ = seen.y.shape
        return Carry(margins.bridged(seen), jnp.zeros((batch, -(-h // 2), -(-w // 2), self.config.widths[0])))

    def first_kernel(self, seen: Observation) -> Kernel:
        """A spot, from which the stages can reach a blur of a few pixels."""
        side = min(self.config.kernel_size, (min(seen.y.shape[1:3]) - 1) | 1)
        return jnp.broadcast_to(spot(side), (len(seen.y), side, side))

    def solve_x(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        """Samples that are missing or clipped get their predicted values, so that one exact solve serves."""
        kernel = lax.stop_gradient(kernel)  # Each kernel step learns from its own result, which is far steadier.
        predicted = degrade(x.image, kernel, 1)
        y = jnp.where(seen.y > WHITE, jnp.maximum(seen.y, predicted), seen.y)
        return x._replace(image=solve_x(jnp.where(margins.inside(seen), y, predicted), x.image, kernel, alpha, 1))

    def refine_x(self, seen: Observation, solved: Carry, previous: Carry, kernel: Kernel, beta: Weight) -> Carry:
        """Net_X's input and output follow the local contrast."""
        new, old, y = (_halved(v) for v in (solved.image, previous.image, margins.bridged(seen)))
        base = local_mean(new.reshape(*new.shape[:3], 4, 3).mean(3))
        detail = new - jnp.tile(base, 4)
        energy = local_mean(local_mean((detail**2).mean(-1, keepdims=True))) / _CONTRAST**2
        log_contrast = 0.35 * jnp.log(energy + 0.01)
        unit = _CONTRAST * jnp.exp(log_contrast)
        removed = (new - y).reshape(*new.shape[:3], 4, 3).mean(4)
        clipped, outside = (
            _halved(mask.astype(jnp.float32)).mean(-1, keepdims=True)
            for mask in (seen.y > WHITE, ~margins.inside(seen))
        )
        planes = [detail / (2 * unit), (new - old) / unit, removed / (2 * unit), log_contrast]
        planes += [2 * clipped * (1 - outside), 2 * outside, 2 * base.mean(-1, keepdims=True) - 1]
        told = jnp.concatenate([_conditions(seen), beta[:, None], spread(lax.stop_gradient(kernel))], -1)
        ops = Floats(bounded=True)
        update, memory = unet_forward(
            ops, self.net_x.layers(told), ops.limit(jnp.concatenate(planes, -1), TRUNK), solved.memory
        )
        update *= 0.6 * unit * energy / (energy + 1e-5)  # On perfectly flat ground, the biases must not tint.
        return Carry(solved.image + _doubled(update, seen.y), memory)

    def solve_k(self, seen: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Kernel:
        """On slopes. Net_X's features pick and sharpen the edges that tell the kernel, and explain the rest away."""
        counted = margins.inside(seen) & (seen.y <= WHITE).all(-1, keepdims=True)
        weights = jnp.concatenate([counted & jnp.roll(counted, -1, axis) for axis in (1, 2)], -1).astype(jnp.float32)
        slopes, maps = _slopes(x.image), _doubled(self.net_edges(x.memory), seen.y)
        typical = jnp.sqrt(_mean(weights * slopes**2) / (_mean(weights) + 1e-6) + 1e-6)
        slopes /= typical
        strength = (slopes**2).mean(-1, keepdims=True)
        picked = jax.nn.sigmoid(2 * maps[..., :1] + jnp.log(strength + 0.01) - 1)
        edges = 1.5 * picked * (slopes + jnp.sqrt(strength + 0.3) * maps[..., 1:3])
        rest = jax.nn.sigmoid(2 * maps[..., 3:]) * (1 - picked) * slopes
        kernel = lax.stop_gradient(kernel)
        y = _slopes(seen.y) / typical - degrade(rest, kernel, 1)
        alpha *= (weights * edges**2).sum((1, 2, 3)) + 10
        if seen.pooled:
            return solve_k(y, edges, kernel, alpha, 1, weights=weights)
        return solve_k(jnp.where(weights > 0, y, degrade(edges, kernel, 1)), edges, kernel, alpha, 1, weights=1)

    def refine_k(self, seen: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        return jnp.where(seen.known[:, None, None] > 0, previous, self.net_k(solved, previous, beta))

    def visible(self, seen: Observation, x: Carry) -> Image:
        return x.image


def spot(size: int) -> Float[np.ndarray, "k k"]:
    line = np.exp(-((np.arange(size, dtype=np.float32) - size // 2) ** 2))
    return np.asarray(np.outer(line, line) / line.sum() ** 2)


def _conditions(seen: Observation) -> Float[Array, "batch 4"]:
    estimating = (seen.known == 0).astype(jnp.float32)
    return jnp.stack(
        [jnp.log(seen.noise + 0.5) - 0.7, 2 * seen.known - 1, 2 * estimating - 1, 4 * seen.compression], -1
    )


def _halved(v: Float[Array, "batch h w c"]) -> Float[Array, "batch half_h half_w depth"]:
    return Floats(bounded=False).to_depth(v) if v.shape[1] % 2 or v.shape[2] % 2 else to_depth(v, 2)


def _doubled(v: Float[Array, "batch half_h half_w depth"], like: Image) -> Float[Array, "batch h w c"]:
    return to_space(v, 2)[:, : like.shape[1], : like.shape[2]]


def _slopes(image: Image) -> Slopes:
    grey: Plane = image.mean(-1, keepdims=True)
    return jnp.concatenate([jnp.roll(grey, -1, axis) - grey for axis in (1, 2)], -1)


def _mean(v: Slopes) -> Float[Array, "batch 1 1 1"]:
    return v.mean((1, 2, 3), keepdims=True)
