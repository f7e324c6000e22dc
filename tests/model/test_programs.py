import gc

import jax
import jax.extend
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiny import COMPACT

from udke_jax.model import programs
from udke_jax.model.programs import CachedJit, compilations
from udke_jax.model.weights import build


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_trace_serves_other_weights_and_is_made_again_if_damaged_or_for_another_shape(folder):
    traced = []

    def run(seed, size=3):
        def function(model, x):
            traced.append(size)
            return x * model.net_x.tail[...].sum()

        model = build(COMPACT, seed)
        assert_allclose(CachedJit(function)(model, np.ones(size, np.float32)), model.net_x.tail[...].sum(), rtol=1e-5)

    run(0)
    run(1)
    assert traced == [3]
    (file,) = (folder / "traces").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    run(0)
    run(0, 4)
    assert traced == [3, 3, 4]


def test_a_changed_static_attribute_gets_its_own_trace(folder):
    run, model = CachedJit(lambda model, x: x * model.net_x.scale), build(COMPACT)
    assert run(model, np.ones(1, np.float32)) == 2
    model.net_x.scale = 5
    assert CachedJit(run.function)(model, np.ones(1, np.float32)) == run(model, np.ones(1, np.float32)) == 5


def test_old_traces_make_room_and_other_files_stay(folder, monkeypatch):
    (folder / "traces").mkdir()
    (mine := folder / "traces/notes.txt").write_text("mine")
    for size in range(1, 5):
        CachedJit(lambda model, x: x + 1)(build(COMPACT), np.ones(size, np.float32))
        monkeypatch.setattr(programs, "_KEPT", 2.5 * max(file.stat().st_size for file in mine.parent.iterdir()))
    assert len(list((folder / "traces").iterdir())) == 3
    assert mine.read_text() == "mine"


@pytest.mark.parametrize("on_disk", [False, True])
def test_only_the_programs_used_last_stay_in_memory(folder, monkeypatch, on_disk):
    def alive():
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    jax.config.update("jax_compilation_cache_dir", str(folder) if on_disk else None)
    monkeypatch.setattr(programs, "_MOST_PROGRAMS", 2)
    monkeypatch.setattr(programs, "_programs", {})
    run, model = CachedJit(lambda model, x: x + 1), build(COMPACT)
    before, compiled_for = alive(), []
    for size in (1, 2, 1, 3, 1, 2, 4, 5):
        with compilations() as compiled:
            assert_allclose(run(model, np.ones(size, np.float32)), 2)
        compiled_for += [size] * len(compiled)
    assert compiled_for == [1, 2, 3, 2, 4, 5]
    assert alive() == before + 2
