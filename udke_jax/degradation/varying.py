"""Blur that varies: each LR pixel's kernel is the bilinear mix of the four nearest in a grid.

Between four neighbouring centres that is a mix of four plain blurs. So each such patch takes one FFT and four inverse
ones, however fine the grid is.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from udke_jax.degradation import fourier
from udke_jax.degradation.xla import standard_promotion, total

if TYPE_CHECKING:
    from jaxtyping import Complex, Float, Int

    Grid = Float[Array, "rows columns k k"]

Margins = tuple[tuple[int, int], tuple[int, int]]  # LR pixels before and after the cells, down and across.
NO_MARGINS: Margins = ((0, 0), (0, 0))


def positions(length: int, count: int, margin: tuple[int, int] = (0, 0)) -> Float[np.ndarray, " length"]:
    """Of the pixels along an axis, from 0 at the first cell's centre to `count - 1` at the last one's."""
    return (np.arange(length) - margin[0] + 0.5) * count / (length - sum(margin)) - 0.5


def shares(places: Float[np.ndarray, " length"], count: int) -> Float[np.ndarray, "count length"]:
    """Each kernel's at these positions. Beyond the outer centres, the outer kernels have it all."""
    return np.maximum(1 - np.abs(places.clip(0, count - 1) - np.arange(count)[:, None]), 0)


class Segments(NamedTuple):
    """One axis, cut at the cells' centres. A segment lies between two kernels, which at either end are the same."""

    sources: Int[np.ndarray, "segments span"]  # The HR pixels that each segment's blur reads.
    later: Float[np.ndarray, "segments pixels"]  # The share of its second kernel.
    order: Int[np.ndarray, " length"]  # Where each LR pixel is among all segments' pixels.
    halo: int  # LR pixels that come before a segment's own.

    @classmethod
    def of(cls, length: int, count: int, margin: tuple[int, int], size: int, scale: int) -> Segments:
        places = positions(length, count, margin) + 1
        segment = np.floor(places).clip(0, count).astype(int)
        starts = np.searchsorted(segment, np.arange(count + 1))
        pixels = np.bincount(segment).max()
        halo = -(-(size // 2) // scale)
        span = scale * fourier.fast_length(int(pixels) + 2 * halo)
        sources = (scale * (starts[:, None] - halo) + np.arange(span)) % (scale * length)
        later = places.take(starts[:, None] + np.arange(pixels), mode="clip") - np.arange(count + 1)[:, None]
        return cls(sources, later.clip(0, 1), segment * pixels + np.arange(length) - starts[segment], halo)


class Patches(NamedTuple):
    """The forward map in steps, so that a solve can keep whichever half does not change."""

    down: Segments
    across: Segments
    scale: int

    @classmethod
    def of(cls, shape: tuple[int, ...], grid: tuple[int, ...], scale: int, margins: Margins) -> Patches:
        """For an LR picture and a grid of these shapes."""
        down, across = (Segments.of(shape[i], grid[i], margins[i], grid[-1], scale) for i in (0, 1))
        return cls(down, across, scale)

    @property
    def shape(self) -> tuple[int, int]:
        return self.down.sources.shape[1] // self.scale, self.across.sources.shape[1] // self.scale

    def spectra(self, x: Float[Array, "height width c"]) -> Complex[Array, "down across phases c h half"]:
        patches = x[self.down.sources][:, :, self.across.sources].swapaxes(1, 2)
        return fourier.spectrum(jax.vmap(jax.vmap(lambda patch: fourier.split(patch, self.scale)))(patches))

    def transfers(self, grid: Grid) -> Complex[Array, "down across phases 1 h half"]:
        grid = jnp.pad(grid, ((1, 1), (1, 1), (0, 0), (0, 0)), "edge")
        return jax.vmap(jax.vmap(lambda kernel: fourier.transfer(kernel, self.scale, self.shape)[:, None]))(grid)

    @standard_promotion()
    def blur(self, spectra: Array, transfers: Array) -> Float[Array, "h w c"]:
        rows, columns = spectra.shape[:2]
        down = self.down.later.astype(spectra.real.dtype)[:, None, None, :, None]
        across = self.across.later.astype(down.dtype)[:, None, None, :]

        def under(i: int, j: int) -> Float[Array, "down across c h w"]:
            products = spectra * transfers[i : i + rows, j : j + columns]
            planes = fourier.planes(total(jnp.moveaxis(products, 2, 0)), self.shape)
            return planes[..., self.down.halo :, self.across.halo :][..., : down.shape[3], : across.shape[3]]

        upper, lower = ((1 - across) * under(i, 0) + across * under(i, 1) for i in (0, 1))
        mixed = ((1 - down) * upper + down * lower).transpose(0, 3, 1, 4, 2)
        return mixed.reshape(down.size, across.size, -1)[self.down.order][:, self.across.order]


def windows(length: int, count: int, margin: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Along an axis, for each kernel: a run of LR pixels that holds all that it has a share in, and those shares."""
    everywhere = shares(positions(length, count, margin), count)
    span = min(fourier.fast_length(int(np.count_nonzero(everywhere, 1).max())), length)
    pixels = np.minimum((everywhere > 0).argmax(1), length - span)[:, None] + np.arange(span)
    return pixels, np.take_along_axis(everywhere, pixels, 1)
