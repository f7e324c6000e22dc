"""A training example, and what the simulated cameras share."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from ml_collections import ConfigDict

from udke_jax.degradation.blur import degrade
from udke_jax.kernels.sample import Draws
from udke_jax.operators.blur import Blur


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Example:
    """A batch to train on, with `y = operator(x) + noise`. A simulator of your own need give only the first four.

    Attributes:
        x: The truths `(batch, H, W, 3)`, in [0, 1].
        y: The observations `(batch, H / scale, W / scale, 3)`.
        operator: The `Blur`, with one kernel for all or one for each. It may have negative lobes.
        noise: The standard deviation that the model is given, in 8-bit grey levels.
        compression: The multiplier of JPEG's tables that the model is given, or 0.
        kernel: What a model should estimate. By default, the operator's kernel without its negative lobes.
        gamma: Of the tone curve that came after a blur of light, for the deblurring model. By default there is none.
        key: The trainer gives each example a random key, for a loss that draws from it.
        offset: LR pixel i lies on pixel `scale * i + offset` of x, so `operator` fits x moved back by this much.
            It is 0 in what the trainer gives a loss of your own, as in the images that calling a model gives.
        native: x as it lay on the model's own grid, if it was moved from there. `loss` takes this one.
    """

    x: Float[Array, "*batch height width 3"]
    y: Float[Array, "*batch h w 3"]
    operator: Blur
    noise: Any
    compression: Any = 0.0
    kernel: Any = None
    gamma: Any = None
    key: Any = None
    native: Any = None
    offset: float = dataclasses.field(default=0.0, metadata={"static": True})

    @property
    def blur(self) -> Any:
        """The operator's kernel."""
        return self.operator.kernel

    def _replace(self, **changes: Any) -> "Example":
        """A copy with other values for these attributes."""
        if "x" in changes:
            changes.setdefault("native", None)
        return dataclasses.replace(self, **changes)


def margin(camera: ConfigDict, size: int, scale: int) -> int:
    """LR pixels to trim from each side of a crop so that none of the wrapped blur is left."""
    return 0 if camera.wrap else -(-(size // 2) // scale)


def is_grey(x: Float[Array, "height width 3"]) -> Bool[Array, ""]:
    """A grey picture gets grey noise."""
    return (x == x[..., :1]).all()


def texture(y: Float[Array, "h w 3"]) -> Float[Array, ""]:
    """About what `estimate_noise` reads on a picture without noise: the size of its finest colour detail."""
    finest = jnp.diff(jnp.diff(y[..., ::2] - y[..., 1:2], 2, 0), 2, 1)
    return 26 * jnp.abs(finest).sum() / max(finest.size, 1)


def from_pool(
    draw: Draws, kernel: Float[Array, "k k"], pool: Float[Array, "kernels k k"], camera: ConfigDict
) -> Float[Array, "k k"]:
    """For `pool_share` of the draws one of the pool's kernels, if it has any, and otherwise this one."""
    if not len(pool):
        return kernel
    chosen = pool[jnp.minimum(draw.uniform(0, len(pool)).astype(jnp.int32), len(pool) - 1)]
    return jnp.where(draw.uniform() < camera.pool_share, chosen, kernel)


def draw_noise(draw: Draws, camera: ConfigDict) -> Float[Array, ""]:
    levels = jnp.asarray(camera.noise_levels, jnp.float32)
    noise = levels[draw.uniform(0, len(levels)).astype(jnp.int32)]
    return jnp.where(draw.uniform() < camera.any_noise_share, camera.max_noise * draw.uniform() ** 2, noise)


def softened(x: Float[Array, "h w c"], sigma: Array) -> Float[Array, "h w c"]:
    """By a Gaussian of up to about 2 pixels, with wrapping borders."""
    line = jax.nn.softmax(-0.5 * (np.arange(-5, 6) / (sigma + 0.01)) ** 2)
    return degrade(x, jnp.outer(line, line), 1)


def trimmed(picture: Float[Array, "h w 3"], pixels: int) -> Float[Array, "rows columns 3"]:
    return picture[pixels : -pixels or None, pixels : -pixels or None]


def non_negative(kernel: Float[Array, "*batch k k"]) -> Float[Array, "*batch k k"]:
    """Without its negative lobes, and of sum 1 again."""
    positive = jnp.maximum(kernel, 0)
    return positive / positive.sum((-2, -1), keepdims=True)
