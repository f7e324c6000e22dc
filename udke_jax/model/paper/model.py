"""The parts of the paper's model: `Paper` as it is printed, and `PaperModel` scaled so that it trains.

Without the scaling Net_K's output is about 1/121 a tap, so that a few steps of Adam push every tap below its ReLU for
good, and alpha_k is lost in the rounding of a Gram matrix that is summed over all pixels.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from udke_jax.model.interface import Hints, Model
from udke_jax.model.layers.basic import HypaNet, local_mean, with_channel
from udke_jax.model.paper.networks import KernelNet, UNet
from udke_jax.model.unroll import Hypers, Observation
from udke_jax.resampling.interpolation import bicubic
from udke_jax.solvers.image import solve_x
from udke_jax.solvers.kernel import solve_k

if TYPE_CHECKING:
    from flax import nnx

    from udke_jax.model.config import ModelConfig
    from udke_jax.model.unroll import Image, Kernel, Weight
DETAIL = 0.05  # A photo's typical local contrast.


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


class PaperModel(Paper):
    """The paper's model. To swap a prior, subclass it with a `variant` and override `make_net_x` or `make_net_k`.

    Net_X is given the image's detail and predicts a correction. Net_K's output is clipped at 0 and normalised.
    """

    HINTS = Hints(kernel_crops="periodic")

    def make_net_x(self, rngs: nnx.Rngs) -> Any:
        return UNet(self.config.widths, self.config.units, self.config.dtype, rngs, gain=0.03)

    def hypers(self, seen: Observation) -> Hypers:
        alpha_k, beta_k, alpha_x, beta_x = (value / np.float32(np.log(2)) for value in super().hypers(seen))
        # The Gram matrix grows with the picture's size and contrast, as this sum does.
        down, across = (seen.y - jnp.roll(seen.y, 1, axis) for axis in (1, 2))
        energy = (down**2 + across**2 + 1e-4).sum((1, 2, 3))
        wiener = (1 + seen.noise**2) / (150 * self.config.scale**2)
        # The first stage starts from an interpolation and the others from Net_X's work, so the priors are told.
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        return Hypers(
            0.5 * energy * alpha_k,
            beta_k + later - 1.5,
            wiener * alpha_x,
            beta_x + later + jnp.log1p(seen.noise) / 2 - 2,
        )

    def first_image(self, seen: Observation) -> Image:
        """On the degradation's own grid and wrapping as it does, so that Solve_K finds no shift to explain."""
        return bicubic(seen.y, self.config.scale, mode="wrap")

    def refine_k(self, seen: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        kernel = relu_that_revives(self.net_k(with_channel(self.config.kernel_size**2 / 4 * solved[..., None], beta)))
        return kernel / jnp.maximum(kernel.sum((1, 2), keepdims=True), 1)

    def refine_x(self, seen: Observation, solved: Image, previous: Image, kernel: Kernel, beta: Weight) -> Image:
        detail = solved - local_mean(solved, 2, "wrap")
        return solved + DETAIL * self.net_x(with_channel(detail / DETAIL, beta))


class WithoutSolveK(PaperModel):
    """For an ablation. Net_K is given the last kernel in place of Solve_K's, so only Net_X can adapt to a picture."""

    def solve_k(self, seen: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Kernel:
        return kernel


@jax.custom_vjp
def relu_that_revives(taps: Kernel) -> Kernel:
    """A ReLU whose gradient also reaches a negative tap, if it would raise that tap."""
    return jnp.maximum(taps, 0)


relu_that_revives.defvjp(
    lambda taps: (jnp.maximum(taps, 0), taps), lambda taps, grad: (jnp.where((taps > 0) | (grad < 0), grad, 0),)
)
