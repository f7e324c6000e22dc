"""The estimator's prior on images: a small U-Net that predicts the sharp picture's edges from two quick restorations.

The kernel's loss teaches it which of them tell the blur, such as isolated edges, two-tone print and lamps.
"""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.space_to_depth import to_space
from udke_jax.model.compact.image_net import TRUNK, Floats, NetX, unet_forward
from udke_jax.model.deblur.evidence import Edges, Plane, Restorations, energy, slopes, smoothed

_OPS = Floats(bounded=True)
_WIDTHS = (32, 48)


class EdgeNet(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.net = NetX(2, 5, _WIDTHS, 1, rngs, planes=28)

    def __call__(
        self, levels: Plane, clipped: Plane, conditions: Float[Array, " 4"], pictures: Restorations, edges: Edges
    ) -> Edges:
        """Its input and its corrections are in units of the local contrast."""
        blurred, wiener, contrast, variance, valid = pictures
        found = slopes(wiener)
        unit = jnp.sqrt(smoothed(energy(found), 2) + 0.03 + variance)
        fields = jnp.concatenate([found, edges.sparse, 2 * slopes(blurred), (wiener - blurred)[None] / 2])
        brightness = jnp.stack([jnp.arcsinh(4 * contrast * wiener) / 2, levels])
        fine = jnp.concatenate([fields / (1.5 * unit), 4 * brightness - 2])
        coarse = jnp.stack([jnp.log(unit), jnp.tanh(unit / 3), 2 * clipped, 1 - valid])
        fine, coarse = (_OPS.to_depth(jnp.moveaxis(planes, 0, -1)[None]) for planes in (fine, coarse))
        coarse = coarse.reshape(*coarse.shape[:3], 4, -1).mean(3)
        layers = self.net.layers(jnp.append(conditions, jnp.log(variance) / 3 + 1)[None])
        outputs = unet_forward(_OPS, layers, _OPS.limit(jnp.concatenate([fine, coarse], -1), TRUNK), None)
        h, w = levels.shape
        added, gates = (jnp.moveaxis(to_space(out, 2)[0, :h, :w], -1, 0) for out in outputs)
        likeliest = 0.3 * edges.sparse + (0.5 + added[2] / 2) * found + unit * added[:2]
        sparse = edges.sparse * (0.7 + gates[0]) + likeliest * jax.nn.softplus(4 * gates[1]) / 4
        strong = edges.strong * (0.7 + gates[2]) + likeliest * jax.nn.softplus(4 * gates[3]) / 4 + gates[4] * found / 3
        return Edges(valid * likeliest, valid * sparse, valid * strong, jnp.exp(4 * jnp.tanh(gates[5:] / 3)))
