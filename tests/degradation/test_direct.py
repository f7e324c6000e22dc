import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax.degradation import direct


@pytest.mark.parametrize(
    ("h", "w", "channels", "size", "scale"),
    [(37, 13, 3, 11, 2), (1, 2, 1, 15, 2), (20, 33, 2, 7, 1), (5, 7, 4, 1, 3), (35, 6, 3, 19, 4), (3, 5, 1, 3, 8)],
)
def test_the_strips_make_scipys_wrapped_correlation_and_its_adjoint(monkeypatch, h, w, channels, size, scale):
    monkeypatch.setattr(direct, "_STRIP", 1)
    y, x, kernel = reference.problem(0, h, w, channels, size, scale)
    low, high = jax.jit(lambda y, x, k: (direct.blur(x, k, scale), direct.spread(y, k, scale)))(y, x, kernel)
    assert_allclose(low, reference.degrade(x, kernel, scale), atol=1e-5)
    filled = np.zeros_like(x)
    filled[::scale, ::scale] = y
    assert_allclose(high, reference.degrade(filled, kernel[::-1, ::-1], 1), atol=1e-5)


def test_a_large_blur_has_its_second_derivative_inside_a_scan():
    _, x, kernel = reference.problem(0, 256, 256, 1, 3, 1)

    def cube(gain):
        return jax.lax.scan(lambda x, _: (udke.degrade(x, gain * kernel, 1), None), x, length=3)[0].mean()

    assert float(jax.jit(jax.grad(jax.grad(cube)))(1.0)) == pytest.approx(6 * x.mean(), rel=1e-3)


def test_a_large_solve_x_and_its_derivatives_are_float64s_under_vmap_and_shard_map():
    members = [reference.problem(seed, 130, 128, 1, 5, 2) for seed in range(4)]
    y, x, kernel = (np.stack(part) for part in zip(*members, strict=True))
    assert direct.pays(x[0].size, 1, 5, 2, np.float32)

    def run(y, x, kernel):
        def cost(kernel):
            return jnp.sin(3 * udke.solve_x(y, x, kernel, 0.1)).mean((1, 2, 3)).sum()

        return udke.solve_x(y, x, kernel, 0.1), *jax.jvp(jax.grad(cost), (kernel,), (kernel**2,))

    mesh, split = Mesh(np.array(jax.devices()[:2]), ("data",)), PartitionSpec("data")
    found = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=split, out_specs=split))(y, x, kernel)
    with jax.enable_x64():
        expected = jax.device_get(jax.jit(run)(y, x, kernel))
    for single, double in zip(found, expected, strict=True):
        assert_allclose(single, double, atol=1e-3 * np.abs(double).max())
