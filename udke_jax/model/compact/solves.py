"""The compact model's two solves.

Photos do not wrap, so the running image is a canvas with a margin that y does not cover. The canvas is held
space-to-depth. It lies on the centre grid if `centred`, and otherwise on the corner grid.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from udke_jax.degradation import space_to_depth
from udke_jax.degradation.fourier import fast_length
from udke_jax.degradation.space_to_depth import to_space
from udke_jax.degradation.xla import HIGHEST, NHWC, force_row_major
from udke_jax.kernels import centre_grid
from udke_jax.kernels.ops import resized
from udke_jax.model.compact import features
from udke_jax.model.layers import box, local_mean, safe_sqrt
from udke_jax.model.unroll import Kernel, Observation, Weight
from udke_jax.operators.blur import Blur
from udke_jax.resampling import bicubic, windowed_sinc
from udke_jax.solvers.image import deconvolve
from udke_jax.solvers.kernel import solve_k

Canvas = Float[Array, "batch canvas_h canvas_w depth"]
Low = Float[Array, "batch h w c"]

FADE = 3  # LR pixels beyond y's edge over which its misfit is continued.
MARGIN = 6  # LR pixels: those, and the reach of a kernel of the usual size.
_WIDEST_DIRECT = 5  # A kernel that reaches further, in LR pixels, takes the FFT: direct memory grows with its area.


def _operator(taps: Float[Array, "batch k k"], scale: int, centred: bool) -> Blur:
    return Blur(centre_grid.as_corner_kernel(taps, scale) if centred else taps, scale)


def _margins(y: Low, margin: int = MARGIN) -> list[tuple[int, int]]:
    """For each axis: `margin` before, and after it as much more as makes a quick size for the FFT."""
    return [(margin, margin + fast_length(n + 2 * MARGIN) - n - 2 * MARGIN) for n in y.shape[1:3]]


def first_canvas(y: Low, scale: int, centred: bool = False) -> Canvas:
    """Bicubic, with y's edge pixels repeated into the margin."""
    padded = jnp.pad(y, [(0, 0), *_margins(y), (0, 0)], "edge")
    return space_to_depth.to_depth(bicubic(padded, scale, centred * (scale - 1) / 2), scale)


def inside(canvas: Canvas, y: Low) -> Float[Array, "batch h w depth"]:
    return canvas[:, MARGIN : MARGIN + y.shape[1], MARGIN : MARGIN + y.shape[2]]


def add_inside(canvas: Canvas, update: Float[Array, "batch h w depth"]) -> Canvas:
    return canvas + jnp.pad(update, [(0, 0), *_margins(update), (0, 0)])


def misfit(
    y: Low, canvas: Canvas, kernel: Float[Array, "batch k k"], scale: int, beyond: int = 0, centred: bool = False
) -> Float[Array, "batch c rows columns"]:
    """`y - degrade(canvas)`, over y and as many pixels `beyond` each of its edges."""
    kernel = centre_grid.centred_taps(kernel, scale) if centred else kernel
    before, _ = space_to_depth.reach(kernel.shape[-1], scale, centred)
    start = MARGIN - beyond - before
    if start < 0:  # A user's kernel may be wider than the model's own.
        canvas = jnp.pad(canvas, ((0, 0), (-start, -start), (-start, -start), (0, 0)), "edge")
        start = 0
    planes = jnp.pad(jnp.moveaxis(y, -1, 1), ((0, 0), (0, 0), (beyond, beyond), (beyond, beyond)), "edge")
    if before > _WIDEST_DIRECT:
        whole = _operator(kernel, scale, centred)(to_space(canvas, scale))
        predicted = jnp.moveaxis(whole, -1, 1)[:, :, before:, before:]
    else:
        predicted = space_to_depth.blur(canvas, kernel, scale, centred)
    return planes - predicted[:, :, start : start + planes.shape[2], start : start + planes.shape[3]]


