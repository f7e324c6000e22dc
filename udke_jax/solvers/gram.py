"""The normal equations of Solve_K, without the patch matrix."""

from __future__ import annotations

from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from udke_jax.degradation import checks, fourier
from udke_jax.degradation.xla import HIGHEST, standard_promotion
from udke_jax.solvers import correlation

if TYPE_CHECKING:
    from jaxtyping import Bool, Complex, Float, Int

    Equations = tuple[Float[Array, "*batch n n"], Float[Array, "*batch n"]]


@standard_promotion()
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
        # Take out the rows whose windows wrap, and the columns, and put back what that took out twice.
        rows = _outer_rows(y, x, size)
        columns = _outer_rows(y.swapaxes(0, 1), x.swapaxes(0, 1), size)
        corners = _corners(y, x, size)
        turned = np.arange(size**2).reshape(size, size).T.ravel()
        gram += corners[0] - rows[0] - _pick(columns[0], turned)
        rhs += corners[1] - rows[1] - columns[1][turned]
    return gram, rhs


def _pick(table: Float[Array, "*axes"], index: Int[np.ndarray, " n"]) -> Float[Array, "n n"]:
    """Index the first half of the axes, which are for rows, and the second half, for columns, alike."""
    return table.reshape(int(np.prod(table.shape[: table.ndim // 2])), -1)[index].T[index].T


def inside(length: int, size: int, scale: int) -> np.ndarray:
    """Along one axis: which LR pixels have their whole window inside the image."""
    centres = scale * np.arange(length)
    return (centres >= size // 2) & (centres + size // 2 < scale * length)


def _outer_windows(length: int, size: int, scale: int) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, "n k"]]:
    """Along one axis: the LR pixels whose window wraps, and the HR pixels in each of those."""
    outer = np.flatnonzero(~inside(length, size, scale))
    return outer, (scale * outer[:, None] + np.arange(size) - size // 2) % (scale * length)


def _outer_rows(y: Float[Array, "h w c"], x: Float[Array, "height width c"], size: int) -> Equations:
    """Of the LR rows whose windows wrap. They are whole, so their sums are correlations along the row."""
    h, w, channels = y.shape
    scale = len(x) // h
    outer, windows = _outer_windows(h, size, scale)
    if not outer.size:
        return jnp.zeros((size**2,) * 2, x.dtype), jnp.zeros(size**2, x.dtype)
    lines = x[windows].reshape(-1, size, w, scale, channels).transpose(1, 3, 0, 4, 2).reshape(size * scale, -1, 1, w)
    lines = jnp.concatenate([lines, y[outer].swapaxes(1, 2).reshape(1, -1, 1, w)])
    spectra = fourier.spectrum(lines)[:, :, 0]
    offset, phase = fourier.taps(size, scale)
    reach = offset[-1] - offset[0]
    waves = fourier.waves(np.arange(-reach, reach + 1), w, w // 2 + 1) * fourier.parseval((1, w))
    products = jnp.einsum("pcf,qcf->fpq", spectra.conj(), spectra, precision=HIGHEST)
    table = jnp.tensordot(products, waves.astype(products.dtype), (0, 1), precision=HIGHEST).real
    pairs = table[:-1, :-1].reshape(size, scale, size, scale, -1).transpose(1, 3, 4, 0, 2)
    gram = pairs[phase[:, None], phase, offset - offset[:, None] + reach].transpose(2, 0, 3, 1)
    rhs = table[-1, :-1].reshape(size, scale, -1)[:, phase, offset + reach]
    return gram.reshape(size**2, -1), rhs.ravel()


def _corners(y: Float[Array, "h w c"], x: Float[Array, "height width c"], size: int) -> Equations:
    """Of the LR pixels whose windows wrap both ways, by their patch matrix."""
    (rows, down), (columns, across) = (_outer_windows(n, size, len(x) // len(y)) for n in y.shape[:2])
    patches = x[down][:, :, across].transpose(1, 3, 0, 2, 4).reshape(size**2, -1)
    samples = y[rows][:, columns].ravel()
    return jnp.matmul(patches, patches.T, precision=HIGHEST), jnp.matmul(patches, samples, precision=HIGHEST)
