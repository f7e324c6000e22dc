"""The paper's recipe on this machine: input rate, step rate, memory, compile time: python benchmarks/training.py"""

import tempfile
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image
from skimage import data

from udke_jax import recipes
from udke_jax.data import pipeline, sources
from udke_jax.training import step
from udke_jax.training.config import phases_of


def input_rate() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for index in range(8):
            Image.fromarray(np.tile(np.roll(data.astronaut(), index, 0), (3, 4, 1))[:1356, :2040]).save(
                folder / f"{index}.png", compress_level=1
            )
        start = time.perf_counter()
        photos = pipeline.cache_photos(
            sources.from_files(folder, sources.list_photos(folder))[0], folder / ".cache", 128
        )
        print(f"decoding 2K PNGs, once: {len(photos) / (time.perf_counter() - start):.0f} photos/s")
        batches = pipeline.batches(photos, 128, 0, range(301), range(32))
        next(batches)
        start = time.perf_counter()
        print(f"cutting crops: {sum(map(len, batches)) / (time.perf_counter() - start):.0f} patches/s")


def compiled_step(batch: int, remat: bool, stages: int = 6) -> tuple[Any, Any, tuple[Any, ...]]:
    config = recipes.paper(2)
    config.train.update(batch=batch, remat=remat)
    config.model.stages = stages
    phase, mesh = phases_of(config, 1)[-1], step.make_mesh(jax.devices()[:1])
    state = step.place(step.first_state(phase), mesh)
    crops = np.stack([data.astronaut()[:128, 128:256]] * batch) / np.float32(255)
    inputs = step.Batch(crops, np.arange(batch, dtype=np.int32), np.zeros(batch, bool))
    args = (step.place(inputs, mesh, step.SPLIT), np.zeros((0, 11, 11), np.float32), np.int32(1), np.float32(1e-4))
    start = time.perf_counter()
    compiled = step.make_step(config, phase, mesh).lower(state, *args).compile()
    memory = compiled.memory_analysis()
    print(
        f"batch {batch}, {stages} stages, remat={remat}: compiled in {time.perf_counter() - start:.0f} s, "
        f"{(memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e9:.1f} GB"
    )
    return compiled, state, args


def main() -> None:
    input_rate()
    for settings in ((32, False), (32, True), (32, True, 24)):
        compiled_step(*settings)
    compiled, state, args = compiled_step(1, False)
    for _ in range(3):
        start = time.perf_counter()
        state, figures = jax.block_until_ready(compiled(state, *args))
        print(f"full-size step, batch 1: loss {figures['loss']:.3f}, {1 / (time.perf_counter() - start):.2f} patches/s")


if __name__ == "__main__":
    main()
