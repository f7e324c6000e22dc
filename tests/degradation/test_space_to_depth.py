import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.test_util import check_grads
from made import uniform
from numpy.testing import assert_allclose
from scipy import signal

from udke_jax.degradation import space_to_depth
from udke_jax.degradation.space_to_depth import correlate_thin, to_depth, to_space


@pytest.mark.parametrize(("width", "columns", "group"), [(1, 3, 2), (5, 5, 8), (5, 21, 8), (6, 9, 2), (6, 10, 2)])
def test_the_thin_convolution_is_scipys(width, columns, group):
    x, filters = uniform((2, 6, columns, 3), (4, width, 3, 2))
    expected = [np.concatenate([signal.correlate(a, filters[..., o], "valid") for o in range(2)], -1) for a in x]
    assert_allclose(jax.jit(correlate_thin, static_argnums=2)(x, filters, group), expected, rtol=1e-5)


@pytest.mark.parametrize(("scale", "size"), [(1, 3), (2, 5), (3, 7), (4, 19)])
@pytest.mark.usefixtures("inner_function")
def test_the_polyphase_blur_and_its_gradient_are_the_degradation_and_its_adjoint(scale, size):
    x, kernels = uniform((2, 8 * scale, 9 * scale, 3), (2, size, size))
    before, after = space_to_depth.reach(size, scale)
    inner = np.s_[:, before : 8 - after, before : 9 - after]

    @jax.jit
    def run(x):
        blurred, pull = jax.vjp(lambda deep: space_to_depth.blur(deep, kernels, scale), to_depth(x, scale))
        padded = jnp.pad(blurred, [(0, 0), (0, 0), (before, after), (before, after)])
        together, alone = (space_to_depth.spread(padded[:n], kernels[:n], scale, "wrap") for n in (2, 1))
        return blurred, pull(blurred)[0], together, alone

    blurred, gradient, spread, alone = run(x)
    expected = np.stack([reference.degrade(*pair, scale) for pair in zip(x, kernels, strict=True)])[inner]
    assert_allclose(np.moveaxis(blurred, 1, -1), expected, rtol=1e-5)
    assert np.vdot(to_space(spread, scale), x) == pytest.approx(np.vdot(expected, expected), rel=1e-4)
    assert_allclose(gradient, spread, rtol=1e-5)
    assert_allclose(alone, spread[:1], rtol=1e-5)


@pytest.mark.usefixtures("inner_function")
def test_the_polyphase_blur_has_true_forward_reverse_and_second_derivatives(float64):
    x, kernels = (np.float64(a) for a in uniform((2, 5, 6, 4), (2, 5, 5)))
    check_grads(jax.jit(lambda x, kernels: jnp.sin(space_to_depth.blur(x, kernels, 2))), (x, kernels), 2, eps=1e-6)
