"""How well a kernel explains y given x, worked out on both images less x's mean.

The mean says only what the kernel sums to, but it would dominate every sum and so set their rounding error. With
P the patch matrix of the centred x, the residual is `y - P k + mean * (1 - sum(k))`.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import HIGHEST
from udke_jax.solvers.cholesky import System
from udke_jax.solvers.gram import Pair, equations, inside

if TYPE_CHECKING:
    from jaxtyping import Array, Bool, Complex, Float

    Kernel = Float[Array, "k k"]
    Spectrum = Complex[Array, "c h half"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    pair: Pair  # Centred.
    mean: Float[Array, " c"]
    size: int = dataclasses.field(metadata={"static": True})
    method: str = dataclasses.field(metadata={"static": True})
    boundary: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, y: Float[Array, "h w c"], x: Float[Array, "height width c"], size: int, method: str, boundary: str
    ) -> Fit:
        # Any constant would give the same solution, so a sample's mean will do.
        mean = lax.stop_gradient(x[:: 1 + len(x) // 64]).mean((0, 1))
        return cls(Pair.of(y - mean, x - mean), mean, size, method, boundary)

    @property
    def scale(self) -> int:
        return len(self.pair.x) // len(self.pair.y)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pair.y.shape[:2]

    @property
    def lines(self) -> list[Bool[np.ndarray, " n"]]:
        """The rows and the columns of y that count."""
        return [inside(n, self.size, self.scale) | (self.boundary == "wrap") for n in self.shape]

    def descent(self, kernel: Kernel) -> Kernel:
        """Minus half the gradient of `|degrade(x, kernel) - y|^2`."""
        gain = fourier.transfer(kernel, self.scale, self.shape)
        centred = self.pair.y_spectrum[0] - (gain[:, None] * self.pair.x_spectra).sum(0)
        if self.boundary == "valid":
            centred = fourier.spectrum(fourier.planes(centred, self.shape) * self._mask())
        taps, each = self._with_mean(self._correlate(centred), centred[:, 0, 0].real, kernel)
        return taps + each

    def linearised(self, kernel: Kernel) -> tuple[System, tuple[Kernel, Float[Array, ""]]]:
        """The Gram matrix, and `descent` in two terms: one for each tap, and one for all."""
        pair = self.pair
        gram, rhs = equations(pair, self.size, self.method, self.boundary)
        taps = (rhs - jnp.matmul(gram, kernel.ravel(), precision=HIGHEST)).reshape(kernel.shape)
        cross, energy = self._mean_terms()
        sums = (
            pair.y_spectrum[0, :, 0, 0].real
            if self.boundary == "wrap"
            else (pair.y * self._mask()[..., None]).sum((0, 1))
        )
        taps, each = self._with_mean(taps, sums, kernel)
        return System(gram, cross.ravel(), energy), (taps, each - (cross * kernel).sum())

    def _with_mean(self, taps: Kernel, sums: Float[Array, " c"], kernel: Kernel) -> tuple[Kernel, Float[Array, ""]]:
        """Complete the correlation of a centred residual, whose channels add up to `sums`, with the centred x."""
        (cross, energy), lack = self._mean_terms(), 1 - kernel.sum()
        return taps + cross * lack, (self.mean * sums).sum() + energy * lack

    def _mean_terms(self) -> tuple[Kernel, Float[Array, ""]]:
        """The mean's inner product with each column of P, and with itself."""
        energy = (self.mean**2).sum() * float(self.lines[0].sum() * self.lines[1].sum())
        if self.boundary == "valid":
            return self._correlate(self.mean[:, None, None] * fourier.spectrum(self._mask())), energy
        by_phase = (self.pair.x_spectra[:, :, 0, 0].real * self.mean).sum(1).reshape(self.scale, -1)
        _, phase = fourier.taps(self.size, self.scale)
        return by_phase[np.ix_(phase, phase)], energy

    def _correlate(self, spectrum: Spectrum) -> Kernel:
        """`P^T` times the LR image that has this spectrum."""
        cross = (self.pair.x_spectra * spectrum.conj()).sum(1)
        return fourier.at_taps(cross, self.size, self.scale, self.shape)

    def _mask(self) -> Float[Array, "h w"]:
        rows, columns = (jnp.asarray(line, self.mean.dtype) for line in self.lines)
        return rows[:, None] * columns
