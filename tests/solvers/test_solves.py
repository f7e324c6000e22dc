import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import assume, example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import udke_jax as udke
from udke_jax.solvers import correlation

seeds, scales, sides = st.integers(0, 2**16), st.integers(1, 8), st.integers(1, 7)
sizes = st.integers(1, 6).map(lambda radius: 2 * radius + 1)
alphas = st.floats(-3, 3).map(lambda power: 10**power)


@given(seeds, st.integers(1, 4), st.integers(1, 5), st.integers(1, 4), sizes, scales, alphas)
@example(0, 3, 5, 2, 33, 7, 0.1)
def test_solve_x_is_the_dense_solution(seed, h, w, channels, size, scale, alpha):
    problem = reference.problem(seed, h, w, channels, size, scale)
    with jax.enable_x64():
        assert_allclose(udke.solve_x(*problem, alpha, scale), reference.solve_x(*problem, alpha, scale), atol=1e-9)


@pytest.mark.parametrize("method", ["fft", "conv"])
@given(seeds, sides, sides, st.sampled_from([1, 3, 9]), sizes, scales, alphas, st.sampled_from(["wrap", "valid"]))
@example(0, 3, 4, 2, 33, 8, 0.1, "valid")
@example(0, 9, 11, 3, 11, 1, 0.1, "valid")
@example(0, 21, 20, 2, 37, 2, 0.1, "wrap")
@example(0, 5, 3, 3, 3, 4, 0.1, "valid")
def test_solve_k_is_the_dense_solution(method, seed, h, w, channels, size, scale, alpha, boundary):
    room = 2 * -(-(size // 2) // scale) if boundary == "valid" else 0
    assume(scale > 1 or h + room > 4 or channels < 5)  # Those look like channels first.
    problem = reference.problem(seed, h + room, w + room, channels, size, scale)
    with jax.enable_x64():
        found = udke.solve_k(*problem, alpha, scale, method, boundary)
    assert_allclose(found, reference.solve_k(*problem, alpha, scale, boundary), atol=1e-9)


def test_large_images_take_the_blocked_path_to_the_same_answer(float64, monkeypatch):
    monkeypatch.setattr(correlation, "_BLOCK", 600)
    problem = reference.problem(1, 18, 13, 3, 5, 2)
    assert_allclose(udke.solve_k(*problem, 0.1), reference.solve_k(*problem, 0.1, 2), atol=1e-9)


def test_normal_equations_are_those_of_the_patch_matrix(float64):
    y, x, _ = reference.problem(2, 9, 8, 3, 5, 3)
    matrix, target = reference.rows(y, x, 5, 3, "valid")
    gram, rhs = udke.normal_equations(y, x, 5, 3, boundary="valid")
    assert_allclose(gram, matrix.T @ matrix, atol=1e-9)
    assert_allclose(rhs, matrix.T @ target, atol=1e-9)


@pytest.mark.parametrize("name", ["solve_k", "solve_x"])
def test_batch_members_have_their_own_kernel_and_alpha_and_never_meet(float64, name):
    members = [(*reference.problem(seed, 5, 4, 2, 5, 2), 10.0**-seed) for seed in range(4)]
    y, x, kernel, alpha = (np.reshape(part, (2, 2, *np.shape(part[0]))) for part in zip(*members, strict=True))
    x[0, 0] = np.nan
    found = getattr(udke, name)(y, x, kernel, alpha)
    assert np.isnan(found[0, 0]).all()
    for index in (1, 2, 3):
        assert_allclose(found[divmod(index, 2)], getattr(reference, name)(*members[index], 2), atol=1e-9)


@pytest.mark.parametrize("name", ["solve_k", "solve_x"])
def test_one_image_broadcasts_against_several_alphas(float64, name):
    problem = reference.problem(0, 5, 4, 2, 5, 2)
    expected = [getattr(reference, name)(*problem, alpha, 2) for alpha in (0.1, 3)]
    assert_allclose(getattr(udke, name)(*problem, [0.1, 3]), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("solve", "options"), [(udke.solve_x, {}), (udke.solve_k, {}), (udke.solve_k, {"boundary": "valid"})]
)
def test_with_the_floor_degenerate_images_give_finite_values_and_gradients(solve, options):
    stripes = np.indices((32, 32))[1] % 2
    planes = np.stack(
        [0 * stripes, 0 * stripes + 1, 0 * stripes + 0.37, stripes, stripes.T, np.indices((32, 32))[0] // 4 % 2]
    )
    x = jnp.asarray(planes[:, None, :, :, None].repeat(3, -1).repeat(9, 1), jnp.float32)
    alpha = jnp.asarray(np.tile([0, 1e-8, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4, 1e6], (6, 1)), jnp.float32)

    def total(*args):
        solved = solve(*args, **options, floor_alpha=True)
        return (solved**2).sum(), solved

    run = jax.jit(jax.grad(total, (0, 1, 2, 3), has_aux=True))
    for kernel in (np.ones((11, 11)) / 121, reference.gaussian(11, 2), np.zeros((11, 11))):
        for y in (x[:, :, ::2, ::2], 1 - x[:, :, ::2, ::2]):
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run(y, x, kernel, alpha)))


def test_alpha_zero_is_the_exact_fit_nearest_the_start(float64):
    y, x, kernel = reference.problem(3, 9, 8, 3, 5, 2)
    assert_allclose(udke.solve_k(y, x, kernel, 0), reference.solve_k(y, x, kernel, 0, 2), atol=1e-9)
    assert_allclose(reference.degrade(udke.solve_x(y, x, kernel, 0), kernel, 2), y, atol=1e-9)
    assert_allclose(udke.solve_k(y, 0 * x, kernel, 0), kernel)
    assert_allclose(udke.solve_x(y, x, 0 * kernel, 0), x)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
@pytest.mark.parametrize("name", ["solve_k", "solve_x"])
def test_half_precision_is_solved_in_float32(name, dtype):
    problem = [jnp.asarray(a, dtype) for a in reference.problem(4, 8, 8, 3, 5, 2)]
    found = getattr(udke, name)(*problem, 0.05)
    assert found.dtype == jnp.float32
    assert_allclose(found, getattr(reference, name)(*(np.asarray(a, float) for a in problem), 0.05, 2), atol=2e-5)


Y, X, K = np.zeros((4, 4, 3)), np.zeros((8, 8, 3)), np.ones((3, 3))


@pytest.mark.parametrize("solve", [udke.solve_k, udke.solve_x])
@pytest.mark.parametrize(
    ("args", "error", "message"),
    [
        ((X, X, K, 1), ValueError, "y has shape.*check the scale"),
        ((Y[..., :1], X, K, 1), ValueError, r"y to end in \(4, 4, 3\)"),
        ((Y, X, np.ones((4, 4)), 1), ValueError, "kernel has shape.*pad it"),
        ((Y, X, np.ones((3, 5)), 1), ValueError, "kernel has shape"),
        ((Y, X, np.ones((5, 5, 3)), 1), ValueError, "A PSF for each channel"),
        ((Y, X[:7], K, 1), ValueError, "x is 7x8.*crop it to 6x8"),
        ((Y, X.astype(np.uint8), K, 1), TypeError, "x has dtype uint8.*x / 255"),
        ((Y.astype(int), X, K, 1), TypeError, "y has dtype"),
        ((Y[..., 0], X[..., 0], K, 1), ValueError, r"y\[..., None\]"),
        ((Y, X, K, -1), ValueError, "alpha"),
        ((Y, X, K, np.nan), ValueError, "alpha"),
        ((Y, X, K, X[..., :1]), ValueError, "one number for each image.*pass weights"),
        ((Y[None], X[None], K, Y[..., 0]), ValueError, "one number for each image"),
        ((Y[None], X[None], K, np.ones((1, 1, 1, 1))), ValueError, "one number for each image"),
        ((Y, X, K, 1, 0), ValueError, "scale"),
        ((Y, X, K, 1, 2.0), ValueError, "scale"),
        ((Y, X, np.ones((2, 3, 3)), np.ones(3)), ValueError, r"kernel \(2,\), alpha \(3,\)"),
    ],
)
def test_errors_name_the_argument(solve, args, error, message):
    with pytest.raises(error, match=message):
        solve(*args)


def test_errors_name_the_option():
    with pytest.raises(ValueError, match="method is 'lstsq'"):
        udke.solve_k(Y, X, K, 1, method="lstsq")
    with pytest.raises(ValueError, match="boundary is 'zero'"):
        udke.solve_k(Y, X, K, 1, boundary="zero")
    with pytest.raises(ValueError, match="no 11x11 window"):
        udke.solve_k(Y, X, np.ones((11, 11)), 1, boundary="valid")


def test_the_solvers_import_only_jax_and_numpy():
    """The package's own `__init__` needs lazy_loader."""
    code = (
        "import sys, jax, jax.scipy.linalg, lazy_loader; before = set(sys.modules)\n"
        "from udke_jax import Blur, degrade, restore, solve_k, solve_x\n"
        "print({name.split('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names - {'jax'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{'udke_jax'}"


@pytest.mark.parametrize("boundary", ["wrap", "valid"])
def test_float32_solve_k_is_accurate_on_soft_and_on_faint_pictures(photo, boundary):
    sharp = photo[:256, 128:384] / 255
    y = reference.degrade(sharp, reference.gaussian(11, 1.7, 1.2), 2)
    soft, start = ndimage.gaussian_filter(sharp, (1, 1, 0)), np.full((11, 11), 1 / 121)
    for level, contrast, alpha in ((0, 1, 1.0), (0.9, 0.05, 0.01)):
        low, x = (np.float32(level + contrast * image) for image in (y, soft))
        expected = reference.solve_k(low, x, start, alpha, 2, boundary)
        error = udke.solve_k(low, x, start, alpha, boundary=boundary) - expected
        assert np.linalg.norm(error) < 2e-3 * np.linalg.norm(expected)


def test_channels_first_is_refused():
    y, kernel = np.ones((1, 3, 8, 8), np.float32), np.ones((1, 1), np.float32)
    for call in (
        lambda: udke.solve_x(y, y, kernel, 1, scale=1),
        lambda: udke.solve_k(y, np.ones((1, 3, 16, 16), np.float32), kernel, 1),
        lambda: udke.normal_equations(y, y, 1, scale=1),
        lambda: udke.degrade(y, kernel, 1),
        lambda: udke.degrade_adjoint(y, kernel),
    ):
        with pytest.raises(ValueError, match=r"moveaxis\([xy], -3, -1\)"):
            call()


def test_a_masked_x_is_refused():
    x = np.ma.masked_equal(np.eye(4, dtype=np.float32)[..., None], 1)
    with pytest.raises(ValueError, match="x has masked samples"):
        udke.solve_x(x.data, x, np.ones((1, 1)), 1, scale=1)
