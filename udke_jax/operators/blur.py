"""The forward model as one object: a kernel, with its scale, borders and weights."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.blur import degrade, degrade_adjoint
from udke_jax.degradation.xla import standard_promotion
from udke_jax.solvers.image import solve_x
from udke_jax.solvers.kernel import solve_k

if TYPE_CHECKING:
    from jaxtyping import Float


@dataclasses.dataclass(frozen=True, eq=False)
class KernelOperator:
    """What `Blur`, `Frames` and `VaryingBlur` share."""

    kernel: Float[ArrayLike, "*batch k k"]
    scale: int = dataclasses.field(default=1, metadata={"static": True})
    boundary: str = dataclasses.field(default="wrap", metadata={"static": True})
    weights: Float[ArrayLike, "*batch h w c"] | None = None

    @standard_promotion()
    def with_margin(self, y: ArrayLike) -> tuple[Float[Array, "*batch rows columns c"], Self, list[tuple[int, int]]]:
        """The problem on a larger x, which holds all that y's samples saw, so that none wraps and none is left out.

        Returns:
            y with a margin, the operator that gives that margin no weight, and the pixels that x gains before and
            after its rows and its columns.
        """
        scale = checks.as_scale(self.scale)
        checks.check_boundary(self.boundary)
        y, weights = checks.unmasked(y, self.weights)
        y = checks.as_image("y", y)
        checks.check_channels_last("y", y.shape)
        y, weights = checks.weigh(y, weights, [True])
        margin = -(-(checks.as_kernel(self.kernel).shape[-1] // 2) // scale)
        margins = [(margin, fourier.fast_length(n + 2 * margin) - n - margin) for n in y.shape[-3:-1]]
        widths = [(0, 0)] * (y.ndim - 3) + margins + [(0, 0)]
        blur = self.padded((margins[0], margins[1]), jnp.pad(jnp.asarray(weights), widths))
        return jnp.pad(y, widths), blur, [(scale * before, scale * after) for before, after in margins]

    def padded(self, margins: tuple[tuple[int, int], tuple[int, int]], weights: Array) -> Self:
        return dataclasses.replace(self, boundary="wrap", weights=weights)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Blur(KernelOperator):
    """`y = degrade(x, kernel, scale)`, with the data term `sum(weights * (degrade(x, kernel, scale) - y)^2)`.

    It is a pytree whose leaves are `kernel` and `weights`, so it passes through jit, vmap and grad. Its fields are
    checked when a method is called. `boundary` and `weights` say how much each sample of y counts in the solves. They
    change neither the forward map nor its adjoint.

    Attributes:
        kernel: `(..., k, k)` with k odd. Its leading axes broadcast against those of the images.
        scale: A positive integer. 1 is plain blur.
        boundary: "wrap", or "valid" to count only the samples whose window lies inside x.
        weights: Non-negative, and broadcast to y. A clipped or missing sample has the weight 0.

    >>> blur = Blur(jnp.ones((3, 3)) / 9, scale=2)
    >>> x = jax.random.uniform(jax.random.key(0), (16, 16, 3))
    >>> y = blur(x)
    >>> y.shape, blur.solve_x(y, 0 * x, 0.01).shape, blur.solve_k(y, x, 0.01).kernel.shape
    ((8, 8, 3), (16, 16, 3), (3, 3))
    """

    scale: int = dataclasses.field(default=2, metadata={"static": True})

    def __call__(self, x: ArrayLike) -> Float[Array, "*batch h w c"]:
        """`A x`: blur, and keep every scale-th pixel. See `degrade`."""
        return degrade(x, self.kernel, self.scale)

    def adjoint(self, y: ArrayLike) -> Float[Array, "*batch height width c"]:
        """`A^T y`, so that `<blur(x), y> = <x, blur.adjoint(y)>`."""
        return degrade_adjoint(y, self.kernel, self.scale)

    def solve_x(
        self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike, *, floor_alpha: bool = False
    ) -> Float[Array, "*batch height width c"]:
        """The image z that minimises the data term plus `alpha |z - x|^2`. See `solve_x`."""
        return solve_x(
            y, x, self.kernel, alpha, self.scale, boundary=self.boundary, weights=self.weights, floor_alpha=floor_alpha
        )

    def solve_k(
        self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike, constraint: str | None = None, *, floor_alpha: bool = False
    ) -> Blur:
        """This operator with the kernel k that minimises the data term plus `alpha |k - kernel|^2`. See `solve_k`."""
        kernel = solve_k(
            y,
            x,
            self.kernel,
            alpha,
            self.scale,
            boundary=self.boundary,
            weights=self.weights,
            constraint=constraint,
            floor_alpha=floor_alpha,
        )
        return dataclasses.replace(self, kernel=kernel)
