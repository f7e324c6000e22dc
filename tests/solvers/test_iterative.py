"""Weights, valid borders, constraints and wide kernels."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import udke_jax as udke
from udke_jax.solvers import active_set, iterative

CASES = {
    "x": (udke.solve_x, reference.solve_x, {"boundary": "valid"}),
    "k": (udke.solve_k, reference.weighted_k, {"boundary": "valid"}),
    "nonnegative": (udke.solve_k, reference.weighted_k, {"constraint": "nonnegative"}),
    "simplex": (udke.solve_k, reference.weighted_k, {"constraint": "simplex", "boundary": "valid"}),
}
each_case = pytest.mark.parametrize("case", CASES)


def ours(case):
    solve, _, options = CASES[case]
    return lambda y, x, kernel, alpha, weights: solve(y, x, kernel, alpha, 2, weights=weights, **options)


def dense(case, y, x, kernel, alpha, weights):
    return CASES[case][1](y, x, kernel, alpha, 2, weights=weights, **CASES[case][2])


def arguments(seed, decades=2):
    """A fifth of the weights are 0."""
    y, x, kernel = reference.problem(seed, 7, 6, 2, 5, 2)
    rng = np.random.default_rng(seed + 100)
    weights = 10 ** rng.uniform(-decades / 2, decades / 2, y.shape) * (rng.random(y.shape) > 0.2)
    return y, x, kernel, np.float64(0.3), weights


@each_case
def test_the_result_is_the_dense_minimiser(float64, case):
    for seed, alpha, decades in np.ndindex(3, 3, 3):
        y, x, kernel, _, weights = arguments(seed, 3 * decades)
        args = y, x, kernel, np.float64(10.0 ** (2 * alpha - 3)), weights
        assert_allclose(ours(case)(*args), dense(case, *args), atol=1e-7, err_msg=str((seed, alpha, decades)))


@each_case
def test_a_sample_of_weight_zero_has_no_effect_whatever_it_holds(float64, case):
    y, *rest, weights = arguments(0)
    expected = dense(case, y, *rest, weights)
    for value in (np.nan, np.inf, -1e300):
        assert_allclose(ours(case)(np.where(weights, y, value), *rest, weights), expected, atol=1e-9)
    masked = np.ma.masked_invalid(np.where(weights, y, np.nan))
    assert_allclose(ours(case)(masked, *rest, np.where(weights, weights, 5)), expected, atol=1e-9)
    assert np.isnan(ours(case)(masked.data, *rest, weights + 1)).all()


@each_case
def test_without_any_weight_the_start_stays(float64, case):
    y, x, kernel, _, weights = arguments(0)
    assert_allclose(ours(case)(y, x, kernel, np.float64(0), 0 * weights), x if case == "x" else kernel, atol=1e-12)


def scalar(case):
    return lambda *args: jnp.sin(3 * ours(case)(*args)).sum()


@each_case
def test_derivatives_match_finite_differences_of_the_dense_solution(float64, case):
    args = arguments(0)
    gradient = jax.jit(jax.grad(scalar(case), range(5)))
    for index, found in enumerate(gradient(*args)):
        tangent = np.abs(arguments(1)[index] - 0.1)  # Forward only, so that weights of 0 take part.

        def moved(step, index=index, tangent=tangent):
            return np.sin(3 * dense(case, *args[:index], args[index] + step * tangent, *args[index + 1 :])).sum()

        slope = (4 * moved(1e-6) - 3 * moved(0) - moved(2e-6)) / 2e-6
        assert np.vdot(found, tangent) == pytest.approx(slope, rel=1e-5, abs=1e-7), index
    holed = gradient(np.where(args[4], args[0], np.nan), *args[1:])
    assert all(np.isfinite(part).all() for part in holed)


@pytest.mark.long
@each_case
def test_forward_and_second_derivatives_match_finite_differences(float64, case):
    args, tangent = (*arguments(0)[:4], arguments(0)[4] + 0.1), arguments(1)
    both = jax.jit(jax.value_and_grad(scalar(case), range(5)))
    ahead, behind = (both(*(a + step * t for a, t in zip(args, tangent, strict=True))) for step in (1e-6, -1e-6))
    expected = jax.tree.map(lambda a, b: (a - b) / 2e-6, ahead, behind)
    jax.tree.map(partial(assert_allclose, rtol=1e-4, atol=1e-4), jax.jvp(both, args, tangent)[1], expected)


@pytest.mark.long
@pytest.mark.parametrize("case", ["x", "simplex"])
@pytest.mark.cpu
def test_pmap_and_shard_map_agree_with_a_loop_when_only_the_weights_are_split(float64, case):
    *shared, _ = arguments(0)
    weights = np.stack([arguments(seed)[4] for seed in range(4)])
    both = jax.value_and_grad(scalar(case), range(5))
    each = [jax.jit(jax.grad(scalar(case), range(5)))(*shared, member) for member in weights]
    expected = [np.stack(parts) for parts in zip(*each, strict=True)]
    found = jax.pmap(both, in_axes=(None,) * 4 + (0,))(*shared, weights)[1]
    jax.tree.map(partial(assert_allclose, atol=1e-8), list(found), expected)

    whole, split = PartitionSpec(), PartitionSpec("data")
    mesh = Mesh(np.array(jax.devices()), ("data",))
    sharded = jax.shard_map(ours(case), mesh=mesh, in_specs=(whole,) * 4 + (split,), out_specs=split)
    found = jax.jit(jax.grad(lambda *args: jnp.sin(3 * sharded(*args)).sum(), range(5)))(*shared, weights)
    for index, (part, members) in enumerate(zip(found, expected, strict=True)):
        assert_allclose(part, members if index == 4 else members.sum(0), atol=1e-8)


@pytest.mark.parametrize("case", ["x", "simplex"])
def test_the_gradient_lowers_for_accelerators_in_full_precision_and_keeps_no_iterates(case):
    traced = jax.jit(jax.grad(scalar(case), range(5))).trace(*arguments(0))
    equations = list(reference.equations(traced.jaxpr.jaxpr))
    assert {e.params["precision"] for e in equations if e.primitive.name == "dot_general"} <= {
        (jax.lax.Precision.HIGHEST,) * 2
    }
    assert "scan" not in {e.primitive.name for e in equations}
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda", "tpu")).as_text()


@pytest.mark.parametrize(("case", "module"), [("x", iterative), ("simplex", active_set)])
def test_a_solve_that_is_cut_short_raises_or_under_jit_is_nan(monkeypatch, case, module):
    monkeypatch.setattr(module, "MOST_STEPS", 1)
    y, x, kernel = reference.problem(0, 5, 5, 1, 3, 2)  # A shape that no other test has compiled.
    args = y, x, kernel, 1e-3, y > 0.3
    with pytest.raises(FloatingPointError, match="did not converge"):
        ours(case)(*args)
    assert np.isnan(jax.jit(ours(case))(*args)).all()


@pytest.fixture(scope="module")
def shaken(photo):
    """A slightly soft x, and y under a wide, thin kernel, with borders that do not wrap."""
    kernel = ndimage.gaussian_filter(np.pad(np.eye(11)[::-1] + np.eye(11)[0] / 2, 4), 0.5)
    kernel = np.where(kernel > 0.01, kernel, 0) / kernel[kernel > 0.01].sum()
    sharp = photo[60:156, 180:276, 1:2] / 255
    y = reference.degrade(sharp, kernel, 1, "reflect") + np.random.default_rng(0).normal(0, 0.01, sharp.shape)
    return [np.float64(np.float32(a)) for a in (y, ndimage.gaussian_filter(sharp, (0.7, 0.7, 0)), kernel)]


@pytest.mark.parametrize("constraint", [None, "simplex"])
def test_a_wide_kernel_is_found_on_a_photo_in_float32(shaken, constraint):
    y, x, kernel = shaken
    options = {"boundary": "valid", "constraint": constraint}
    found = np.asarray(udke.solve_k(y, x, 0 * kernel, 0.01, 1, **options))
    expected = reference.weighted_k(y, x, 0 * kernel, 0.01, 1, **options)
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)
    if constraint:
        assert_array_equal(np.signbit(found), False)
        assert found.sum() == pytest.approx(1, abs=1e-6)
        # Without noise, every tap at 0 is on the verge of being freed.
        exact = udke.solve_k(reference.degrade(x, kernel, 1), x, 0 * kernel, 0.0, 1, **options)
        assert_allclose(exact, kernel, atol=1e-4)


def test_rounding_does_not_stall_the_line_search_on_a_smooth_picture_without_noise(shaken, photo):
    """A stall makes the solver fail."""
    x, kernel = ndimage.gaussian_filter(photo[20:116, 287:383, 1:2] / 255, (0.7, 0.7, 0)), shaken[2]
    y = reference.degrade(x, kernel, 1)
    assert_allclose(udke.solve_k(y, x, 0 * kernel, 0.0, 1, boundary="valid", constraint="simplex"), kernel, atol=5e-4)


def test_valid_borders_spare_a_photo_the_ringing_of_a_wrap(shaken, photo):
    y, _, kernel = shaken
    valid, wrap = (udke.solve_x(y, y, kernel, 0.01, 1, boundary=name) for name in ("valid", "wrap"))
    truth, inner = photo[60:156, 180:276, 1:2] / 255, np.s_[9:-9, 9:-9]
    assert reference.psnr(valid[inner], truth[inner]) > reference.psnr(wrap[inner], truth[inner]) + 3


@pytest.mark.parametrize("solve", [udke.solve_k, udke.solve_x])
@pytest.mark.parametrize(
    ("weights", "message"),
    [(-np.ones((4, 4, 1)), "at least 0, not -1"), (np.nan, "finite"), (np.ones((4, 4)), r"weights\[..., None\]")],
)
def test_errors_name_the_weights(solve, weights, message):
    with pytest.raises(ValueError, match=message):
        solve(np.zeros((4, 4, 3)), np.zeros((8, 8, 3)), np.ones((3, 3)), 1, weights=weights)


@pytest.mark.parametrize("constraint", [None, "simplex"])
def test_with_the_floor_black_flat_and_striped_pictures_are_solved_at_every_alpha(constraint):
    stripes, kernel = np.indices((32, 32, 3), np.float32)[1] % 2, reference.gaussian(11, 2)
    options = {"boundary": "valid", "weights": 1, "constraint": constraint}

    def misfit(x, y, k):
        return ((reference.degrade(x, np.asarray(k), 2) - y)[3:-3, 3:-3] ** 2).mean()

    for x in (0 * stripes, 0 * stripes + 0.37, stripes):
        y = 1 - x[::2, ::2]
        best = reference.weighted_k(y, x, kernel, 1, 2, **options)
        assert_allclose(udke.solve_k(y, x, kernel, 1.0, **options), best, atol=1e-5)
        for alpha in (0.0, 1e-4, 1e-2):
            found = udke.solve_k(y, x, kernel, alpha, **options, floor_alpha=True)
            assert misfit(x, y, found) <= misfit(x, y, best) + 1e-5, alpha
            assert np.linalg.norm(found) < 2 * np.linalg.norm(best), alpha
