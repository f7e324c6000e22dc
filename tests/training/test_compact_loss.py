import jax
import numpy as np
import pytest
import reference

from udke_jax import Blur
from udke_jax.simulation.example import Example
from udke_jax.training.compact_loss import wiener_loss


@pytest.mark.usefixtures("inner_function")
def test_the_true_kernel_does_no_harm_and_too_wide_a_one_more_than_too_narrow_a_one(photo):
    x, (true, narrow, wide) = photo[None, :96, 160:256] / 255, (reference.gaussian(15, s) for s in (1.5, 1.0, 2.0))
    batch = Example(x, x[:, ::2, ::2], Blur(true[None]), np.zeros(1), np.zeros(1), true[None])
    found = jax.jit(wiener_loss)(np.stack([true, narrow, wide])[:, None], batch)[:, 0]
    assert found[0] < 1e-6 < 0.1 < found[1] < found[2] / 2
    assert np.linalg.norm(narrow - true) > np.linalg.norm(wide - true)  # The plain error says the opposite.
