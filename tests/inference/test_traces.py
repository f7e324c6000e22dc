import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from tiny import COMPACT

from udke_jax.inference.traces import Traced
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
        assert_allclose(Traced(function)(model, np.ones(size, np.float32)), model.net_x.tail[...].sum(), rtol=1e-5)

    run(0)
    run(1)
    assert traced == [3]
    (file,) = (folder / "traces").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    run(0)
    run(0, 4)
    assert traced == [3, 3, 4]
