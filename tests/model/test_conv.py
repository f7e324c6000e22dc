"""The quick forms of the models' arithmetic, against the plain ones."""

import jax
import jax.numpy as jnp
import pytest
from made import uniform
from numpy.testing import assert_allclose

from udke_jax.model.conv import conv3x3
from udke_jax.model.layers import training


def plain(x, filters):
    return jax.lax.conv_general_dilated(x, filters, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC"))


def test_a_wide_convolution_agrees_with_the_plain_one():
    x, filters = (array - 0.5 for array in uniform((1, 33, 32, 128), (3, 3, 128, 128)))
    assert_allclose(jax.jit(conv3x3)(x, filters), plain(x, filters), atol=1e-4)


@pytest.mark.parametrize(
    "shapes", [[(2, 5, 6, 3), (3, 3, 3, 4)], [(2, 17, 16, 32), (3, 3, 32, 40)]], ids=["plain", "wide"]
)
def test_the_convolutions_own_gradient_is_jaxs(shapes):
    inputs = [(array - 0.5) / 2 for array in uniform(*shapes)]
    with training(True):
        ours, theirs = (jax.grad(lambda *a, f=f: jnp.sin(f(*a)).sum(), (0, 1))(*inputs) for f in (conv3x3, plain))
    for found, expected in zip(ours, theirs, strict=True):
        assert_allclose(found, expected, atol=1e-4)
