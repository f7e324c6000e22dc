import jax
import numpy as np
import pytest
import reference
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import udke_jax as udke

seeds, scales, sides = st.integers(0, 2**16), st.integers(1, 8), st.integers(1, 7)
sizes = st.integers(1, 6).map(lambda radius: 2 * radius + 1)


@given(seeds, sides, sides, st.integers(1, 4), sizes, scales)
@example(0, 5, 7, 3, 33, 8)
def test_degrade_is_scipys_wrapped_correlation_and_has_its_adjoint(seed, h, w, channels, size, scale):
    y, x, kernel = reference.problem(seed, h, w, channels, size, scale)
    with jax.enable_x64():
        low, high = np.asarray(udke.degrade(x, kernel, scale)), np.asarray(udke.degrade_adjoint(y, kernel, scale))
    assert_allclose(low, reference.degrade(x, kernel, scale), atol=1e-12)
    assert np.vdot(low, y) == pytest.approx(np.vdot(x, high), rel=1e-12)
