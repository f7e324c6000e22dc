import dataclasses

import jax
import numpy as np
import pytest
import reference
import tiny
from numpy.testing import assert_allclose

from udke_jax.model.unroll import observe, unroll
from udke_jax.model.weights import build

Y = np.random.default_rng(0).random((2, 13, 15, 3), np.float32)


@pytest.mark.parametrize("config", [tiny.PAPER, tiny.SCALED], ids=["plain", "scaled"])
@pytest.mark.usefixtures("inner_function")
def test_the_unrolling_is_algorithm_1(config):
    model, observation = build(config), observe(Y[:1], 2.55)
    images, kernels = model(Y[:1], 2.55, scale=2)
    x, kernel = np.asarray(model.first_image(observation))[0], np.full((7, 7), 1 / 49)
    for stage in range(2):
        alpha_k, beta_k, alpha_x, beta_x = (value[stage] for value in model.hypers(observation))
        solved = reference.solve_k(Y[0], x, kernel, float(alpha_k[0]), 2)
        kernel = np.asarray(model.refine_k(observation, solved[None], None, beta_k))[0]
        solved = reference.solve_x(Y[0], x, kernel, float(alpha_x[0]), 2)
        x = np.asarray(model.refine_x(observation, solved[None], None, None, beta_x))[0]
        assert_allclose(kernels[stage, 0], kernel, atol=2e-4, rtol=2e-3)
        assert_allclose(images[stage, 0], x, atol=2e-4, rtol=2e-3)
    assert kernels.min() >= 0


@pytest.mark.parametrize("config", [tiny.PAPER, tiny.COMPACT], ids=["paper", "compact"])
@pytest.mark.cpu
def test_batch_members_are_independent_under_jit_and_pmap(config):
    model, noise = build(config), np.float32([0, 7.65])
    together = model(Y, noise)
    apart = jax.pmap(model)(Y[:, None], noise[:, None])
    for joint, split in zip(together, apart, strict=True):
        assert_allclose(joint, split[:, :, 0].swapaxes(0, 1), atol=2e-4)
    assert (together[0].shape, together[1].shape) == ((2, 2, 26, 30, 3), (2, 2, 7, 7))


def test_bfloat16_applies_to_the_priors_and_not_to_the_solvers():
    config = dataclasses.replace(tiny.PAPER, dtype="bfloat16")
    model = build(config)
    equations = list(reference.equations(jax.make_jaxpr(lambda: unroll(model, observe(Y, 1.0)))().jaxpr))

    def dtypes(*names):
        return {str(e.invars[0].aval.dtype) for e in equations if e.primitive.name in names}

    assert "bfloat16" in dtypes("conv_general_dilated")
    assert dtypes("fft", "cholesky") == {"float32", "complex64"}
    assert_allclose(model(Y, 1.0)[0], build(tiny.PAPER)(Y, 1.0)[0], atol=0.02)


@pytest.mark.parametrize(
    ("args", "message"),
    [((Y[0], 0), "batch, h, w, 3"), ((Y, [1, 2, 3]), "noise has shape"), ((Y, 0, 3), "x2, not x3"), ((Y, -1), "noise")],
)
def test_a_model_names_what_is_wrong_with_its_input(args, message):
    with pytest.raises(ValueError, match=message):
        build(tiny.PAPER)(*args)
