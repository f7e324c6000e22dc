"""Test cases made by degrading photos under a protocol."""

import dataclasses
import io
import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from PIL import Image

from udke_jax.choices import LARGEST_SCALE
from udke_jax.data.sources import Photo
from udke_jax.evaluation import protocols
from udke_jax.imagefiles.picture import from_float, to_float
from udke_jax.kernels.ops import Kernel
from udke_jax.kernels.sample import default_size, sample_kernels, sample_wide_kernel

Picture = Float[np.ndarray, "h w c"]  # Grey or RGB.

SHAKE = {"shake": 1, "defocus": 0, "gaussian": 0, "resize": 0}
SHAKE_SIZE = 31


def check_scale(scale: int) -> int:
    if isinstance(scale, bool | float) or scale not in range(1, LARGEST_SCALE + 1):
        raise ValueError(f"the scale is {scale!r}, but must be a whole number from 1 to {LARGEST_SCALE}")
    return scale


class Case(NamedTuple):
    name: str  # Unique among the cases of one set at one noise level.
    noise: float | None  # None where it is unknown.
    kernel_name: str
    kernel: Kernel | None  # The whole blur, centred: under Levin's score, perhaps only to the nearest pixel.
    load: Callable[[], tuple[Picture | None, Picture]]  # The truth, if there is one, and the LR picture.
    aliases: tuple[str, ...] = ()  # Other stems after which a method may have named its result.


@dataclasses.dataclass
class TestSet:
    name: str
    protocol: protocols.Protocol
    scale: int
    cases: list[Case]
    mean_kernel: Kernel | None
    origin: str = ""  # What was recognised, in one line.
    crop: int | None = None  # The border that is left out of the scores, in place of the protocol's.
    skipped: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)  # Left-out images' aliases, by name.
    ready_made: bool = False  # Its pairs were read from files, so they may not match.
    shift: list[float] | None = None  # Of those pairs from their grid, as measured: HR pixels down and right.

    @property
    def border(self) -> int:
        return self.protocol.unscored(self.scale) if self.crop is None else self.crop


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Everything that decides the LR pictures, apart from the photos and the noise level."""

    protocol: protocols.Protocol
    scale: int
    pool: Mapping[str, Kernel] | None = None
    seed: int = 0
    each_kernel: bool = False
    jpeg: int | None = None

    def __post_init__(self) -> None:
        if (self.pool or self.each_kernel) and self.protocol.kernels != "pool":
            raise ValueError(
                f"the {self.protocol.name} protocol makes its own kernels; a pool needs camera, paper or levin"
            )
        if self.each_kernel and not self.pool:
            raise ValueError("--each-kernel needs --kernels")
        if self.jpeg is not None and not 1 <= self.jpeg <= 100:
            raise ValueError(f"the JPEG quality is {self.jpeg}, but must be from 1 to 100")


@cache
def sampled_pool(size: int, scale: int, seed: int, count: int = 100) -> dict[str, Kernel]:
    kernels = np.asarray(sample_kernels(jax.random.key(seed), count, scale, size), np.float64)
    return {f"sampled {i}": kernel for i, kernel in enumerate(kernels)}


def wide_pool(size: int, seed: int, count: int = 100, families: Mapping[str, float] = SHAKE) -> dict[str, Kernel]:
    draw = jax.jit(jax.vmap(partial(sample_wide_kernel, size=size, families=families)))
    kernels = np.asarray(draw(jax.random.split(jax.random.key(seed), count)), np.float64)
    return {f"sampled {i}": kernel for i, kernel in enumerate(kernels)}


def degraded_set(name: str, photos: Iterable[Photo], recipe: Recipe, noises: Iterable[float]) -> TestSet:
    """Cases for each photo and noise level. Photos are taken in name order, however they arrive."""
    protocol = recipe.protocol
    scale = recipe.scale
    noises = list(dict.fromkeys(noises))
    if protocol.kernels == "pool" and not recipe.pool:
        size = 11 if protocol.name == "paper" else default_size(scale)
        pool = wide_pool(SHAKE_SIZE, recipe.seed) if protocol.best_shift else sampled_pool(size, scale, recipe.seed)
        recipe = dataclasses.replace(recipe, pool=pool)
    cases = []
    for index, photo in enumerate(sorted(photos, key=lambda photo: photo.name)):
        # The camera benchmark goes by rank. Elsewhere an image's draw does not depend on the other images.
        seed = (recipe.seed << 32) + (index if protocol.name == "camera" else zlib.crc32(ascii(photo.name).encode()))
        kernels = _kernels(recipe, index, np.random.default_rng([seed, 1]))
        for number, (label, (applied, whole)) in enumerate(kernels.items()):
            case = f"{photo.name}.k{number}" if len(kernels) > 1 else photo.name
            cases += [Case(case, n, label, whole, partial(_load, photo, recipe, applied, n, seed)) for n in noises]
    return TestSet(name, protocol, scale, cases, _mean_kernel(recipe))


def _kernels(recipe: Recipe, index: int, rng: np.random.Generator) -> dict[str, tuple[Kernel, Kernel]]:
    """The kernels for one photo: as applied, and as the centred whole blur."""
    kind = recipe.protocol.kernels
    scale = recipe.scale
    if recipe.pool:
        names = list(recipe.pool)
        chosen = names[index % len(names) if recipe.protocol.name == "camera" else rng.integers(len(names))]
        return {name: (recipe.pool[name],) * 2 for name in (names if recipe.each_kernel else [chosen])}
    if kind in ("isotropic", "anisotropic"):
        return {kind: protocols.fkp_kernels(rng, scale, kind == "isotropic")}
    blurs = protocols.gaussian8_kernels(scale) if kind == "gaussian8" else {"bicubic": np.ones((1, 1))}
    return {name: (kernel, protocols.with_bicubic(kernel, scale)) for name, kernel in blurs.items()}


def mean_of(kernels: Iterable[Kernel]) -> Kernel | None:
    kernels = list(kernels)
    size = max(map(len, kernels), default=0)
    if not kernels:
        return None
    return np.mean([np.pad(kernel, (size - len(kernel)) // 2) for kernel in kernels], 0)


def _mean_kernel(recipe: Recipe) -> Kernel | None:
    if recipe.pool:
        return mean_of(recipe.pool.values())
    rng = np.random.default_rng(0)
    draws = 1 if recipe.protocol.shrink else 500
    return mean_of(whole for _ in range(draws) for _, whole in _kernels(recipe, 0, rng).values())


def _load(photo: Photo, recipe: Recipe, kernel: Kernel, noise: float, seed: int) -> tuple[Picture, Picture]:
    truth, low = protocols.observe(recipe.protocol, photo.load(), kernel, recipe.scale)
    stored = from_float(low + np.random.default_rng(seed).normal(0, noise / 255, low.shape), np.uint8)
    if recipe.jpeg:
        buffer = io.BytesIO()
        Image.fromarray(stored[..., 0] if stored.shape[-1] == 1 else stored).save(buffer, "JPEG", quality=recipe.jpeg)
        stored = np.atleast_3d(np.asarray(Image.open(buffer)))
    return truth, to_float(stored)
