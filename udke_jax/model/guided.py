"""The compact model's Solve_K: several solves, each guided by another view of the running image."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation.phases import HIGHEST, fence
from udke_jax.model import border, evidence
from udke_jax.model.layers import local_mean, to_space
from udke_jax.solvers.kernel import solve_k

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    from udke_jax.model.unroll import Kernel, Observation, Weight

    Picture = Float[Array, "batch height width"]

SOLVES = 4


def weighted_solves(
    seen: Observation, canvas: border.Canvas, kernel: Kernel, alpha: Weight, scale: int
) -> Float[Array, "batch solves k k"]:
    """Solve_K on high-passed pictures, once for each of several weightings of the pixels.

    A wrong kernel shows most at strong, isolated edges, and a soft scene shows everywhere. The differences
    between the solves let Net_K tell the two apart.
    """
    contrast, to_grey = evidence.contrast(seen), np.kron(np.eye(scale**2, dtype=np.float32), evidence.GREY[:, None])
    y, grey = evidence.grey(seen.y) / contrast, jnp.matmul(canvas, to_grey, precision=HIGHEST) / contrast
    residual = jnp.moveaxis(border.misfit(y, grey, kernel, scale), 1, -1)
    x, tents, grid = _coarsen(to_space(grey, scale)[..., 0], kernel.shape[-1], scale)
    slopes, ridges, high, isolated = _views(x, y.shape[1:3], grid)
    strong = jnp.sqrt(local_mean(evidence.energy(evidence.gradients(y))))

    weights = jnp.stack([jnp.ones_like(y), strong, isolated, jnp.ones_like(y)], 1) * evidence.window(seen, 5)
    fine = jnp.pad(residual - local_mean(residual, 2), ((0, 0),) * 3 + ((0, 1),))
    misfits = jnp.stack([evidence.gradients(residual)] * 3 + [fine], 1) * weights
    planes = fence(jnp.stack([*slopes, *slopes, *ridges, high, jnp.zeros_like(high)], 1))
    guides = jnp.moveaxis(planes.reshape(len(y), SOLVES, 2, *high.shape[1:]), 2, -1)
    guides *= weights.repeat(grid, 2).repeat(grid, 3)
    if seen.pooled:  # Solve_K sums over channels, so the crops become channels of one picture.
        guides, misfits = (jnp.moveaxis(v, 0, -2).reshape(1, *v.shape[1:4], -1) for v in (guides, misfits))
        alpha = alpha[:1]
    # The problem is linear, so solving for the misfit from a zero kernel gives the step from the current one.
    energy = (guides**2).reshape(*guides.shape[:2], -1).sum(-1) / 4 + 1e-3
    step = solve_k(misfits, guides, jnp.zeros((len(tents),) * 2, kernel.dtype), alpha[:, None] * energy, grid)
    return kernel[:, None] + jnp.einsum("bsij,iu,jv->bsuv", step, tents, tents, precision=HIGHEST)


def _coarsen(x: Picture, size: int, scale: int) -> tuple[Picture, Float[np.ndarray, "unknowns k"], int]:
    """The picture, the pieces that a kernel's step is built from along each axis, and the scale between them.

    From x4 up, the running image has little at its finest scale to tell single taps apart by. So the step is a sum
    of tents two pixels apart, which makes it an exact Solve_K of half the scale on the tent-filtered picture.
    """
    if scale < 4 or scale % 2 or size < 3:
        return x, np.eye(size, dtype=np.float32), scale
    padded = jnp.pad(x, ((0, 0), (1, 0), (1, 0)))
    rows = fence(padded[:, :-1:2] + 2 * padded[:, 1::2] + padded[:, 2::2])
    x = fence(rows[..., :-1:2] + 2 * rows[..., 1::2] + rows[..., 2::2]) / 16
    count = (size // 2 - 1) // 2
    distance = np.abs(np.arange(size) - size // 2 - 2 * np.arange(-count, count + 1)[:, None])
    return x, (np.maximum(2 - distance, 0) / 4).astype(np.float32), scale // 2


def _views(
    x: Picture, shape: tuple[int, ...], scale: int
) -> tuple[list[Picture], list[Picture], Picture, Float[Array, "batch h w 1"]]:
    """Of the grey canvas, over y: its slopes, their ridges, a high-pass, and how isolated its edges are."""

    def over_y(plane: Picture, beyond: int = 0) -> Picture:
        start = border.MARGIN * scale - beyond
        return plane[:, start:, start:][:, : shape[0] * scale + 2 * beyond, : shape[1] * scale + 2 * beyond]

    def differences(gap: int) -> list[Picture]:
        return [x[:, gap:, :-gap] - x[:, :-gap, :-gap], x[:, :-gap, gap:] - x[:, :-gap, :-gap]]

    # The slopes and the high-pass step by whole LR pixels, as the misfit's do, so the same kernel links the two.
    down, across = differences(scale)
    high = over_y(x) - _box(over_y(x, 2 * scale), 2, gap=scale)
    around = 1.5 * _box(over_y(down**2 + across**2, scale + 1), scale + 1) + 1
    slopes = [over_y(down), over_y(across)]

    down, across = differences(1)
    steep = scale**2 * over_y(down**2 + across**2, 2 * scale + scale // 2)
    power, size = (_box(_box(plane, scale // 2, stride=scale), 2) for plane in (steep, jnp.sqrt(steep)))
    return slopes, [v**3 / (v**2 + around) for v in slopes], high, (power / (size**2 + 0.2))[..., None] ** 2


def _box(plane: Picture, radius: int, gap: int = 1, stride: int = 1) -> Picture:
    """The local mean of samples `gap` apart, without the edges that lack neighbours."""
    for axis in (1, 2):
        length = plane.shape[axis] - 2 * radius * gap
        taps = [lax.slice_in_dim(plane, i * gap, i * gap + length, stride, axis) for i in range(2 * radius + 1)]
        plane = fence(sum(taps[1:], taps[0]) / len(taps))
    return plane
