"""Both solves under a grid of kernels. Each is the plain one's iteration, preconditioned kernel by kernel."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from udke_jax.degradation import varying
from udke_jax.degradation.varying import Margins, Patches
from udke_jax.solvers import image, kernel
from udke_jax.solvers.iterative import Operator, nan_unless, varying_alike
from udke_jax.solvers.kernel_cost import Cost

if TYPE_CHECKING:
    from jaxtyping import Float

    from udke_jax.degradation.varying import Grid
    from udke_jax.solvers.iterative import Scalar

    Low = Float[Array, "h w c"]
    High = Float[Array, "height width c"]

_PROBLEM = "(h,w,c),(H,W,c),(r,s,k,k),(),(h,w,c)"


def _transposed(linear: Operator, like: Array) -> Operator:
    pull_back = jax.vjp(linear, jnp.zeros_like(like))[1]
    return lambda values: pull_back(values)[0]


def _of_image(grid: Grid, shape: tuple[int, ...], scale: int, margins: Margins) -> Operator:
    patches = Patches.of(shape, grid.shape, scale, margins)
    transfers = patches.transfers(grid)
    return lambda x: patches.blur(patches.spectra(x), transfers)


@partial(jax.jit, static_argnums=(0, 1))
@partial(jnp.vectorize, excluded={0, 1}, signature="(H,W,c),(r,s,k,k)->(h,w,c)")
def degrade(scale: int, margins: Margins, x: High, grid: Grid) -> Low:
    return _of_image(grid, (len(x) // scale, x.shape[1] // scale), scale, margins)(x)


@partial(jax.jit, static_argnums=(0, 1))
@partial(jnp.vectorize, excluded={0, 1}, signature="(h,w,c),(r,s,k,k)->(H,W,c)")
def adjoint(scale: int, margins: Margins, y: Low, grid: Grid) -> High:
    y, grid = varying_alike(y, grid)
    return _transposed(_of_image(grid, y.shape, scale, margins), y.repeat(scale, 0).repeat(scale, 1))(y)


class _Windows(NamedTuple):
    """The part of the picture that each kernel has a share in."""

    rows: np.ndarray
    columns: np.ndarray
    taper: Float[np.ndarray, "rows columns h w 1"]  # Smooth, and its squares add up to 1 at each pixel.

    @classmethod
    def of(cls, y: Low, grid: Grid, margins: Margins) -> _Windows:
        (rows, down), (columns, across) = (varying.windows(y.shape[i], grid.shape[i], margins[i]) for i in (0, 1))
        taper = np.einsum("ri,sj->rsij", np.sin(np.pi / 2 * down), np.sin(np.pi / 2 * across))
        return cls(rows, columns, taper.astype(y.dtype)[..., None])

    def cut(self, picture: Array, scale: int = 1) -> Float[Array, "rows columns h w c"]:
        rows, columns = (scale * pixels[:, :1] + np.arange(scale * pixels.shape[1]) for pixels in self[:2])
        return picture[rows][:, :, columns].swapaxes(1, 2)


@partial(jax.jit, static_argnums=(0, 1))
@partial(jnp.vectorize, excluded={0, 1}, signature=f"{_PROBLEM}->(H,W,c)")
def solve_x(margins: Margins, floor_alpha: bool, y: Low, x: High, grid: Grid, alpha: Scalar, weights: Low) -> High:
    y, x, grid, alpha, weights = varying_alike(y, x, grid, alpha, weights)
    scale = len(x) // len(y)
    blur = _of_image(grid, y.shape, scale, margins)
    spread = _transposed(blur, x)
    windows = _Windows.of(y, grid, margins)
    taper = windows.taper
    power = jax.vmap(jax.vmap(lambda each: image.power_of(each, scale, taper.shape[2:4])))(lax.stop_gradient(grid))
    rounding = image.power_rounding(grid) / grid[..., 0, 0].size ** 2

    # Each is jitted to keep its constants inside: under shard_map, custom_linear_solve would make them vary.
    @jax.jit
    def product(planes: Array) -> Array:
        return jnp.moveaxis(blur(spread(jnp.moveaxis(planes, 0, -1))), -1, 0)

    def tapered(planes: Array) -> Array:
        return jnp.moveaxis(taper * windows.cut(jnp.moveaxis(planes, 0, -1)), -1, 2)

    def inverse_of(gain: Array, ridge: Array) -> Operator:
        inverse = 1 / (gain * (power[:, :, None] + rounding) + ridge)
        return jax.jit(lambda planes: _transposed(tapered, planes)(image.filtered(tapered(planes), inverse)))

    gram = image.Gram(product, inverse_of, (grid**2).sum((2, 3)).mean(), power.max(), 0, rounding)
    residual, weights = (jnp.moveaxis(v, -1, 0) for v in (y - blur(x), weights))
    dual = image.weighted_dual(gram, residual, alpha, weights, floor_alpha)
    solved = x + spread(jnp.moveaxis(dual, 0, -1))
    return nan_unless(floor_alpha | image.survives_rounding(gram.diagonal, dual, solved), solved)


class GridCost(NamedTuple):
    """As `Cost`, plus `smoothness` times the squared differences between neighbouring kernels."""

    blur: Operator  # From a grid to the blurred picture, and its transpose. Both are pytrees of their arrays.
    correlate: Operator
    y: Low
    weights: Low
    prior: Grid
    alpha: Scalar
    smoothness: Scalar
    diagonal: Grid
    rounding: Scalar

    @property
    def underdetermined(self) -> Array:
        return jnp.zeros_like(self.alpha, bool)

    def descent(self, grid: Grid, gain: Scalar | int = 1) -> Grid:
        fit = self.correlate(self.weights * (gain * self.y - self.blur(grid)))
        return fit + self.alpha * (gain * self.prior - grid) - self.smoothness * _roughness(grid)

    def product(self, change: Grid) -> Grid:
        return -self.descent(change, 0)

    def dct_diagonal(self) -> Grid:
        return self.diagonal + 2 * self.smoothness * (self.prior[..., 0, 0].size > 1)


def _roughness(grid: Grid) -> Grid:
    padded = jnp.pad(grid, ((1, 1), (1, 1), (0, 0), (0, 0)), "edge")
    return 4 * grid - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


@partial(jax.jit, static_argnums=(0, 1, 2))
@partial(jnp.vectorize, excluded={0, 1, 2}, signature=f"{_PROBLEM},()->(r,s,k,k)")
def solve_k(margins: Margins, constraint: str | None, floor_alpha: bool, *arrays: Array) -> Grid:
    """The arrays are y, x, the grid, alpha, the weights and the smoothness."""
    y, x, grid, alpha, weights, smoothness = varying_alike(*arrays)
    scale = len(x) // len(y)
    patches = Patches.of(y.shape, grid.shape, scale, margins)
    windows = _Windows.of(y, grid, margins)

    @jax.jit
    def degraded(spectra: Array, grid: Grid) -> Low:
        return patches.blur(spectra, patches.transfers(grid))

    @jax.jit
    def correlated(spectra: Array, residual: Low) -> Grid:
        zeros, _ = varying_alike(jnp.zeros(grid.shape, residual.dtype), residual)
        return _transposed(partial(degraded, spectra), zeros)(residual)

    def alone(*parts: Array) -> tuple[Array, Scalar]:
        cost = Cost.of(parts[0], parts[1], grid[0, 0], alpha, parts[2])
        return cost.tapered().dct_diagonal(), cost.rounding

    parts = windows.cut(y), windows.cut(x, scale), windows.cut(weights) * windows.taper**2
    diagonal, rounding = lax.stop_gradient(jax.vmap(jax.vmap(alone))(*parts))
    spectra = patches.spectra(x)
    blur, correlate = (jax.tree_util.Partial(function, spectra) for function in (degraded, correlated))
    alpha = jnp.where(alpha + rounding.max() == 0, 1, alpha)  # Without data, every alpha gives the prior.
    cost = GridCost(blur, correlate, y, weights, grid, alpha, smoothness, diagonal, rounding.max())
    return kernel.by_iteration(cost, constraint, floor_alpha)
