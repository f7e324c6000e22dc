"""Net_X and Net_K as the paper describes them."""

from itertools import pairwise

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from udke_jax.degradation.space_to_depth import to_depth, to_space
from udke_jax.model.conv import Conv, Planes
from udke_jax.model.layers import activations, small


class Block(nnx.Module):
    """Residual units in a row, each `v + conv(relu(conv(v)))`."""

    def __init__(self, width: int, units: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.List([Conv(width, width, rngs) for _ in range(units)])
        self.second = nnx.List([Conv(width, width, rngs, gain=0.1) for _ in range(units)])

    def __call__(self, v: Planes) -> Planes:
        for first, second in zip(self.first, self.second, strict=True):
            v = v + second(jax.nn.relu(first(v)))
        return v


class UNet(nnx.Module):
    """Net_X. A 2x2 convolution of stride 2, or its transpose, is a matrix applied to 2x2 blocks."""

    def __init__(self, widths: tuple[int, ...], units: int, dtype: str, rngs: nnx.Rngs, gain: float = 0.3) -> None:
        half = None if dtype == "float32" else dtype

        def matrix(inputs: int, outputs: int) -> nnx.Linear:
            return nnx.Linear(inputs, outputs, use_bias=False, dtype=half, kernel_init=small(0.5), rngs=rngs)

        self.dtype = dtype
        self.head = Conv(4, widths[0], rngs)
        self.encoder = nnx.List([Block(width, units, rngs) for width in widths[:-1]])
        self.down = nnx.List([matrix(4 * a, b) for a, b in pairwise(widths)])
        self.body = Block(widths[-1], units, rngs)
        self.up = nnx.List([matrix(b, 4 * a) for a, b in pairwise(widths)])
        self.decoder = nnx.List([Block(width, units, rngs) for width in widths[:-1]])
        self.tail = Conv(widths[0], 3, rngs, gain=gain)

    def __call__(self, x: Float[Array, "batch h w 4"]) -> Float[Array, "batch h w 3"]:
        (h, w) = x.shape[1:3]
        step = 2 ** len(self.down)
        padded = jnp.pad(x, ((0, 0), (0, -h % step), (0, -w % step), (0, 0)), "wrap")
        skips = [self.head(activations(padded, self.dtype))]
        for block, down in zip(self.encoder, self.down, strict=True):
            skips.append(down(to_depth(block(skips[-1]), 2)))
        v = self.body(skips[-1])
        for up, block in reversed(list(zip(self.up, self.decoder, strict=True))):
            v = block(to_space(up(v + skips.pop()), 2))
        return self.tail(v + skips.pop())[:, :h, :w].astype(x.dtype)


class KernelNet(nnx.Module):
    """Net_K's three blocks of convolution, LeakyReLU, convolution. Tiny, so always float32."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.List([Conv(inputs, width, rngs, bias=True) for inputs in (2, width, width)])
        self.second = nnx.List([Conv(width, outputs, rngs, bias=True) for outputs in (width, width, 1)])
        # Start near the identity on channel 0: from a random start the trailing ReLU often never fires.
        for conv in (*self.first, *self.second):
            conv.kernel[...] = conv.kernel[...].at[..., 0].multiply(1e-4).at[1, 1, 0, 0].set(1)

    def __call__(self, v: Float[Array, "batch k k 2"], relu_between: bool = False) -> Float[Array, "batch k k"]:
        for index, (first, second) in enumerate(zip(self.first, self.second, strict=True)):
            v = second(jax.nn.leaky_relu(first(jax.nn.relu(v) if index and relu_between else v), 0.01))
        return v[..., 0]
