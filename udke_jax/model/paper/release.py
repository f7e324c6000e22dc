"""The parts of the authors' released model, where they differ from the paper's."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax

from udke_jax.degradation.checks import as_scale
from udke_jax.degradation.xla import HIGHEST, in_turn_on_cpu
from udke_jax.model.interface import Model
from udke_jax.model.layers.basic import with_channel
from udke_jax.model.paper.model import Paper
from udke_jax.model.unroll import Hypers, Observation
from udke_jax.solvers.gram import normal_equations

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.unroll import Image, Kernel, Weight


class Release(Paper):
    kernel_first = False
    hypanet_inputs = 1

    def at_scale(self, scale: int | None) -> Model:
        """The authors' files do not record their scale, and no weight's shape depends on it."""
        if scale is None or scale == self.config.scale:
            return self
        model = nnx.clone(self)
        model.config = dataclasses.replace(self.config, scale=as_scale(scale))
        return model

    def hypers(self, seen: Observation) -> Hypers:
        features = (seen.noise[:, None] / 255 - 0.098) / 0.0566
        alpha_k, beta_k, alpha_x, beta_x = jax.nn.softplus(self.hypanet(features)) + 1e-6
        return Hypers(alpha_k, beta_k**-0.5, alpha_x, beta_x**-0.5)

    def first_kernel(self, seen: Observation) -> Kernel:
        return jnp.zeros_like(super().first_kernel(seen))

    def solve_k(self, seen: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Kernel:
        gram, rhs = normal_equations(seen.y, x, kernel.shape[-1], self.config.scale, boundary="valid")
        solved = _truncated_solve(gram, rhs, kernel.reshape(rhs.shape), alpha).reshape(kernel.shape)
        total = solved.sum((1, 2), keepdims=True)
        return solved / jnp.where(total == 0, 1, total)

    def refine_k(self, seen: Observation, solved: Kernel, previous: Kernel, beta: Weight) -> Kernel:
        padded = jnp.pad(solved, ((0, 0), (0, 1), (0, 1)), "wrap")
        return jax.nn.relu(padded + self.net_k(with_channel(padded[..., None], beta), relu_between=True))[:, :-1, :-1]


@partial(jnp.vectorize, signature="(n,n),(n),(n),()->(n)")
def _truncated_solve(
    gram: Float[Array, "n n"], rhs: Float[Array, " n"], kernel: Float[Array, " n"], alpha: Float[Array, ""]
) -> Float[Array, " n"]:
    """The release's pseudo-inverse. Its weights were trained with this cut-off, so an exact solve would be wrong."""
    dot = partial(jnp.matmul, precision=HIGHEST)
    matrix = gram + alpha * jnp.eye(len(gram), dtype=gram.dtype)
    # The derivative of eigh is infinite at repeated eigenvalues, so the kept subspace is held fixed.
    values, vectors = in_turn_on_cpu(lambda m: jnp.linalg.eigh(m))(lax.stop_gradient(matrix))
    inverse = jnp.where(values > len(gram) * 2.0**-23 * values[-1], 1 / values, 0)
    return lax.custom_linear_solve(
        lambda v: dot(matrix, v),
        rhs + alpha * kernel,
        lambda _, v: dot(vectors, inverse * dot(v, vectors)),
        symmetric=True,
    )
