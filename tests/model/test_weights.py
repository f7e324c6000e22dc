import dataclasses

import numpy as np
import pytest
import tiny
from numpy.testing import assert_allclose

from udke_jax.model.weights import adapt, assemble, build, weights_of

Y = np.random.default_rng(0).random((2, 13, 15, 3), np.float32)


def test_growing_a_model_repeats_its_last_stage_and_keeps_the_first():
    one = dataclasses.replace(tiny.PAPER, stages=1)
    model = build(one)
    grown = assemble(tiny.PAPER, adapt(weights_of(model), one, tiny.PAPER))
    assert_allclose(grown(Y, 1.0)[0][0], model(Y, 1.0)[0][0], atol=1e-5)
    assert_allclose(grown.hypanet.w1[1], model.hypanet.w1[0])
    with pytest.raises(ValueError, match=r"needs model\.units=1"):
        adapt(weights_of(model), one, dataclasses.replace(one, units=2))
