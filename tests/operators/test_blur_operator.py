import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

from udke_jax.operators.blur import Blur

pytestmark = pytest.mark.usefixtures("float64")

Y, X, KERNEL = reference.problem(0, 7, 6, 2, 5, 2)
WEIGHTS = np.random.default_rng(1).random(Y.shape)


def test_the_four_methods_are_dense_algebras():
    blur = Blur(KERNEL, 2, "valid", WEIGHTS)
    assert_allclose(blur(X), reference.degrade(X, KERNEL, 2), atol=1e-12)
    assert np.vdot(blur(X), Y) == pytest.approx(np.vdot(X, blur.adjoint(Y)), rel=1e-12)
    assert_allclose(blur.solve_x(Y, X, 0.3), reference.solve_x(Y, X, KERNEL, 0.3, 2, "valid", WEIGHTS), atol=1e-8)
    solved = blur.solve_k(Y, X, 0.3, "simplex")
    assert_allclose(solved.kernel, reference.weighted_k(Y, X, KERNEL, 0.3, 2, "valid", WEIGHTS, "simplex"), atol=1e-8)
    assert (solved.scale, solved.boundary) == (2, "valid")
    assert solved.weights is WEIGHTS


def test_it_is_a_pytree_of_its_arrays_whatever_they_are():
    assert jax.tree.leaves(jax.tree.map(np.shape, Blur(KERNEL, weights=WEIGHTS))) == [5, 5, 7, 6, 2]
    found = jax.vmap(lambda blur: blur(X), (Blur(0),))(Blur(np.stack([KERNEL, KERNEL.T])))
    assert_allclose(found[1], reference.degrade(X, KERNEL.T, 2), atol=1e-12)


def test_its_gradient_is_an_operator_of_gradients():
    gradient = jax.jit(jax.grad(lambda blur: jnp.sin(blur.solve_x(Y, X, 0.3)).sum()))(Blur(KERNEL, weights=WEIGHTS))

    def moved(step):
        return np.sin(reference.solve_x(Y, X, KERNEL + step * KERNEL.T, 0.3, 2, weights=WEIGHTS + step * Y)).sum()

    slope = np.vdot(gradient.kernel, KERNEL.T) + np.vdot(gradient.weights, Y)
    assert slope == pytest.approx((moved(1e-6) - moved(-1e-6)) / 2e-6, rel=1e-6)
