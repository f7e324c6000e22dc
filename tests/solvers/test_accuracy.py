"""In float32 a solve is within the stated 1% of the problem that it was given, or it fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from scipy import ndimage

import udke_jax as udke

START = np.full((11, 11), 1 / 121, np.float32)
PROBE = np.random.default_rng(5).normal(size=(11, 11)).astype(np.float32)


def error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)


def by_svd(matrix, y, start, alpha, weights, probe):
    """The minimiser, and the gradients of its product with `probe` in y and alpha. At alpha = 0, their limits."""
    roots = np.sqrt(np.broadcast_to(weights, y.shape), dtype=float).ravel()
    left, values, right = np.linalg.svd(roots[:, None] * matrix, full_matrices=False)
    kept = values > 1e-13 * values[0]
    left, values, right = left[:, kept], values[kept], right[kept]
    gain = values / (values**2 + alpha)
    step = gain * (left.T @ (roots * (y.ravel() - matrix @ start.ravel())))
    along = right @ probe.ravel()
    return start.ravel() + step @ right, roots * (left @ (gain * along)), -along @ (step / (values**2 + alpha))


def dense_k(y, x, alpha, weights=1):
    return by_svd(reference.rows(y, x, 11, 2, "wrap")[0], y, START, alpha, weights, PROBE)


@jax.jit
def our_k(y, x, alpha, weights=None):
    kernel, pull = jax.vjp(lambda y, alpha, x: udke.solve_k(y, x, START, alpha, weights=weights), y, alpha, x)
    return kernel, *pull(PROBE)


def pair(photo, sigma, side=64, noise=0.01):
    sharp = photo[60 : 60 + side, 180 : 180 + side] / 255
    y = reference.degrade(sharp, reference.gaussian(11, 1.7, 1.2), 2)
    y += np.random.default_rng(0).normal(0, noise, y.shape)
    return np.float32(y), np.float32(ndimage.gaussian_filter(sharp, (sigma, sigma, 0), mode="wrap"))


def test_solve_k_on_a_soft_picture_solves_for_the_alpha_that_was_asked_for(photo):
    y, x = pair(photo, 1)
    for alpha in (1e-4, 1e-3, 1e-2):
        for found, expected in zip(our_k(y, x, alpha)[:3], dense_k(y, x, alpha), strict=True):
            assert error(found, expected) < 1e-2, alpha


def test_solve_k_on_a_large_soft_picture_is_right_where_the_floor_is_far_off(photo):
    y, x = pair(photo, 1, side=256)
    expected = reference.solve_k(y, x, np.float64(START), 1e-3, 2)
    assert error(udke.solve_k(y, x, START, 1e-3), expected) < 1e-2
    assert error(udke.solve_k(y, x, START, 1e-3, floor_alpha=True), expected) > 0.2


@pytest.mark.parametrize("noise", [0, 0.01])
def test_solve_k_is_right_or_nan_however_soft_the_picture_and_uneven_the_weights(photo, noise):
    failures = 0
    for sigma, heaviest in ((0, 1e6), (0, 1e12), (1, 1), (3, 1)):
        y, x = pair(photo, sigma, noise=noise)
        weights = np.ones_like(y)
        weights[20, 30, 1] = heaviest
        for alpha in (0.0, 1e-6, 1e-2):
            found, gradient, *_ = our_k(y, x, alpha, weights if heaviest > 1 else None)
            if np.isnan(found).all() and np.isnan(gradient).all():
                failures += 1
            else:
                assert error(found, dense_k(y, x, alpha, weights)[0]) < 1e-2, (sigma, heaviest, alpha)
    assert 0 < failures <= 7


def test_a_kernel_that_float32_cannot_find_is_an_error_and_float64_finds_it(photo):
    y, x = pair(photo, 3)
    with pytest.raises(FloatingPointError, match=r"float32.*raise alpha.*floor_alpha"):
        udke.solve_k(y, x, START, 1e-9)
    weights = np.ones(y.shape)
    weights[20, 30, 1] = 1e12
    y, x = np.float64(y), np.float64(pair(photo, 0)[1])
    with jax.enable_x64():
        assert error(udke.solve_k(y, x, START, 0.01, weights=weights), dense_k(y, x, 0.01, weights)[0]) < 1e-6


@pytest.mark.parametrize("alpha", [0.0, 1e-6, 1e-2])
@pytest.mark.parametrize("count", [1, 10])
def test_a_few_samples_give_the_nearest_exact_fit_and_its_gradients(photo, count, alpha):
    y, x = pair(photo, 0)
    weights = np.zeros_like(y)
    weights.flat[np.random.default_rng(1).choice(y.size, count)] = 1 + np.arange(count)
    *found, in_x = our_k(y, x, alpha, weights)
    for part, expected in zip(found, dense_k(y, x, alpha, weights), strict=True):
        assert error(part, expected) < 1e-2
    tangent = np.random.default_rng(2).normal(size=x.shape)
    ahead, behind = (dense_k(y, x + step * tangent, alpha, weights)[0] for step in (1e-6, -1e-6))
    assert np.vdot(in_x, tangent) == pytest.approx(np.vdot(ahead - behind, PROBE) / 2e-6, rel=1e-2)


def test_at_alpha_zero_a_few_samples_give_true_second_derivatives(float64):
    y, x, kernel = reference.problem(0, 4, 4, 1, 3, 2)
    weights = np.eye(4)[..., None]
    both = jax.value_and_grad(lambda x: jnp.sin(3 * udke.solve_k(y, x, kernel, 0.0, weights=weights)).sum())
    tangent = np.cos(9 * np.arange(64.0)).reshape(x.shape)
    run = jax.jit(lambda x: jax.jvp(both, (x,), (tangent,)))
    for found, ahead, behind in zip(run(x)[1], run(x + 1e-6 * tangent)[0], run(x - 1e-6 * tangent)[0], strict=True):
        assert error(found, (ahead - behind) / 2e-6) < 1e-5


def test_flat_and_striped_pictures_leave_the_rest_of_the_kernel_alone():
    stripes = np.indices((64, 64, 3), np.float32)[1] % 2
    for x in (0 * stripes + 0.37, stripes):
        y = 1 - x[::2, ::2]
        for alpha in (0.0, 1e-8, 1e-4, 1.0):
            found, *gradients = our_k(y, x, alpha)
            assert error(found, dense_k(y, x, alpha)[0]) < 1e-2, alpha
            assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_one_member_that_fails_leaves_the_others_and_their_gradients_alone(photo):
    y, x = pair(photo, 3)
    found, gradient = jax.jvp(lambda alpha: udke.solve_k(y, x, START, alpha), (jnp.array([1e-9, 1]),), (jnp.ones(2),))
    assert np.isnan(found[0]).all()
    expected, _, slope = dense_k(y, x, 1)
    assert error(found[1], expected) < 1e-4
    assert np.vdot(gradient[1], PROBE) == pytest.approx(slope, rel=1e-2)


@jax.jit
def our_x(y, x, kernel, alpha, weights):
    image, pull = jax.vjp(lambda y, alpha: udke.solve_x(y, x, kernel, alpha, 1, weights=weights), y, alpha)
    return image, *pull(jnp.cos(99 * y))


@pytest.mark.parametrize("weighted", [False, True])
def test_solve_x_is_right_under_one_huge_weight_and_nan_where_rounding_takes_over(photo, weighted):
    sharp, kernel = photo[80:96, 200:216, 1:2] / 255, np.float32(reference.gaussian(13, 1.7))
    matrix = (reference.patch_matrix(np.eye(256).reshape(16, 16, -1), 13, 1) @ kernel.ravel()).reshape(256, 256)
    y = np.float32(reference.degrade(sharp, kernel, 1) + np.random.default_rng(0).normal(0, 0.01, sharp.shape))
    weights = np.ones_like(y)
    weights[5, 6] = 1e12 if weighted else 1
    for alpha in (1e-7, 1e-2):
        found = our_x(y, y, kernel, alpha, weights if weighted else None)
        for part, expected in zip(found, by_svd(matrix, y, y, alpha, weights, np.cos(99 * y)), strict=True):
            assert error(part, expected) < 1e-2
    for alpha in (0.0, 1e-13):
        assert np.isnan(our_x(y, y, kernel, alpha, weights if weighted else None)[0]).all()


@pytest.mark.parametrize("floor_alpha", [False, True])
@pytest.mark.parametrize("solve", [udke.solve_k, udke.solve_x])
def test_a_negative_alpha_or_weight_is_nan_under_jit(solve, floor_alpha):
    y, x, kernel = reference.problem(0, 4, 4, 1, 3, 2)
    run = jax.jit(lambda alpha, weights: solve(y, x, kernel, alpha, weights=weights, floor_alpha=floor_alpha))
    assert np.isnan(run(-1e-9, None)).all()
    assert np.isnan(run(-1e-9, y)).all()
    assert np.isnan(run(1.0, y - 0.5)).all()
    assert np.isfinite(run(1.0, y)).all()


def test_the_floor_follows_the_picture_and_so_does_its_derivative(photo):
    """Scaling both pictures scales the floor alike, so the kernel stays. A floor held fixed would move it."""
    y, x = pair(photo, 1)
    found, slope = jax.jvp(lambda gain: udke.solve_k(gain * y, gain * x, START, 0, floor_alpha=True), (1.0,), (1.0,))
    assert np.linalg.norm(slope) < 0.05 * np.linalg.norm(found)
