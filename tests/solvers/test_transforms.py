from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import udke_jax as udke

SOLVERS = {
    "x": udke.solve_x,
    "k-fft": partial(udke.solve_k, method="fft"),
    "k-conv": partial(udke.solve_k, method="conv"),
    "k-floor": partial(udke.solve_k, floor_alpha=True),
    "k-auto-valid": partial(udke.solve_k, boundary="valid"),
}
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


def arguments(seed):
    return (*reference.problem(seed, 7, 6, 2, 7, 2), np.float64(0.3 + seed))


def scalar(solve):
    return lambda *args: jnp.sin(3 * solve(*args)).sum()


@each_solver
def test_first_and_second_derivatives_match_finite_differences_in_every_argument(float64, solve):
    args, step = arguments(0), 1e-6
    both = jax.jit(jax.value_and_grad(scalar(solve), (0, 1, 2, 3)))
    forward = jax.jit(lambda tangent: jax.jvp(both, args, tangent)[1])
    for index in range(4):
        tangent = tuple(np.float64(part - 0.3) * (i == index) for i, part in enumerate(arguments(1)))
        ahead, behind = (both(*(a + sign * step * t for a, t in zip(args, tangent, strict=True))) for sign in (1, -1))
        slope, curvature = jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)
        assert np.vdot(both(*args)[1][index], tangent[index]) == pytest.approx(float(slope), rel=1e-5)
        assert float(forward(tangent)[0]) == pytest.approx(float(slope), rel=1e-5)
        for found, expected in zip(forward(tangent)[1], curvature, strict=True):
            assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("floor_alpha", [False, True])
def test_second_derivatives_survive_a_scan(float64, floor_alpha):
    """It inlines a `custom_jvp` when it is differentiated."""
    y, x, kernel, alpha = arguments(0)

    def cost(gain):
        def stage(state, _):
            found = udke.solve_k(y, *state, alpha, floor_alpha=floor_alpha)
            return (udke.solve_x(y, state[0], found, alpha, floor_alpha=floor_alpha), found), None

        return jnp.sin(3 * jax.lax.scan(stage, (gain * x, kernel), length=2)[0][0]).sum()

    run = jax.jit(lambda gain: jax.jvp(jax.value_and_grad(cost), (gain,), (1.0,)))
    assert_allclose(run(1.0)[1], np.subtract(run(1 + 1e-6)[0], run(1 - 1e-6)[0]) / 2e-6, rtol=1e-5)


@each_solver
@pytest.mark.cpu
def test_vmap_pmap_and_shard_map_agree_with_a_loop(float64, solve):
    members = [arguments(seed) for seed in range(4)]
    stacked = [np.stack(part) for part in zip(*members, strict=True)]
    both = jax.value_and_grad(scalar(solve), (0, 1, 2, 3))
    expected = jax.tree.map(lambda *parts: np.stack(parts), *(jax.jit(both)(*member) for member in members))
    mesh, spec = Mesh(np.array(jax.devices()), ("data",)), PartitionSpec("data")
    for mapped in (jax.pmap(both), jax.jit(jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=spec, out_specs=spec))):
        jax.tree.map(partial(assert_allclose, atol=1e-9), mapped(*stacked), expected)


@pytest.mark.parametrize("index", range(4))
@pytest.mark.parametrize("name", ["x", "k-auto-valid"])
@pytest.mark.cpu
def test_shard_map_may_split_any_one_argument(float64, name, index):
    args = list(arguments(0))
    args[index] = np.stack([arguments(seed)[index] for seed in range(4)])
    mesh, split = Mesh(np.array(jax.devices()), ("data",)), PartitionSpec("data")
    specs = tuple(split if i == index else PartitionSpec() for i in range(4))
    found = jax.jit(jax.shard_map(SOLVERS[name], mesh=mesh, in_specs=specs, out_specs=split))(*args)
    dense = reference.solve_x if name == "x" else partial(reference.solve_k, boundary="valid")
    assert_allclose(found[2], dense(*args[:index], args[index][2], *args[index + 1 :], 2), atol=1e-9)


@each_solver
def test_every_product_asks_for_full_precision(solve):
    jaxpr = jax.make_jaxpr(jax.grad(scalar(solve), (0, 1, 2, 3)))(*arguments(0)).jaxpr
    products = [e for e in reference.equations(jaxpr) if e.primitive.name in ("dot_general", "conv_general_dilated")]
    assert products
    assert {product.params["precision"] for product in products} == {(jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.parametrize("name", ["x", "k-auto-valid"])
def test_no_array_forward_or_backward_is_near_the_patch_matrix_in_size(name):
    shapes = [jax.ShapeDtypeStruct(s, jnp.float32) for s in ((516, 1026, 3), (1032, 2052, 3), (11, 11), ())]
    jaxpr = jax.make_jaxpr(jax.grad(scalar(SOLVERS[name]), (0, 1, 2, 3)))(*shapes).jaxpr
    assert max(v.aval.size for e in reference.equations(jaxpr) for v in e.outvars) < 1.5 * shapes[1].size


@pytest.mark.cpu
def test_no_lapack_call_is_batched_on_a_cpu():
    """Batched calls deadlock when they fill XLA's thread pool."""
    stacked = [np.stack([part] * 5) for part in arguments(0)]
    text = jax.jit(jax.grad(scalar(udke.solve_k), (0, 1, 2, 3))).lower(*stacked).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert all("(tensor<49x49xf32>" in call for call in calls)