def solve_x(
    y: Low,
    canvas: Canvas,
    kernel: Float[Array, "batch k k"],
    alpha: Float[Array, " batch"],
    scale: int,
    centred: bool = False,
) -> Canvas:
    """The exact solve, with the unobserved pixels fading from y's edge into the current prediction."""
    rows, columns = (features.fade(n, FADE, FADE + 0.5) for n in y.shape[1:3])
    residual = misfit(y, canvas, kernel, scale, FADE, centred) * rows[:, None] * columns
    residual = jnp.pad(residual, [(0, 0), (0, 0), *_margins(y, MARGIN - FADE)])
    taps = centre_grid.centred_taps(kernel, scale) if centred else kernel
    blur = _operator(taps, scale, centred)
    solved = deconvolve(residual, blur.kernel, alpha, scale)
    if space_to_depth.reach(taps.shape[-1], scale, centred)[0] > _WIDEST_DIRECT:
        return canvas + space_to_depth.to_depth(blur.adjoint(jnp.moveaxis(solved, 1, -1)), scale)
    return canvas + space_to_depth.spread(solved, taps, scale, "wrap", centred)


Picture = Float[Array, "batch height width"]

SOLVES = 4


def weighted_solves(
    observation: Observation,
    canvas: Canvas,
    kernel: Kernel,
    alpha: Weight,
    scale: int,
    size: int,
    centred: bool,
    pixels: Float[Array, "batch h w 1"] | float = 1,
) -> Float[Array, "batch solves size size"]:
    """Solve_K for the middle `size` taps, on high-passed pictures, once for each of several weightings of the pixels.

    A wrong kernel shows most at strong, isolated edges, and a soft scene shows everywhere. The differences
    between the solves let Net_K tell the two apart.
    """
    contrast = features.contrast(observation)
    to_grey = np.kron(np.eye(scale**2, dtype=np.float32), features.GREY[:, None])
    y = features.grey(observation.y) / contrast
    grey = jnp.matmul(canvas, to_grey, precision=HIGHEST) / contrast
    residual = jnp.moveaxis(misfit(y, grey, kernel, scale, 0, centred), 1, -1)
    whole, rest = divmod(centred * (scale - 1) / 2, 1)  # HR pixels from the corner grid to the canvas's.
    on_corner_grid = jnp.roll(to_space(grey, scale)[..., 0], (-int(whole),) * 2, (1, 2))
    x, basis, grid = _coarsen(on_corner_grid, size, scale)
    if rest:
        places = centre_grid.positions(size)
        basis = (basis @ windowed_sinc(places[:, None] - rest - places)).astype(np.float32)
    slopes, ridges, high, isolated = _views(x, y.shape[1:3], grid)
    strong = safe_sqrt(local_mean(features.energy(features.gradients(y))))

    # Channels come first until the solve, which wants them so: a CPU is slow over a last axis of 2.
    window = (features.window(observation, 5) * pixels)[..., 0]
    plain = jnp.broadcast_to(window, y.shape[:3])
    weights = jnp.stack([plain, strong[..., 0] * window, isolated * window, plain], 1)[:, :, None]
    misfits = _high_passes(residual) * weights
    planes = force_row_major(jnp.stack([*slopes, *slopes, *ridges, high, jnp.zeros_like(high)], 1))
    fine_weights = weights.repeat(grid, 3).repeat(grid, 4)
    regressors = force_row_major(planes.reshape(len(y), SOLVES, 2, *high.shape[1:]) * fine_weights)
    energy = (regressors**2).reshape(len(y), SOLVES, -1).sum(-1) / 4
    if observation.pooled:  # Solve_K sums over channels, so the crops become channels of one picture.
        regressors, misfits = (v.swapaxes(0, 1).reshape(1, SOLVES, -1, *v.shape[3:]) for v in (regressors, misfits))
        alpha = alpha[:1]
        energy = energy.sum(0, keepdims=True)
    regressors, misfits = (jnp.moveaxis(v, 2, -1) for v in (regressors, misfits))
    # The problem is linear, so solving for the misfit from a zero kernel gives the step from the current one.
    zero = jnp.zeros((len(basis),) * 2, kernel.dtype)
    step = solve_k(misfits, regressors, zero, alpha[:, None] * (energy + 1e-3), grid, floor_alpha=True)
    return resized(kernel, size)[:, None] + jnp.einsum("bsij,iu,jv->bsuv", step, basis, basis, precision=HIGHEST)


