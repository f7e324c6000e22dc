"""The parts of the model that the paper describes, with nothing added. `scaled.py` makes them trainable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from udke_jax.degradation.resample import bicubic
from udke_jax.model.interface import Model
from udke_jax.model.layers.basic import HypaNet, with_channel
from udke_jax.model.paper.networks import KernelNet, UNet
from udke_jax.model.unroll import Hypers, Observation
from udke_jax.solvers.image import solve_x
from udke_jax.solvers.kernel import solve_k

if TYPE_CHECKING:
    from flax import nnx

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Weight


class Paper(Model):
    hypanet_inputs = 2

    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.config = config
        self.hypanet = HypaNet(config.stages, self.hypanet_inputs, config.hyper_width, 4, rngs)
        self.net_k = self.make_net_k(rngs)
        self.net_x = self.make_net_x(rngs)

    def make_net_k(self, rngs: nnx.Rngs) -> Any:
        """A module from Solve_K's kernel and beta, `(batch, k, k, 2)`, to a kernel `(batch, k, k)`."""
        return KernelNet(self.config.kernel_width, rngs)

    def make_net_x(self, rngs: nnx.Rngs) -> Any:
        """A module from Solve_X's image and beta, `(batch, height, width, 4)`, to `(batch, height, width, 3)`."""
        return UNet(self.config.widths, self.config.units, self.config.dtype, rngs)

    def hypers(self, seen: Observation) -> Hypers:
        features = jnp.stack([jnp.full_like(seen.noise, self.config.scale), seen.noise / 7.65], -1)
        return Hypers(*(jax.nn.softplus(self.hypanet(features)) + 1e-6))

    def first_image(self, seen: Observation) -> Image:
        return bicubic(seen.y, self.config.scale, (self.config.scale - 1) / 2, a=-0.75)

    def first_kernel(self, seen: Observation) -> Kernel:
        size = self.config.kernel_size
        return jnp.full((len(seen.y), size, size), 1 / size**2, jnp.float32)

    def solve_k(self, seen: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Kernel:
        return solve_k(seen.y, x, kernel, alpha, self.config.scale)

    def refine_k(self, seen: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        return jax.nn.relu(self.net_k(with_channel(solved[..., None], beta)))

    def solve_x(self, seen: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Image:
        return solve_x(seen.y, x, kernel, alpha, self.config.scale)

    def refine_x(self, seen: Observation, solved: Image, previous: Image, kernel: Kernel, beta: Weight) -> Image:
        return self.net_x(with_channel(solved, beta))
