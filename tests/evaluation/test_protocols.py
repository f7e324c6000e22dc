import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage

from udke_jax.evaluation import cases
from udke_jax.evaluation.protocols import PROTOCOLS, observe
from udke_jax.resampling import bicubic


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize(
    ("name", "side"),
    [("camera", 0), ("paper", 0), ("fkp", -1), ("fkp-isotropic", -1), ("gaussian8", 1), ("bicubic", 1)],
)
def test_a_ramp_shows_each_protocols_grid(name, side, scale):
    ramp = np.indices((96, 96)).sum(0)[..., None].repeat(3, -1) / 255
    recipe = cases.Recipe(PROTOCOLS[name], scale, {"k": reference.gaussian(7, 1)} if side == 0 else None)
    kernel = next(iter(cases._kernels(recipe, 0, np.random.default_rng(3)).values()))[0]
    truth, low = observe(recipe.protocol, ramp, kernel, scale)
    middle = len(low) // 2
    # FKP's support cuts its shifted Gaussians off unevenly, which moves them a little.
    position = 255 * (low[middle, middle, 0] - truth[scale * middle, scale * middle, 0]) / 2
    assert position == pytest.approx(side * (scale - 1) / 2, abs=0.1 if side < 0 else 1e-6)
    inner = slice(24, -24)
    assert_allclose(
        bicubic(low, scale, recipe.protocol.offset(scale))[inner, inner], truth[inner, inner], atol=0.2 / 255
    )


@pytest.mark.parametrize(("name", "scale", "trim"), [("paper", 3, 0), ("camera", 2, 24), ("levin", 1, 24)])
def test_a_wide_lopsided_kernel_blurs_as_in_scipy(photo, name, scale, trim):
    scene, kernel = photo[:84, 200:296] / 255, np.random.default_rng(0).dirichlet(np.ones(27**2)).reshape(27, 27)
    blurred = ndimage.correlate(scene, kernel[..., None], mode="mirror" if trim else "wrap")
    expected = blurred[trim : 84 - trim : scale, trim : 96 - trim : scale]
    assert_allclose(observe(PROTOCOLS[name], scene, kernel, scale)[1], expected, atol=1e-12)


def test_borders_and_shrinking_are_as_published(photo):
    scene, kernel = photo[:60, 200:272] / 255, np.arange(25.0).reshape(5, 5) / 300
    assert_allclose(observe(PROTOCOLS["paper"], scene, kernel, 3)[1], reference.degrade(scene, kernel, 3), atol=1e-12)
    shrunk = Image.fromarray(scene[..., 0].astype(np.float32)).resize((24, 20), Image.Resampling.BICUBIC)
    assert_allclose(
        observe(PROTOCOLS["bicubic"], scene, np.ones((1, 1)), 3)[1][2:-2, 2:-2, 0],
        np.asarray(shrunk)[2:-2, 2:-2],
        atol=1e-5,
    )
