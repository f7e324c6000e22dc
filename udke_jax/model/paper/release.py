"""The parts of the authors' released model, where they differ from the paper's."""

from __future__ import annotations

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.checks import as_scale
from udke_jax.degradation.xla import HIGHEST, in_turn_on_cpu, standard_promotion
from udke_jax.model.interface import Model
from udke_jax.model.layers import with_channel
from udke_jax.model.paper.model import Paper
from udke_jax.model.unroll import Hypers, Image, Kernel, Observation, Weight
from udke_jax.solvers.gram import normal_equations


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

    def hypers(self, observation: Observation) -> Hypers:
        features = (observation.noise[:, None] / 255 - 0.098) / 0.0566
        alpha_k, beta_k, alpha_x, beta_x = jax.nn.softplus(self.hypanet(features)) + 1e-6
        return Hypers(alpha_k, beta_k**-0.5, alpha_x, beta_x**-0.5)

    def first_kernel(self, observation: Observation) -> Kernel:
        return jnp.zeros_like(super().first_kernel(observation))

    def solve_k(self, observation: Observation, x: Image, kernel: Kernel, alpha: Weight) -> Kernel:
        gram, rhs = normal_equations(observation.y, x, kernel.shape[-1], self.config.scale, boundary="valid")
        solved = _truncated_solve(gram, rhs, kernel.reshape(rhs.shape), alpha).reshape(kernel.shape)
        total = solved.sum((1, 2), keepdims=True)
        return solved / jnp.where(total == 0, 1, total)

    def apply_net_k(self, solved: Kernel, beta: Weight) -> Kernel:
        padded = jnp.pad(solved, ((0, 0), (0, 1), (0, 1)), "wrap")
        return jax.nn.relu(padded + self.net_k(with_channel(padded[..., None], beta), relu_between=True))[:, :-1, :-1]


@partial(jnp.vectorize, signature="(n,n),(n),(n),()->(n)")
def _truncated_solve(
    gram: Float[Array, "n n"], rhs: Float[Array, " n"], kernel: Float[Array, " n"], alpha: Float[Array, ""]
) -> Float[Array, " n"]:
    """The release's pseudo-inverse. Its weights were trained with this cut-off, so an exact solve would be wrong."""
    return _apply_truncated_inverse(gram + alpha * jnp.eye(len(gram), dtype=gram.dtype), rhs + alpha * kernel)


def _spectrum(matrix: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    """The eigenvalues, their reciprocals or 0 below the cut-off, and the eigenvectors."""
    values, vectors = in_turn_on_cpu(lambda m: jnp.linalg.eigh(m))(matrix)
    kept = values > len(matrix) * 2.0**-23 * values[-1]
    return values, jnp.where(kept, 1 / jnp.where(kept, values, 1), 0), vectors


_dot = partial(jnp.matmul, precision=HIGHEST)


@jax.custom_jvp
def _apply_truncated_inverse(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    _, inverse, vectors = _spectrum(matrix)
    return _dot(vectors, inverse * _dot(rhs, vectors))


@_apply_truncated_inverse.defjvp
@standard_promotion()
def _truncated_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By divided differences of the reciprocals (Daleckii and Krein), which stay finite at repeated eigenvalues."""
    values, inverse, vectors = _spectrum(primals[0])
    across_cut = (inverse[:, None] == 0) != (inverse == 0)
    gaps = jnp.where(across_cut, values[:, None] - values, 1)
    slopes = jnp.where(across_cut, (inverse[:, None] - inverse) / gaps, -inverse[:, None] * inverse)
    rhs = _dot(primals[1], vectors)
    of_matrix = _dot(slopes * _dot(vectors.T, _dot(tangents[0], vectors)), rhs)
    of_rhs = inverse * _dot(tangents[1], vectors)
    change = of_matrix + of_rhs
    return _dot(vectors, inverse * rhs), _dot(vectors, change)
