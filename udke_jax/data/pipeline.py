"""The training input: photos are decoded once into a cache, and tf.data cuts crops from memory maps of it."""

from __future__ import annotations

import hashlib
import threading
import warnings
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image

from udke_jax.data.sources import Photo
from udke_jax.data.tfds import tensorflow
from udke_jax.imagefiles.picture import from_float, to_rgb
from udke_jax.storage.paths import npy_bytes, write_bytes

if TYPE_CHECKING:
    from collections.abc import Generator, Iterable, Sequence
    from concurrent.futures import Future
    from pathlib import Path

    from jaxtyping import UInt8


_DECODERS = 8
_MAPS = 128  # Each holds a file open, and macOS allows a process 256.


class Cached(NamedTuple):
    name: str
    path: Path

    def pixels(self) -> UInt8[np.ndarray, "h w 3"]:
        """Mapped into memory, so the file is open while they are in use."""
        return np.asarray(np.load(self.path, mmap_mode="r"))


def cache_photos(photos: Iterable[Photo], folder: Path, smallest: int) -> list[Cached]:
    """Decode what is not cached yet. Damaged photos, and those under `smallest` pixels, are skipped by name."""

    def store(photo: Photo) -> Cached | str:
        path = folder / f"{hashlib.sha256(photo.identity.encode()).hexdigest()[:24]}.npy"
        try:
            pixels = np.load(path, mmap_mode="r") if path.exists() else from_float(to_rgb(photo.load()), np.uint8)
        except (ValueError, OSError) as error:
            return f"skipping {photo.name}: {error}"
        if min(pixels.shape[:2]) < smallest:
            return f"skipping {photo.name}: {pixels.shape[1]}x{len(pixels)} is smaller than the {smallest}-pixel crop"
        if not path.exists():
            write_bytes(path, npy_bytes(pixels))
        return Cached(photo.alias or photo.name, path)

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


def batches(
    photos: Sequence[Cached],
    side: int,
    seed: int,
    steps: range,
    members: range,
    candidates: int = 1,
    shrink_share: float = 0,
) -> Generator[UInt8[np.ndarray, "members side side 3"], None, None]:
    """This host's `members` of each step's batch. A crop depends on the seed, step and member alone.

    Files stay open until the generator ends or is closed.
    """
    tf, closed = tensorflow(), threading.Event()

    @lru_cache(_MAPS)
    def pixels(index: int) -> UInt8[np.ndarray, "h w 3"]:
        return photos[index].pixels()

    def crop(rng: np.random.Generator) -> UInt8[np.ndarray, "side side 3"]:
        photo = pixels(int(rng.integers(len(photos))))
        span = min(round(side * rng.uniform(1.2, 1.7)), *photo.shape[:2]) if rng.uniform() < shrink_share else side
        top, left = rng.integers(np.array(photo.shape[:2]) - span + 1)
        return photo[top : top + span, left : left + span]

    def example(step: int, member: int) -> UInt8[np.ndarray, "side side 3"]:
        rng = np.random.default_rng([seed, step, member])
        crops = [crop(rng) for _ in range(candidates)]
        best = max(crops, key=lambda c: np.abs(np.diff(c[::4, ::4, 1].astype(np.int16))).mean())
        if len(best) > side:  # Shrinking evens out the photos' own blur, which a model would learn as the kernel's.
            best = np.asarray(Image.fromarray(best).resize((side, side), Image.Resampling.LANCZOS))
        turned = np.rot90(best, int(rng.integers(4)))
        return turned[::-1] if rng.integers(2) else turned

    def batch(step: np.int64) -> UInt8[np.ndarray, "members side side 3"]:
        stacked = np.stack([example(int(step), member) for member in members])
        if closed.is_set():  # A batch that was being prefetched.
            pixels.cache_clear()
        return stacked

    dataset = tf.data.Dataset.range(steps.start, steps.stop)
    dataset = dataset.map(
        lambda step: tf.numpy_function(batch, [step], tf.uint8), num_parallel_calls=4, deterministic=True
    )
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
        pixels.cache_clear()
