"""The parts of the paper's model: `Paper` as it is printed, and `PaperModel` scaled so that it trains.

Without the scaling Net_K's output is about 1/121 a tap, so that a few steps of Adam push every tap below its ReLU for
good, and alpha_k is lost in the rounding of a Gram matrix that is summed over all pixels.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.periodic import periodic_part
from udke_jax.estimators import crops
from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Model, Picture
from udke_jax.model.layers import HypaNet, local_mean, training, with_channel
from udke_jax.model.paper.networks import KernelNet, UNet
from udke_jax.model.tiles import TILE
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight
from udke_jax.resampling import bicubic
from udke_jax.solvers.image import solve_x
from udke_jax.solvers.kernel import solve_k

DETAIL = 0.05  # A photo's typical local contrast.


Prior = Callable[[Array, Weight], Array]  # From a batch of images or kernels, and beta, to better ones.
_periodic_part = jax.jit(periodic_part)


class GivenPrior(nnx.Module):
    """A prior that was passed in, which may be a module or a plain function."""

    WRAPS_USER_CODE = True

    def __init__(self, prior: Prior) -> None:
        self.prior = prior


class Paper(Model):
    hypanet_inputs = 2

    def __init__(
        self, config: ModelConfig, rngs: nnx.Rngs, net_x: Prior | None = None, net_k: Prior | None = None
    ) -> None:
        self.config = config
        self.hypanet = HypaNet(config.stages, self.hypanet_inputs, config.hyper_width, 4, rngs)
        self.net_k = self.make_net_k(rngs) if net_k is None else GivenPrior(net_k)
        self.net_x = self.make_net_x(rngs) if net_x is None else GivenPrior(net_x)

    def make_net_k(self, rngs: nnx.Rngs) -> Any:
        """A module from Solve_K's kernel and beta, `(batch, k, k, 2)`, to a kernel `(batch, k, k)`."""
        return KernelNet(self.config.kernel_width, rngs)

    def make_net_x(self, rngs: nnx.Rngs) -> Any:
        """A module from Solve_X's image and beta, `(batch, height, width, 4)`, to `(batch, height, width, 3)`."""
        return UNet(self.config.widths, self.config.units, self.config.dtype, rngs)

    def hypers(self, observation: Observation) -> Hypers:
        features = jnp.stack([jnp.full_like(observation.noise, self.config.scale), observation.noise / 7.65], -1)
        return Hypers(*(jax.nn.softplus(self.hypanet(features)) + 1e-6))

    def first_image(self, observation: Observation) -> Image:
        return bicubic(observation.y, self.config.scale, (self.config.scale - 1) / 2, a=-0.75)

    def first_kernel(self, observation: Observation) -> Kernel:
        size = self.config.kernel_size
        return jnp.full((observation.y.shape[0], size, size), 1 / size**2, observation.y.dtype)

    def solve_k(self, observation: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Kernel:
        return solve_k(observation.y, x, kernel, alpha, self.config.scale, floor_alpha=True)

    def refine_k(self, observation: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        if isinstance(self.net_k, GivenPrior):
            return self.net_k.prior(solved, beta)
        return self.apply_net_k(solved, beta)

    def apply_net_k(self, solved: Kernel, beta: Weight) -> Kernel:
        return jax.nn.relu(self.net_k(with_channel(solved[..., None], beta)))

    def solve_x(self, observation: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Image:
        return solve_x(observation.y, x, kernel, alpha, self.config.scale, floor_alpha=True)

    def refine_x(self, observation: Observation, solved: Image, previous: Image, kernel: Kernel, beta: Weight) -> Image:
        if isinstance(self.net_x, GivenPrior):
            return self.net_x.prior(solved, beta)
        return self.apply_net_x(solved, beta)

    def apply_net_x(self, solved: Image, beta: Weight) -> Image:
        return self.net_x(with_channel(solved, beta))


class PaperModel(Paper):
    """The paper's model: `PaperModel(config, rngs, net_x=None, net_k=None)`.

    Its own Net_X is given the image's detail and predicts a correction, and its own Net_K's output is clipped at 0 and
    normalised. A prior that is passed in takes the place of either: `net_x(images, beta)` returns better images
    `(batch, H, W, 3)`, and `net_k(kernels, beta)` better kernels `(batch, k, k)`. Beta is `(batch,)`. A prior is a
    Flax module or a plain function. To keep the scaling around another network, subclass this with a `variant`, and
    override `make_net_x` or `make_net_k`.
    """

    def make_net_x(self, rngs: nnx.Rngs) -> Any:
        return UNet(self.config.widths, self.config.units, self.config.dtype, rngs, gain=0.03)

    def hypers(self, observation: Observation) -> Hypers:
        alpha_k, beta_k, alpha_x, beta_x = (value / np.float32(np.log(2)) for value in super().hypers(observation))
        # The Gram matrix grows with the picture's size and contrast, as this sum does.
        down, across = (observation.y - jnp.roll(observation.y, 1, axis) for axis in (1, 2))
        energy = (down**2 + across**2 + 1e-4).sum((1, 2, 3))
        wiener = (1 + observation.noise**2) / (150 * self.config.scale**2)
        # The first stage starts from an interpolation and the others from Net_X's work, so the priors are conditioning.
        later = (np.arange(self.config.stages) > 0)[:, None].astype(np.float32)
        return Hypers(
            0.5 * energy * alpha_k,
            beta_k + later - 1.5,
            wiener * alpha_x,
            beta_x + later + jnp.log1p(observation.noise) / 2 - 2,
        )

    def first_image(self, observation: Observation) -> Image:
        """On the degradation's own grid and wrapping as it does, so that Solve_K finds no shift to explain."""
        return bicubic(observation.y, self.config.scale, mode="wrap")

    def apply_net_k(self, solved: Kernel, beta: Weight) -> Kernel:
        taps = self.net_k(with_channel(self.config.kernel_size**2 / 4 * solved[..., None], beta))
        kernel = relu_that_revives(taps) if training.value else jax.nn.relu(taps)
        return kernel / jnp.maximum(kernel.sum((1, 2), keepdims=True), 1)

    def apply_net_x(self, solved: Image, beta: Weight) -> Image:
        detail = solved - local_mean(solved, 2, "wrap")
        return solved + DETAIL * self.net_x(with_channel(detail / DETAIL, beta))

    def kernel_crops(self, y: Picture) -> Float[np.ndarray, "1 rows columns c"]:
        # One crop without the jump where its edges meet, which would pass for a sharp edge. Mirroring flips the blur.
        if min(y.shape[:2]) > TILE:
            return np.asarray(_periodic_part(crops.most_detailed(y, 1, TILE)))
        sides = [min(n // 16 * 16 or n, TILE) for n in y.shape[:2]]
        rows, columns = (slice((n - m) // 2, (n + m) // 2) for n, m in zip(y.shape, sides, strict=False))
        middle = y[rows, columns]
        return np.asarray(_periodic_part(middle[None]))


class WithoutSolveK(PaperModel):
    """For an ablation. Net_K is given the last kernel in place of Solve_K's, so only Net_X can adapt to a picture."""

    def solve_k(self, observation: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Kernel:
        return kernel


@jax.custom_vjp
def relu_that_revives(taps: Kernel) -> Kernel:
    """A ReLU whose gradient also reaches a negative tap, if it would raise that tap."""
    return jnp.maximum(taps, 0)


relu_that_revives.defvjp(
    lambda taps: (jnp.maximum(taps, 0), taps), lambda taps, grad: (jnp.where((taps > 0) | (grad < 0), grad, 0),)
)
