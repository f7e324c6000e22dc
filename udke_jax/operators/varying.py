"""Blur that varies across the picture."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from udke_jax.degradation import checks
from udke_jax.degradation.varying import NO_MARGINS, Margins
from udke_jax.degradation.xla import standard_promotion
from udke_jax.operators.blur import KernelOperator
from udke_jax.solvers import varying
from udke_jax.solvers.gram import valid_lines

if TYPE_CHECKING:
    from jaxtyping import Float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class VaryingBlur(KernelOperator):
    """`y[m] = degrade(x, k_m, scale)[m]`, where `k_m` is the bilinear mix of a grid of kernels at pixel m.

    It has the methods of `Blur`, and its `scale`, `boundary` and `weights`.

    Attributes:
        kernel: `(..., rows, columns, k, k)`: the kernels at the centres of equal cells of y. Beyond the outer centres,
            the kernel stays as it is there.
        margins: The pixels of y that lie outside the cells, as `((top, bottom), (left, right))`.

    >>> lens = VaryingBlur(jnp.ones((2, 3, 3, 3)) / 9)
    >>> x = jax.random.uniform(jax.random.key(0), (16, 24, 3))
    >>> y = lens(x)
    >>> y.shape, lens.solve_x(y, 0 * x, 0.01).shape, lens.solve_k(y, x, 0.01, smoothness=1.0).kernel.shape
    ((16, 24, 3), (16, 24, 3), (2, 3, 3, 3))
    """

    margins: Margins = dataclasses.field(default=NO_MARGINS, metadata={"static": True})

    @standard_promotion()
    def __call__(self, x: ArrayLike) -> Float[Array, "*batch h w c"]:
        """`A x`."""
        scale = checks.as_scale(self.scale)
        return varying.degrade(scale, self.margins, *self._with_grid("x", checks.as_sharp_image(x, scale)))

    @standard_promotion()
    def adjoint(self, y: ArrayLike) -> Float[Array, "*batch height width c"]:
        """`A^T y`."""
        return varying.adjoint(
            checks.as_scale(self.scale), self.margins, *self._with_grid("y", checks.as_image("y", y))
        )

    @standard_promotion()
    def solve_x(
        self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike, *, floor_alpha: bool = False
    ) -> Float[Array, "*batch height width c"]:
        """The image z that minimises the data term plus `alpha |z - x|^2`."""
        arrays = self._problem(y, x, alpha)
        return checks.require_solved("solve_x", varying.solve_x(self.margins, floor_alpha, *arrays), *arrays)

    @standard_promotion()
    def solve_k(
        self,
        y: ArrayLike,
        x: ArrayLike,
        alpha: ArrayLike,
        constraint: str | None = None,
        *,
        smoothness: ArrayLike = 0.0,
        floor_alpha: bool = False,
    ) -> VaryingBlur:
        """This operator with the grid k that minimises the data term plus `alpha |k - kernel|^2`.

        `smoothness` adds so many times `|k_a - k_b|^2` for each two kernels that are neighbours in a row or a column.
        A constraint holds for each kernel.
        """
        checks.check_constraint(constraint)
        arrays = self._problem(y, x, alpha)
        smoothness = checks.as_non_negative("smoothness", smoothness).astype(arrays[0].dtype)
        solved = varying.solve_k(self.margins, constraint, floor_alpha, *arrays, smoothness)
        return dataclasses.replace(self, kernel=checks.require_solved("solve_k", solved, *arrays))

    def padded(self, margins: Margins, weights: Array) -> VaryingBlur:
        (top, bottom), (left, right) = self.margins
        down, across = margins
        both = (top + down[0], bottom + down[1]), (left + across[0], right + across[1])
        return dataclasses.replace(super().padded(margins, weights), margins=both)

    def _grid(self) -> Float[Array, "*batch rows columns k k"]:
        grid = checks.as_kernel(self.kernel)
        if grid.ndim < 4 or not grid.size:
            raise ValueError(f"kernel has shape {grid.shape}, but VaryingBlur takes (rows, columns, k, k)")
        return grid

    def _with_grid(self, name: str, image: Array) -> tuple[Array, Array]:
        grid = self._grid()
        checks.check_channels_last(name, image.shape)
        checks.check_batches(**{name: image.shape[:-3]}, kernel=grid.shape[:-4])
        dtype = checks.working_dtype(image, grid)
        return image.astype(dtype), grid.astype(dtype)

    def _problem(self, y: ArrayLike, x: ArrayLike, alpha: ArrayLike) -> list[Array]:
        scale = checks.as_scale(self.scale)
        grid = self._grid()
        y, weights = checks.unmasked(y, self.weights)
        y, x, _, alpha = checks.as_problem(y, x, grid[..., 0, 0, :, :], alpha, scale)
        y, weights = checks.weigh(y, weights, [True, *valid_lines(y, x, grid.shape[-1], scale, self.boundary)])
        return [y, x, grid.astype(y.dtype), alpha, jnp.asarray(weights)]
