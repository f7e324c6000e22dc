"""`Frames` and `VaryingBlur` against dense float64 algebra."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from udke_jax import Blur, Frames, VaryingBlur, restore

pytestmark = pytest.mark.usefixtures("float64")

# The operator, its kernels' leading axes, the scale, and whether samples have weights and a valid border.
CASES = {
    "few frames": (Frames, (3,), 2, False),
    "many frames": (Frames, (5,), 2, False),
    "frames at x1": (Frames, (2,), 1, False),
    "weighted frames": (Frames, (5,), 2, True),
    "few weighted frames": (Frames, (2,), 2, True),
    "grid": (VaryingBlur, (2, 3), 1, False),
    "weighted grid": (VaryingBlur, (3, 2), 2, True),
}
each_case = pytest.mark.parametrize("case", CASES)
each_kind = pytest.mark.parametrize("case", ["many frames", "weighted frames", "weighted grid"])


def problem(case, seed=0):
    kind, axes, scale, weighted = CASES[case]
    rng = np.random.default_rng(seed)
    kernel = rng.random((*axes, 3, 3))
    y = rng.random((*axes * (kind is Frames), 7, 8, 2))
    weights = 10 ** rng.uniform(-1, 1, y.shape) * (rng.random(y.shape) > 0.2) if weighted else None
    operator = kind(kernel / kernel.sum((-2, -1), keepdims=True), scale, "valid" if weighted else "wrap", weights)
    return operator, y, rng.random((7 * scale, 8 * scale, 2))


def forward(operator, x, kernel=None):
    kernel = operator.kernel if kernel is None else kernel
    if isinstance(operator, Frames):
        return np.stack([reference.degrade(x, each, operator.scale) for each in kernel])
    return reference.degrade_varying(x, kernel, operator.scale)


def system(operator, y, x, linear, like):
    """The weighted matrix of a linear function, and its target."""
    counted = reference.counted(y[(0,) * (y.ndim - 3)], x, 3, operator.scale, operator.boundary)
    roots = np.sqrt(counted * (np.ones(y.shape) if operator.weights is None else operator.weights)).ravel()
    matrix = np.stack([linear(unit.reshape(like.shape)).ravel() for unit in np.eye(like.size)], 1)
    return roots[:, None] * matrix, roots * y.ravel()


def dense_x(operator, y, x, alpha):
    matrix, target = system(operator, y, x, partial(forward, operator), x)
    return np.linalg.solve(matrix.T @ matrix + alpha * np.eye(x.size), matrix.T @ target + alpha * x.ravel())


def dense_k(operator, y, x, alpha, constraint=None, smoothness=0):
    start = operator.kernel
    matrix, target = system(operator, y, x, partial(forward, operator, x), start)
    units = np.eye(start.size).reshape(*start.shape, -1)
    ties = smoothness**0.5 * np.vstack([np.diff(units, axis=axis).reshape(-1, start.size) for axis in (0, 1)])
    sums = 1e6 * (constraint == "simplex") * linalg.block_diag(*np.ones((start.size // 9, 1, 9)))
    matrix = np.vstack([sums, matrix, alpha**0.5 * np.eye(start.size), ties])
    target = np.r_[sums.max(1), target, alpha**0.5 * start.ravel(), np.zeros(len(ties))]
    return optimize.nnls(matrix, target)[0] if constraint else np.linalg.lstsq(matrix, target)[0]


@each_case
def test_the_forward_map_its_adjoint_and_solve_x_are_dense_algebras(case):
    operator, y, x = problem(case)
    assert_allclose(operator(x), forward(operator, x), atol=1e-12)
    assert np.vdot(operator(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), rel=1e-12)
    for alpha in (1e-3, 0.3):
        assert_allclose(operator.solve_x(y, x, alpha).ravel(), dense_x(operator, y, x, alpha), atol=1e-7)


@pytest.mark.parametrize("constraint", [None, "nonnegative", "simplex"])
@pytest.mark.parametrize("case", ["weighted frames", "weighted grid"])
def test_solve_k_is_the_dense_minimiser(case, constraint):
    operator, y, x = problem(case)
    for options in [{"smoothness": 0.0}, {"smoothness": 2.0}] if "grid" in case else [{}]:
        solved = operator.solve_k(y, x, 0.01, constraint, **options)
        assert_allclose(solved.kernel.ravel(), dense_k(operator, y, x, 0.01, constraint, **options), atol=1e-7)
        assert (type(solved), solved.kernel.shape) == (type(operator), operator.kernel.shape)


@pytest.mark.parametrize("spread", [lambda k: Frames(k[None], 2), lambda k: VaryingBlur(np.tile(k, (3, 2, 1, 1)), 2)])
def test_one_frame_or_a_grid_of_equal_kernels_is_blur(spread):
    y, x, kernel = reference.problem(0, 7, 8, 2, 3, 2)
    operator, blur = spread(kernel), Blur(kernel)
    own = y.reshape(operator(x).shape)
    assert_allclose(operator.solve_x(own, x, 0.1), blur.solve_x(y, x, 0.1), atol=1e-8)
    run = partial(restore, denoiser=lambda image, sigma: image.clip(0, 1), noise=9.0, sigmas=[0.2, 0.1])
    assert_allclose(run(own, operator), run(y, blur), atol=1e-7)


def test_a_margin_leaves_the_cells_where_they_were():
    operator, y, x = problem("grid")
    _, wider, margins = operator.with_margin(y)
    (top, _), (left, _) = margins
    assert_allclose(wider(np.pad(x, [*margins, (0, 0)], "wrap"))[top : top + 7, left : left + 8], operator(x))


def both_solves(operator, y, x, alpha):
    return jnp.sin(3 * operator.solve_x(y, x, alpha)).sum() + jnp.sin(3 * operator.solve_k(y, x, alpha).kernel).sum()


@each_kind
def test_derivatives_are_finite_differences_of_the_dense_solutions(case):
    arguments, tangents = (*problem(case), 0.3), (*problem(case, 1), 1.0)

    def moved(step):
        given = jax.tree.map(lambda value, tangent: value + step * tangent, arguments, tangents)
        return np.sin(3 * dense_x(*given)).sum() + np.sin(3 * dense_k(*given)).sum()

    slope = (4 * moved(1e-6) - 3 * moved(0) - moved(2e-6)) / 2e-6
    gradient = jax.jit(jax.grad(both_solves, range(4)))(*arguments)
    assert sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, tangents))) == pytest.approx(slope, rel=1e-6)
    assert jax.jit(partial(jax.jvp, both_solves))(arguments, tangents)[1] == pytest.approx(slope, rel=1e-6)


@pytest.mark.cpu
@pytest.mark.long
@each_kind
def test_vmap_and_shard_map_agree_with_a_loop_when_only_the_kernels_are_split(case):
    operator, y, x = problem(case)
    kernels = np.stack([problem(case, seed)[0].kernel for seed in range(4)])
    both = jax.value_and_grad(lambda kernel: both_solves(dataclasses.replace(operator, kernel=kernel), y, x, 0.3))
    mesh, split = Mesh(np.array(jax.devices()), ("data",)), PartitionSpec("data")
    found = jax.jit(jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=split, out_specs=split))(kernels)
    for part, expected in zip(found, jax.jit(both)(kernels[2]), strict=True):
        assert_allclose(part[2], expected, atol=1e-8)


def test_frames_that_cannot_tell_the_phases_apart_fail_without_an_alpha():
    operator, y, x = problem("many frames")
    same = Frames(operator.kernel[[0] * 5], 2)
    with pytest.raises(FloatingPointError, match="raise alpha"):
        same.solve_x(y, x, 0.0)
    assert np.isfinite(same.solve_x(y, x, 0.0, floor_alpha=True)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, x: Frames(np.ones((3, 3)))(x), r"\(n, k, k\)"),
        (lambda y, x: Frames(np.ones((2, 3, 3))).solve_x(y, x, 1), r"make \(2, h, w"),
        (lambda y, x: VaryingBlur(np.ones((2, 3, 3)))(x), r"\(rows, columns, k, k\)"),
        (lambda y, x: VaryingBlur(np.ones((2, 2, 3, 3))).solve_k(y, x, 1, smoothness=-1), "smoothness must"),
    ],
)
def test_errors_name_what_is_wrong(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((8, 8, 1)), np.ones((8, 8, 1)))
