"""Several frames of one scene, each under its own kernel."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from udke_jax.degradation import checks
from udke_jax.degradation.xla import standard_promotion
from udke_jax.operators.blur import Blur, KernelOperator
from udke_jax.solvers import frames
from udke_jax.solvers.gram import valid_lines

if TYPE_CHECKING:
    from jaxtyping import Float, Real


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frames(KernelOperator):
    """`y[i] = degrade(x, kernel[i], scale)`. One x `(..., H, W, C)` gives y `(..., n, h, w, C)`.

    It has the methods of `Blur`, and its `scale`, `boundary` and `weights`. The data term is summed over the frames.
    With wrapping borders and no weights, Solve_X is a closed form at any scale.

    Attributes:
        kernel: `(..., n, k, k)`. A frame's shift is in its kernel.

    >>> burst = Frames(jax.random.uniform(jax.random.key(0), (4, 3, 3)), scale=2)
    >>> x = jax.random.uniform(jax.random.key(1), (16, 16, 3))
    >>> y = burst(x)
    >>> y.shape, burst.solve_x(y, 0 * x, 0.01).shape, burst.solve_k(y, x, 0.01).kernel.shape
    ((4, 8, 8, 3), (16, 16, 3), (4, 3, 3))
    """

    def __call__(self, x: ArrayLike) -> Float[Array, "*batch n h w c"]:
        """`A x`: every frame."""
        return self._each()(_shared(x))

    def adjoint(self, y: ArrayLike) -> Float[Array, "*batch height width c"]:
        """`A^T y`: the sum of each frame's adjoint."""
        return self._each(y).adjoint(y).sum(-4)

    @standard_promotion()
    def solve_x(
        self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike, *, floor_alpha: bool = False
    ) -> Float[Array, "*batch height width c"]:
        """The image z that minimises the data term of all frames plus `alpha |z - x|^2`."""
        scale = checks.as_scale(self.scale)
        y, weights = checks.unmasked(y, self.weights)
        y, x, kernel, alpha = checks.as_problem(y, _shared(x), self._each(y).kernel, _for_all(alpha), scale)
        y, weights = checks.weigh(y, weights, valid_lines(y, x, kernel.shape[-1], scale, self.boundary))
        arrays = y, x[..., 0, :, :, :], kernel, alpha[..., 0], jnp.ones_like(y) if weights is None else weights
        return checks.require_solved("solve_x", frames.solve_x(weights is not None, floor_alpha, *arrays), y, x, kernel)

    def solve_k(
        self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike, constraint: str | None = None, *, floor_alpha: bool = False
    ) -> Frames:
        """This operator with the kernels that minimise the data term plus `alpha |k - kernel|^2`, frame by frame."""
        solved = self._each(y).solve_k(y, _shared(x), _for_all(alpha), constraint, floor_alpha=floor_alpha)
        return dataclasses.replace(self, kernel=solved.kernel)

    def _each(self, y: ArrayLike | None = None) -> Blur:
        """With the frames as the last batch axis."""
        kernel = checks.as_kernel(self.kernel)
        if kernel.ndim < 3:
            raise ValueError(f"kernel has shape {kernel.shape}, but Frames takes (n, k, k); for one, use kernel[None]")
        if y is not None and np.shape(y)[-4:-3] != kernel.shape[-3:-2]:
            raise ValueError(f"y has shape {np.shape(y)}, but these kernels make ({kernel.shape[-3]}, h, w, channels)")
        return Blur(kernel, self.scale, self.boundary, self.weights)


def _shared(x: ArrayLike) -> Float[Array, "*batch 1 height width c"]:
    return checks.as_image("x", x)[..., None, :, :, :]


def _for_all(alpha: ArrayLike) -> Real[Array, "*batch 1"]:
    return checks.as_non_negative("alpha", alpha)[..., None]
