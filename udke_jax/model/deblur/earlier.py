"""The deblurring model as version 0.3 stored it. It knows no tone curve, and has no judge of its results."""

from __future__ import annotations

import jax
from flax import nnx
from jaxtyping import Array

from udke_jax.estimators import crops
from udke_jax.kernels import ops
from udke_jax.model.config import ModelConfig
from udke_jax.model.deblur import margins
from udke_jax.model.deblur.estimator import Estimator, NetK, Summary, widest_blur
from udke_jax.model.deblur.evidence import Evidence, gather
from udke_jax.model.deblur.image_steps import Carry
from udke_jax.model.deblur.model import TRUST, Deblur
from udke_jax.model.deblur.pyramid import Pyramid
from udke_jax.model.interface import Estimate, Measurement
from udke_jax.model.layers import detached_in_training
from udke_jax.model.programs import Flattened
from udke_jax.model.unroll import Kernel, Observation, Weight
from udke_jax.operators.blur import Blur


class PlainEstimator(Estimator):
    def __init__(self, config: ModelConfig, rngs: nnx.Rngs) -> None:
        self.net_k = NetK(config.kernel_width, rngs)

    def evidence(
        self, observation: Observation, light: Array, variance: Weight, kernel: Kernel, gamma: Weight, level: Weight
    ) -> Evidence:
        counted = margins.inside(observation)[..., 0] & (light <= margins.WHITE)
        return jax.vmap(gather)(light, counted, variance, kernel, level)

    def next_gamma(self, gamma: Weight, evidence: Evidence, summary: Summary) -> Weight:
        return gamma


class Plain(Deblur):
    def add_networks(self, rngs: nnx.Rngs) -> None:
        self.net_k0 = PlainEstimator(self.config, rngs)

    def solve_x(self, observation: Observation, x: Carry, kernel: Kernel, alpha: Weight) -> Carry:
        weights = margins.weights(observation, detached_in_training(x.image), kernel) * ~margins.clipped(observation)
        solved = Blur(kernel, 1, weights=weights).solve_x(observation.y, x.image, alpha, floor_alpha=True)
        return x._replace(image=solved)

    def best_estimate(self, measured: Measurement, size: int | None) -> Estimate:
        (found,) = Pyramid(Flattened(self), measured).estimate(size or widest_blur(self.config, measured.y.shape))
        if found.usable:
            return self.under(ops.resized(found.kernel, size or len(found.kernel)), TRUST)
        return self.unchanged(size, crops.is_wide(measured.y))

    def checked(self, measured: Measurement, given: Estimate) -> Estimate:
        return given
