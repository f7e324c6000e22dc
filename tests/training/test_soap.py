import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.testing import assert_allclose
from scipy.stats import ortho_group

from udke_jax.training.optimiser import scale_by_soap


def descend(optimiser, loss, start, steps):
    def step(carry, rate):
        weights, state = carry
        update, state = optimiser.update(jax.grad(loss)(weights), state)
        return (weights - rate * update, state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), np.linspace(0.05, 0, steps, dtype=np.float32))[0][0]


def test_on_a_vector_it_is_adam():
    def loss(v):
        return (jnp.arange(1, 5) * (v - 1) ** 4).sum()

    found, expected = (descend(o, loss, jnp.zeros(4), 25) for o in (scale_by_soap(), optax.scale_by_adam(b2=0.99)))
    assert_allclose(found, expected, rtol=1e-4)


def test_it_whitens_correlated_gradients_which_adam_does_not():
    axes = ortho_group.rvs(8, random_state=0)
    noise = np.random.default_rng(0).normal(size=(400, 3, 3, 8, 4))
    grads = (axes * np.logspace(0, -2, 8) @ noise).astype(np.float32)

    def spread(optimiser):
        _, steps = jax.lax.scan(
            lambda state, grad: optimiser.update(grad, state)[::-1], optimiser.init(grads[0]), grads
        )
        sizes = (axes.T @ np.asarray(steps[300:])).std((0, 1, 2, 4))
        return sizes.max() / sizes.min()

    assert spread(scale_by_soap()) < 1.3
    assert spread(optax.scale_by_adam()) > 4
