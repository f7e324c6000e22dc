import numpy as np
import pytest
from numpy.testing import assert_allclose

from udke_jax.cli.train import load_config
from udke_jax.model.weights import shapes_of
from udke_jax.training.config import model_config, phases_of
from udke_jax.training.losses import stage_weights
from udke_jax.training.optimiser import learning_rate

pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_paper_configs_hold_the_papers_model_and_recipe(scale):
    config = load_config(f"paper_x{scale}")
    model, (first, second) = model_config(config), phases_of(config, 8)
    shapes = shapes_of(model)
    assert (model.scale, model.kernel_size, first.model.stages, second.model.stages) == (scale, 11, 1, 6)
    assert model.parametrisation == "scaled"
    units = [shape for name, shape in shapes.items() if name.startswith("net_x") and "/first/" in name]
    assert sorted(shape[-1] for shape in units) == [64] * 8 + [128] * 8 + [256] * 8 + [512] * 4
    # USRNet's ResUNet, counted by hand: the units, the 2x2 convolutions down and up, the head and the tail.
    count = 72 * (2 * (64**2 + 128**2 + 256**2) + 512**2) + 8 * (64 * 128 + 128 * 256 + 256 * 512) + 9 * 64 * 7
    assert sum(np.prod(shape) for name, shape in shapes.items() if name.startswith("net_x")) == count
    net_k = [shape[2:] for name, shape in shapes.items() if name.startswith("net_k") and name.endswith("kernel")]
    assert sorted(net_k) == [(2, 16), (16, 1), *[(16, 16)] * 4]
    assert shapes["hypanet/w1"][:2] == (6, 2)
    train = second.train
    assert (train.patch, train.batch, train.steps, train.gamma, train.loss) == (128, 32, 100_000, 10, "l1")
    assert [learning_rate(train, step) for step in (0, 19_999, 20_000, 99_999)] == [1e-4, 1e-4, 5e-5, 1e-4 / 16]
    assert config.camera.noise_levels == (0, 2.55, 7.65)
    assert_allclose(stage_weights(6), [0.2] * 5 + [1])
