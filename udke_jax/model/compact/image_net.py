"""The compact model's Net_X. It works at LR size, on the space-to-depth image."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.space_to_depth import to_depth, to_space
from udke_jax.degradation.xla import standard_promotion
from udke_jax.model.conv import Conv, conv3x3_aligned
from udke_jax.model.layers import normal, small

Planes = Float[Array, "batch h w c"]

CONTEXT = 32  # Width of the per-image vector that modulates every unit.
# A bounded network clips every value to one of these ranges, so that 8 bits can hold it.
TRUNK = (-12.0, 12.0)
HIDDEN = (0.0, 16.0)
OUTPUT = (-14.0, 14.0)


class Layer(NamedTuple):
    """`filters * gain + shift`: a 3x3 convolution, or for a matrix a product with each pixel."""

    filters: Float[Any, "*taps inputs outputs"]
    gain: Float[Any, "*batch outputs"] | None = None
    shift: Float[Any, "*batch outputs"] | None = None


class Layers(NamedTuple):
    """Net_X for one picture at one stage."""

    head: Layer
    encoder: list[list[tuple[Layer, Layer]]]
    down: list[Layer]
    up: list[Layer]
    decoder: list[list[tuple[Layer, Layer]]]
    tail: Layer
    recall: Layer


class Arithmetic(Protocol):
    def apply(self, layer: Layer, v: Any, limits: tuple[float, float]) -> Any: ...
    def add(self, a: Any, b: Any) -> Any: ...
    def to_depth(self, v: Any) -> Any: ...
    def to_space(self, v: Any, like: Any) -> Any: ...


def unet_forward(ops: Arithmetic, layers: Layers, planes: Any, memory: Any) -> tuple[Any, Any]:
    """The U-Net, in JAX's floats or in a runtime's integers: its output, and the next stage's memory."""

    def block(v: Any, units: list[tuple[Layer, Layer]]) -> Any:
        for first, second in units:
            v = ops.add(v, ops.apply(second, ops.apply(first, v, HIDDEN), TRUNK))
        return v

    v = ops.apply(layers.head, planes, TRUNK)
    v = block(v if memory is None else ops.add(v, memory), layers.encoder[0])
    skips = []
    for down, units in zip(layers.down, layers.encoder[1:], strict=True):
        skips.append(v)
        v = block(ops.apply(down, ops.to_depth(v), TRUNK), units)
    for skip, up, units in reversed(list(zip(skips, layers.up, layers.decoder, strict=True))):
        v = block(ops.add(skip, ops.to_space(ops.apply(up, v, TRUNK), skip)), units)
    return ops.apply(layers.tail, v, OUTPUT), ops.apply(layers.recall, v, TRUNK)


class Floats(NamedTuple):
    bounded: bool

    def apply(self, layer: Layer, v: Planes, limits: tuple[float, float]) -> Planes:
        filters = layer.filters.astype(v.dtype)
        v = v @ filters if filters.ndim == 2 else conv3x3_aligned(v, filters)
        if layer.gain is not None:
            v *= layer.gain[..., None, None, :].astype(v.dtype)
        if layer.shift is not None:
            v += layer.shift[..., None, None, :].astype(v.dtype)
        return self.limit(v, limits)

    def limit(self, v: Planes, limits: tuple[float, float]) -> Planes:
        if self.bounded:
            return _clip(v, *limits)
        return jax.nn.relu(v) if limits == HIDDEN else v

    def add(self, a: Planes, b: Planes) -> Planes:
        return self.limit(a + b, TRUNK)

    def to_depth(self, v: Planes) -> Planes:
        return to_depth(jnp.pad(v, ((0, 0), (0, v.shape[1] % 2), (0, v.shape[2] % 2), (0, 0))), 2)

    def to_space(self, v: Planes, like: Planes) -> Planes:
        return to_space(v, 2)[:, : like.shape[1], : like.shape[2]]


# The slope comes from the result, which the next layer's gradient keeps anyway.
_clip = jax.custom_jvp(lambda v, low, high: v.clip(low, high), nondiff_argnums=(1, 2))


@_clip.defjvp
@standard_promotion()
def _clip_slope(low: float, high: float, values: tuple[Planes], tangents: tuple[Planes]) -> tuple[Planes, Planes]:
    out = _clip(values[0], low, high)
    return out, jnp.where((low < out) & (out < high), tangents[0], 0)


class Unit(nnx.Module):
    """A residual unit whose hidden channels are scaled and shifted by the image's context."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.first = Conv(width, width, rngs, gain=1.2)
        self.second = Conv(width, width, rngs, gain=0.4)
        self.film = nnx.Linear(CONTEXT, 2 * width, kernel_init=small(0.1), rngs=rngs)

    def layers(self, context: Float[Array, "batch n"]) -> tuple[Layer, Layer]:
        gain, shift = jnp.split(self.film(context), 2, -1)
        return Layer(self.first.kernel[...], 1 + gain, shift), Layer(self.second.kernel[...])


class NetX(nnx.Module):
    """From a space-to-depth picture and some LR planes to a correction. With several `widths` it is a U-Net.

    The outer weights keep the two phase axes apart, so that a model for one scale can be resized into a
    start for another.
    """

    def __init__(
        self, scale: int, features: int, widths: tuple[int, ...], units: int, rngs: nnx.Rngs, planes: int
    ) -> None:
        """`planes` is the number of input planes that does not depend on the scale."""

        def drawn(std: float, *shape: int) -> nnx.Param:
            return nnx.Param(normal(rngs.params(), shape, std))

        def block(width: int, count: int) -> nnx.List:
            return nnx.List([Unit(width, rngs) for _ in range(count)])

        self.scale = scale
        std = (9 * (12 + planes)) ** -0.5
        self.head = drawn(std, 3, 3, scale, scale, 3, widths[0])
        self.head_low = drawn(std, 3, 3, planes, widths[0])
        self.recall = nnx.Linear(widths[0], widths[0], use_bias=False, kernel_init=small(0.1), rngs=rngs)
        self.context = nnx.Linear(features, CONTEXT, kernel_init=small(1), rngs=rngs)
        self.encoder = nnx.List([block(width, units) for width in widths])
        self.down = nnx.List([nnx.Linear(4 * a, b, kernel_init=small(1), rngs=rngs) for a, b in pairwise(widths)])
        self.up = nnx.List([nnx.Linear(b, 4 * a, kernel_init=small(0.5), rngs=rngs) for a, b in pairwise(widths)])
        self.decoder = nnx.List([block(width, 1) for width in widths[:-1]])
        self.tail = drawn(1e-3, 3, 3, widths[0], scale, scale, 3)

    def layers(self, features: Float[Array, "batch n"], extra: Float[Array, "batch context"] | float = 0) -> Layers:
        width = self.head.shape[-1]
        context = jax.nn.gelu(self.context(features) + extra)
        head = self.head[...].reshape(3, 3, -1, width) * (4 / self.scale**2)

        def units(blocks: nnx.List) -> list[list[tuple[Layer, Layer]]]:
            return [[unit.layers(context) for unit in block] for block in blocks]

        def products(linears: nnx.List) -> list[Layer]:
            return [Layer(linear.kernel[...], None, linear.bias[...]) for linear in linears]

        return Layers(
            Layer(jnp.concatenate([head, self.head_low[...]], 2)),
            units(self.encoder),
            products(self.down),
            products(self.up),
            units(self.decoder),
            Layer(self.tail[...].reshape(3, 3, width, -1)),
            Layer(self.recall.kernel[...]),
        )
