"""The training input: photos are decoded once into a cache, and tf.data cuts crops from memory maps of it."""

import hashlib
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt, UInt16
from PIL import Image

from udke_jax.data.sources import Photo
from udke_jax.data.tfds import tensorflow
from udke_jax.imagefiles.picture import from_float, to_float, to_rgb
from udke_jax.storage.paths import npy_bytes, write_bytes

Pixels = UInt[np.ndarray, "h w 3"]  # Of 8 bits where those hold the photo exactly, and otherwise of 16.

_DECODERS = 8
_MAPS = 4096  # Enough for DIV2K and Flickr2K together.


class Cached(NamedTuple):
    name: str
    path: Path
    paired: bool = False  # The file holds one record with the fields of `Pairs`.

    def mapped(self) -> np.ndarray:
        """Into memory, so the file is open while it is in use."""
        stored = np.asarray(np.load(self.path, mmap_mode="r"))
        return stored[0] if self.paired else stored

    def pixels(self) -> Pixels:
        return self.mapped()["truth"] if self.paired else self.mapped()


class Pairs(NamedTuple):
    """Crops of real pairs, on the centre grid."""

    truth: Float[Any, "*batch side side 3"]
    low: Float[Any, "*batch small small 3"]
    kernel: Float[Any, "*batch k k"]
    noise: Float[Any, "*batch"]
    compression: Float[Any, "*batch"]


def cache_photos(photos: Iterable[Photo], folder: Path, smallest: int) -> list[Cached]:
    """Decode what is not cached yet. Damaged photos, and those under `smallest` pixels, are skipped by name."""

    def store(photo: Photo) -> Cached | str:
        path = folder / f"{hashlib.sha256(photo.identity.encode()).hexdigest()[:32]}.npy"
        try:
            pixels = np.load(path, mmap_mode="r") if path.exists() else _compact(photo.load())
        except (ValueError, OSError) as error:
            return f"skipping {photo.name}: {error}"
        if min(pixels.shape[:2]) < smallest:
            return f"skipping {photo.name}: {pixels.shape[1]}x{len(pixels)} is smaller than the {smallest}-pixel crop"
        if not path.exists():
            write_bytes(path, npy_bytes(pixels))
        return Cached(photo.name, path)

    # A bounded queue, because a TFDS photo holds its encoded bytes until it is stored.
    pending: deque[Future[Cached | str]] = deque()
    outcomes = []
    with ThreadPoolExecutor(_DECODERS) as threads:
        for photo in photos:
            pending.append(threads.submit(store, photo))
            if len(pending) > 2 * _DECODERS:
                outcomes.append(pending.popleft().result())
        outcomes += [future.result() for future in pending]
    for outcome in outcomes:
        if isinstance(outcome, str):
            warnings.warn(outcome, stacklevel=2)
    return [outcome for outcome in outcomes if isinstance(outcome, Cached)]


def _compact(picture: Float[np.ndarray, "h w c"]) -> Pixels:
    pixels = from_float(to_rgb(picture), np.uint16)
    return pixels if (pixels % 257).any() else pixels.astype(np.uint8)  # Both bytes of 257 n are n.


def _shrunk(crop: Pixels, side: int) -> Pixels:
    """Pillow resizes 16 bits only a channel at a time."""
    planes = [Image.fromarray(crop[..., c]).resize((side, side), Image.Resampling.LANCZOS) for c in range(3)]
    return np.dstack(list(map(np.asarray, planes)))


def _most_maps() -> int:
    """Each holds a file open. Half of the process's limit goes to them, once that is raised as far as they need."""
    if sys.platform == "win32":
        return _MAPS
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 2 * _MAPS if hard == resource.RLIM_INFINITY else min(2 * _MAPS, hard)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return wanted // 2


