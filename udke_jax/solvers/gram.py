"""The normal equations of Solve_K, without the patch matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.xla import HIGHEST
from udke_jax.solvers import correlation

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Int

    Equations = tuple[Float[Array, "*batch n n"], Float[Array, "*batch n"]]


def normal_equations(
    y: ArrayLike, x: ArrayLike, size: int, scale: int = 2, method: str = "auto", boundary: str = "wrap"
) -> Equations:
    """The `gram` and `rhs` with `|degrade(x, k) - y|^2 = v @ gram @ v - 2 * rhs @ v + |y|^2`, for `v = k.ravel()`.

    They add up over tiles or images that share a kernel. Shapes are `(..., size**2, size**2)` and
    `(..., size**2)`. `size` is the kernel's odd side; the other arguments are as for `solve_k`.

    >>> gram, rhs = normal_equations(jnp.ones((4, 4, 3)), jnp.ones((8, 8, 3)), size=3)
    >>> gram.shape, round(float(rhs[0]))
    ((9, 9), 48)
    """
    scale = checks.as_scale(scale)
    y, x = checks.as_pair(y, x, scale)
    checks.check_batches(y=y.shape[:-3], x=x.shape[:-3])
    if not isinstance(size, Integral) or size < 1 or size % 2 == 0:
        raise ValueError(f"size must be the kernel's side as an odd Python integer, not {size!r}")
    check_method(method)
    valid_lines(y, x, size, scale, boundary)
    dtype = checks.working_dtype(y, x)
    return _equations(y.astype(dtype), x.astype(dtype), int(size), scale, method, boundary)


def check_method(method: str) -> None:
    if method not in ("auto", "conv", "fft"):
        raise ValueError(f"method is {method!r}; choose 'auto', 'conv' or 'fft'")


def valid_lines(y: Array, x: Array, size: int, scale: int, boundary: str) -> tuple[Bool[np.ndarray, " n"], ...]:
    """The rows and the columns of y that count under this boundary, or nothing if all do."""
    checks.check_boundary(boundary)
    if boundary == "wrap":
        return ()
    rows, columns = (inside(n, size, scale) for n in y.shape[-3:-1])
    if not (rows.any() and columns.any()):
        raise ValueError(
            f"with boundary='valid', no {size}x{size} window lies inside x of shape {x.shape}; "
            "use a larger image or a smaller kernel"
        )
    return rows[:, None, None], columns[:, None]


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
@partial(jnp.vectorize, excluded={2, 3, 4, 5}, signature="(h,w,c),(H,W,c)->(n,n),(n)")
def _equations(
    y: Float[Array, "h w c"], x: Float[Array, "height width c"], size: int, scale: int, method: str, boundary: str
) -> Equations:
    return equations(Pair.of(y, x), size, method, boundary)


class Pair(NamedTuple):
    """Two images, with the LR-size spectra of y and of x's phases. XLA drops whichever are not used."""

    y: Float[Array, "h w c"]
    x: Float[Array, "height width c"]
    y_spectrum: Complex[Array, "1 c h half"]
    x_spectra: Complex[Array, "phases c h half"]

    @classmethod
    def of(cls, y: Float[Array, "h w c"], x: Float[Array, "height width c"]) -> Pair:
        return cls(y, x, fourier.spectrum(fourier.split(y, 1)), fourier.spectrum(fourier.split(x, len(x) // len(y))))

    @property
    def scale(self) -> int:
        return len(self.x) // len(self.y)


def equations(pair: Pair, size: int, method: str, boundary: str) -> Equations:
    y = pair.y
    x = pair.x
    scale = pair.scale
    offset, phase = fourier.taps(size, scale)
    reach = int(offset[-1] - offset[0])
    lags = 2 * reach + 1
    if method == "conv":
        table = correlation.by_conv([fourier.split(x, scale), fourier.split(y, 1)], reach)
    else:
        table = correlation.from_spectra([pair.x_spectra, pair.y_spectrum], y.shape[1], reach)

    # Taps u and v meet in the correlation of their two phases, at the difference of their offsets.
    pairs = table[:-1, :-1].reshape(scale, scale, scale, scale, lags, lags).transpose(0, 2, 4, 1, 3, 5)
    index = (phase[:, None] * scale + phase) * lags + offset - offset[:, None] + reach
    gram = _pick(pairs, index.ravel()).reshape((size,) * 4).swapaxes(1, 2).reshape(size**2, -1)
    with_y = table[-1, :-1].reshape(scale, scale, lags, lags).swapaxes(1, 2)
    rhs = _pick(with_y, phase * lags + offset + reach).ravel()
    if boundary == "valid":
        wrapped = _wrapped_windows(y, x, size, scale)
        gram = gram - wrapped[:-1, :-1]
        rhs = rhs - wrapped[-1, :-1]
    return gram, rhs


def _pick(table: Float[Array, "*axes"], index: Int[np.ndarray, " n"]) -> Float[Array, "n n"]:
    """Index the first half of the axes, which are for rows, and the second half, for columns, alike."""
    return table.reshape(int(np.prod(table.shape[: table.ndim // 2])), -1)[index].T[index].T


def inside(length: int, size: int, scale: int) -> np.ndarray:
    """Along one axis: which LR pixels have their whole window inside the image."""
    centres = scale * np.arange(length)
    return (centres >= size // 2) & (centres + size // 2 < scale * length)


def _wrapped_windows(
    y: Float[Array, "h w c"], x: Float[Array, "height width c"], size: int, scale: int
) -> Float[Array, "n+1 n+1"]:
    """The Gram matrix of [window, y] over the LR pixels whose window wraps, one line of them at a time."""
    h, w, _ = y.shape
    taps = np.arange(size) - size // 2
    rows = inside(h, size, scale)
    columns = inside(w, size, scale)
    total = jnp.zeros((size**2 + 1,) * 2, x.dtype)
    for axis, lines, along in ((0, ~rows, np.arange(w)), (1, ~columns, np.flatnonzero(rows))):
        if not lines.any():
            continue
        chosen = np.flatnonzero(lines)
        bands = jnp.take(x, (scale * chosen[:, None] + taps) % x.shape[axis], axis)
        bands = bands.swapaxes(1, 2) if axis == 0 else bands.swapaxes(0, 1)
        values = jnp.moveaxis(jnp.take(y, chosen, axis), axis, 0)
        windows = (scale * along[:, None] + taps) % x.shape[1 - axis]
        total += _sum_lines(jax.checkpoint(partial(_line, windows=windows, along=along, axis=axis)), bands, values)
    return total


def _sum_lines(
    line: Callable[[Array, Array], Array],
    bands: Float[Array, "lines length k c"],
    values: Float[Array, "lines pixels c"],
) -> Float[Array, "n+1 n+1"]:
    first = line(bands[0], values[0])  # Not zeros: under shard_map the sum must vary across devices as x does.
    return lax.scan(lambda total, pair: (total + line(*pair), None), first, (bands[1:], values[1:]))[0]


def _line(
    band: Float[Array, "length k c"],
    values: Float[Array, "pixels c"],
    windows: np.ndarray,
    along: np.ndarray,
    axis: int,
) -> Float[Array, "n+1 n+1"]:
    patches = band[windows].transpose((2, 1, 0, 3) if axis == 0 else (1, 2, 0, 3)).reshape(windows.shape[1] ** 2, -1)
    both = jnp.concatenate([patches, values[along].reshape(1, -1)])
    return jnp.matmul(both, both.T, precision=HIGHEST)