def _high_passes(residual: Float[Array, "batch h w 1"]) -> Float[Array, "batch solves 2 h w"]:
    """Both slopes for each solve but the last, which takes the difference from the local mean.

    As slices, XLA would compute the residual again for every one of them.
    """
    filters = np.zeros((5, 5, SOLVES, 2), np.float32)
    filters[2, 2, :-1] = -1
    filters[3, 2, :-1, 0] = filters[2, 3, :-1, 1] = 1
    filters[..., -1, 0] = np.pad([[1]], 2) - 1 / 25
    table = jnp.asarray(filters.reshape(5, 5, 1, -1), residual.dtype)
    passes = lax.conv_general_dilated(residual, table, (1, 1), "SAME", dimension_numbers=NHWC, precision=HIGHEST)
    return jnp.moveaxis(passes, -1, 1).reshape(len(residual), SOLVES, 2, *residual.shape[1:3])


def _coarsen(x: Picture, size: int, scale: int) -> tuple[Picture, Float[np.ndarray, "unknowns k"], int]:
    """The picture, the pieces that a kernel's step is built from along each axis, and the scale between them.

    From x4 up, the running image has little at its finest scale to tell single taps apart by. So the step is a sum
    of triangles two pixels apart, which makes it an exact Solve_K of half the scale on the filtered picture.
    """
    if scale < 4 or scale % 2 or size < 3:
        return x, np.eye(size, dtype=np.float32), scale
    padded = jnp.pad(x, ((0, 0), (1, 0), (1, 0)))
    rows = force_row_major(padded[:, :-1:2] + 2 * padded[:, 1::2] + padded[:, 2::2])
    x = force_row_major(rows[..., :-1:2] + 2 * rows[..., 1::2] + rows[..., 2::2]) / 16
    count = (size // 2 - 1) // 2
    distance = np.abs(np.arange(size) - size // 2 - 2 * np.arange(-count, count + 1)[:, None])
    return x, (np.maximum(2 - distance, 0) / 4).astype(np.float32), scale // 2


def _views(
    x: Picture, shape: tuple[int, ...], scale: int
) -> tuple[list[Picture], list[Picture], Picture, Float[Array, "batch h w"]]:
    """Of the grey canvas, over y: its slopes, their ridges, a high-pass, and how isolated its edges are."""

    def over_y(plane: Picture, beyond: int = 0) -> Picture:
        start = MARGIN * scale - beyond
        return plane[:, start:, start:][:, : shape[0] * scale + 2 * beyond, : shape[1] * scale + 2 * beyond]

    def differences(gap: int) -> list[Picture]:
        here = x[:, :-gap, :-gap]
        return [x[:, gap:, :-gap] - here, x[:, :-gap, gap:] - here]

    # The slopes and the high-pass step by whole LR pixels, as the misfit's do, so the same kernel links the two.
    down, across = differences(scale)
    high = over_y(x) - box(over_y(x, 2 * scale), 2, gap=scale)
    around = 1.5 * box(over_y(down**2 + across**2, scale + 1), scale + 1) + 1
    slopes = [over_y(down), over_y(across)]

    down, across = differences(1)
    steep = scale**2 * over_y(down**2 + across**2, 2 * scale + scale // 2)
    power, size = (box(box(plane, scale // 2, stride=scale), 2) for plane in (steep, safe_sqrt(steep)))
    ridges = [v**3 / (v**2 + around) for v in slopes]
    isolated = (power / (size**2 + 0.2)) ** 2
    return slopes, ridges, high, isolated
