import jax
import numpy as np
import pytest
from made import trail
from numpy.testing import assert_allclose
from scipy import ndimage

import udke_jax as udke
from udke_jax.kernels import ops
from udke_jax.model.deblur.estimator import _enlarged
from udke_jax.training.estimator_loss import _errors

TRUE = np.float32(ops.resized(trail(13), 19))


def test_a_kernels_errors_forgive_a_shift_and_not_a_turn():
    errors = jax.jit(_errors, static_argnums=3)
    same, moved, turned = (errors(k, TRUE, 0.01, 1) for k in (TRUE, np.roll(TRUE, (2, -1), (0, 1)), TRUE[::-1, ::-1]))
    assert_allclose(moved, same, atol=1e-3)
    assert_allclose(same[2], 0, atol=1e-3)
    assert same[1] > max(turned[1], 0) + 2
    assert turned[0] > same[0] + 3


@pytest.mark.usefixtures("inner_function")
def test_a_kernel_is_enlarged_about_its_centroid_as_scipy_does():
    expected = ndimage.affine_transform(TRUE, [1 / 1.4] * 2, 9 - 13 / 1.4, (27, 27)).clip(0)
    found = _enlarged(jax.numpy.roll(TRUE, 2, 0), 1.4, 27)
    assert_allclose(found, expected / expected.sum(), atol=0.1 * found.max())


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "part"), [("deblur_estimator", "net_k0"), ("deblur", "net_x"), ("deblur_judge", "judge")]
)
def test_each_recipes_gradient_lowers_its_loss_and_reaches_its_own_part(photo, name, part):
    config = udke.load_config(name)
    config.model.update(stages=2, widths=(8, 8), kernel_width=8, kernel_size=11)
    config.train.patch, config.camera.drawn_size = 48, 11
    model = udke.create_model(config)
    batch = jax.jit(lambda: udke.simulate(jax.random.key(0), photo[None, 80:128, 180:228], config))()
    batch = batch._replace(key=jax.random.fold_in(jax.random.key(0), 0)[None])  # The loss draws its margins from it.
    loss = jax.jit(jax.value_and_grad(lambda model: udke.loss(model, batch, config)[0]))
    before, grads = loss(model)
    norms = {
        key: sum((leaf**2).sum() for leaf in jax.tree.leaves(getattr(grads, key)))
        for key in ("net_k0", "net_x", "judge")
    }
    assert [key for key, norm in norms.items() if norm > 0] == [part]
    assert loss(jax.tree.map(lambda w, g: w - 1e-3 * g / norms[part] ** 0.5, model, grads))[0] < before