def batches(
    photos: Sequence[Cached],
    side: int,
    seed: int,
    steps: range,
    members: range,
    candidates: int = 1,
    shrink_share: float = 0,
) -> Generator[UInt16[np.ndarray, "members side side 3"], None, None]:
    """This host's `members` of each step's batch. A crop depends on the seed, step and member alone.

    Files stay open until the generator ends or is closed.
    """
    pixels = lru_cache(_most_maps())(Cached.pixels)

    def crop(rng: np.random.Generator) -> Pixels:
        photo = pixels(photos[int(rng.integers(len(photos)))])
        span = side
        if rng.uniform() < shrink_share:
            span = min(round(side * rng.uniform(1.2, 1.7)), *photo.shape[:2])
        top, left = rng.integers(np.array(photo.shape[:2]) - span + 1)
        return photo[top : top + span, left : left + span]

    def example(step: int, member: int) -> Pixels:
        rng = np.random.default_rng([seed, step, member])
        best = max((crop(rng) for _ in range(candidates)), key=_detail)
        if len(best) > side:  # Shrinking evens out the photos' own blur, which a model would learn as the kernel's.
            best = _shrunk(best, side)
        (turned,) = _turned(rng, best * np.uint16(65535 // np.iinfo(best.dtype).max))
        return turned

    return _prefetched(example, "uint16", steps, members, pixels.cache_clear)


def pair_batches(
    pairs: Sequence[Cached], side: int, scale: int, seed: int, steps: range, members: range, candidates: int = 1
) -> Generator[Pairs, None, None]:
    """As `batches`. `side` is a multiple of the scale."""
    record = lru_cache(_most_maps() // 2)(Cached.mapped)
    small = side // scale

    def crop(rng: np.random.Generator) -> Pairs:
        pair = Pairs(*record(pairs[int(rng.integers(len(pairs)))]))
        top, left = rng.integers(np.array(pair.low.shape[:2]) - small + 1)
        truth = pair.truth[scale * top :, scale * left :][:side, :side]
        return pair._replace(truth=truth, low=pair.low[top:, left:][:small, :small])

    def example(step: int, member: int) -> Pairs:
        rng = np.random.default_rng([seed, step, member, 1])
        best = max((crop(rng) for _ in range(candidates)), key=lambda pair: _detail(pair.truth))
        truth, low, kernel = _turned(rng, to_float(best.truth), to_float(best.low), best.kernel)
        return best._replace(truth=truth, low=low, kernel=kernel)

    return _prefetched(example, Pairs(*["float32"] * 5), steps, members, record.cache_clear)


def _detail(crop: Pixels) -> float:
    return np.abs(np.diff(crop[::4, ::4, 1].astype(int))).mean() / np.iinfo(crop.dtype).max


def _turned(rng: np.random.Generator, *arrays: np.ndarray) -> list[np.ndarray]:
    """All by the same one of the eight turns and flips."""
    turns = int(rng.integers(4))
    direction = -1 if rng.integers(2) else 1
    return [np.rot90(array, turns)[::direction] for array in arrays]


def _prefetched(
    example: Callable[[int, int], Any], dtypes: Any, steps: range, members: range, close_files: Callable[[], None]
) -> Generator[Any, None, None]:
    """Each step's examples, stacked. An example is an array or a tuple of them, as `dtypes` is."""
    tf = tensorflow()
    closed = threading.Event()

    def batch(step: np.int64) -> list[np.ndarray]:
        examples = [tf.nest.flatten(example(int(step), member)) for member in members]
        if closed.is_set():  # A batch that was being prefetched.
            close_files()
        return [np.stack(field) for field in zip(*examples, strict=True)]

    def in_graph(step: Any) -> Any:
        fields = tf.numpy_function(batch, [step], list(map(tf.as_dtype, tf.nest.flatten(dtypes))))
        return tf.nest.pack_sequence_as(dtypes, tf.nest.flatten(fields))

    dataset = tf.data.Dataset.range(steps.start, steps.stop).map(in_graph, num_parallel_calls=4, deterministic=True)
    # The map's own buffer runs ahead. With a prefetch stage and autotuning, TensorFlow logs "SEVERE STARVATION"
    # during every compilation, and takes up to a minute to close the pipeline.
    options = tf.data.Options()
    options.threading.private_threadpool_size = 2
    options.experimental_optimization.inject_prefetch = False
    options.autotune.enabled = False
    try:
        yield from dataset.with_options(options).as_numpy_iterator()
    finally:  # TensorFlow keeps `batch` for good, and the maps with it.
        closed.set()
        close_files()
