"""Finding what was laid over a soft picture afterwards: a date stamp, a watermark, a frame or black bars.

Such things are sharper than the picture's blur allows. They would narrow its kernel, and ring under the right one.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Plane = Float[np.ndarray, "h w"]
Mask = Bool[np.ndarray, "h w"]

CELL = 4  # Pixels.
_SOFT = 0.5  # The hardness under which a picture is soft. A resized one has about 1, and a drawn one 2.
_MOST = 0.2  # The largest share of a picture that stamps cover. More than that is a sharp subject.


def find(y: Float[np.ndarray, "h w c"], noise: float) -> Mask | None:
    if min(y.shape[:2]) < 12 * CELL:
        return None
    plane = y[..., y.shape[-1] // 2]
    top, bottom, left, right = (_bar(side, noise) for side in (plane, plane[::-1], plane.T, plane.T[::-1]))
    inside = slice(top, len(plane) - bottom), slice(left, plane.shape[1] - right)
    soft, stamps = _stamps(plane[inside], noise)
    if not soft:
        return None
    for other in (0, 2) if y.shape[-1] == 3 else ():  # An orange date may be as green as its background.
        stamps |= _stamps(y[..., other][inside], noise)[1]
    if not (stamps.any() or top or bottom or left or right):
        return None
    mask = np.ones(plane.shape, bool)
    h, w = mask[inside].shape
    mask[inside] = np.pad(stamps, (0, 1), "edge").repeat(CELL, 0).repeat(CELL, 1)[:h, :w]
    return mask


def _bar(plane: Plane, noise: float) -> int:
    """The number of first rows that are of one colour and end in a hard edge."""
    rows = 255 * plane[: len(plane) // 3, :: max(1, plane.shape[1] // 256)]
    off = np.abs(rows - np.median(rows[0]))
    plain = np.median(off, axis=1) <= 3 + noise
    count = int(plain.argmin())
    if not 0 < count < len(rows) - 3 or np.quantile(off[count - 1], 0.75) > 8 + 2 * noise:
        return 0
    # An edge that was blurred with the picture takes several rows. One that was resized takes two.
    edge = off[count : count + 3, off[count + 2] > 12]
    if edge.shape[1] <= off.shape[1] / 2:
        return 0
    first, second = np.median(edge[:2] / edge[2], axis=1)  # Column by column, since the picture may vary along the bar.
    return count + int(first < 0.8) if second > 0.92 and first > 0.35 else 0


def _stamps(plane: Plane, noise: float) -> tuple[bool, Mask]:
    """Whether the picture is soft, and its cells that are far harder and stronger than the rest."""
    fine, coarse = _energies(plane)
    fine = np.maximum(fine - 2 * (noise**2 + 0.1), 0)
    hardness = np.sqrt(ndimage.uniform_filter(fine, 3).clip(0) / (ndimage.uniform_filter(coarse, 3) + 1 + noise**2))
    structure = coarse > max(np.median(coarse), 3 + noise**2)
    if structure.mean() < 0.15 or (usual := np.median(hardness[structure])) > _SOFT:
        return False, np.zeros_like(structure)
    strong = fine > max(8 * np.quantile(fine[structure], 0.7), 20)
    # A stamp stands well clear of the rest, while a subject in focus shades into it. Its round letters are softer.
    labels, _ = ndimage.label(ndimage.binary_dilation(strong & (hardness > max(2 * usual, 0.4)), np.ones((3, 3))))
    found = np.isin(labels, labels[strong & (hardness > max(2.5 * usual, 0.85))])
    return True, found if found.mean() <= _MOST else np.zeros_like(found)


def _energies(plane: Plane) -> tuple[Plane, Plane]:
    """In each cell, in squared grey levels: that of the finest detail, and that of the detail four pixels wide."""
    h, w = (n // CELL * CELL for n in plane.shape)
    padded = np.pad(255 * plane[:h, :w], 2, "symmetric")
    found = []
    for top in range(0, h, 64):  # Strips stay in the cache.
        strip = padded[top : top + 68]
        fine: Plane = np.zeros((len(strip) - 4, w), np.float32)
        coarse = fine.copy()
        for a, b, c, d, e in (
            [strip[i : i + len(fine), 2:-2] for i in range(5)],
            [strip[2:-2, i : i + w] for i in range(5)],
        ):
            outer = a + e - 2 * c
            inner = b + d - 2 * c
            fine += (outer - 4 * inner) ** 2
            coarse += outer**2
        rows = np.stack([fine / 140, coarse / 12]).reshape(2, -1, CELL, w).mean(2)
        found.append(sum(rows[..., i::CELL] for i in range(CELL)) / CELL)
    both = np.concatenate(found, 1)
    return both[0], both[1]


def filled(y: Float[np.ndarray, "h w c"], mask: Mask) -> Float[np.ndarray, "h w c"]:
    """With the picture continued smoothly under the mask, so that no edge is left there."""
    if not mask.any() or mask.all():
        return y
    h, w = mask.shape
    even = ((0, h % 2), (0, w % 2))
    known = np.pad(~mask, even).astype(np.float32)[..., None]
    known_values = np.pad(y, (*even, (0, 0))) * known
    sums, counts = (v[::2, ::2] + v[1::2, ::2] + v[::2, 1::2] + v[1::2, 1::2] for v in (known_values, known))
    coarse = filled(sums / counts.clip(1), counts[..., 0] == 0)
    out = y.copy()
    at = np.argwhere(mask).T
    for channel in range(y.shape[-1]):
        out[..., channel][mask] = ndimage.map_coordinates(coarse[..., channel], at / 2 - 0.25, order=1, mode="nearest")
    return out


def share(mask: Mask, scale: int) -> Float[np.ndarray, "height width 1"]:
    """The weight of the overlay's own restoration, which fades out within two pixels of the mask."""
    near = ndimage.uniform_filter(ndimage.maximum_filter(mask, 3).astype(np.float32), 3)
    return near.repeat(scale, 0).repeat(scale, 1)[..., None]
