import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import reference
import tiny
from flax import nnx
from made import overlaid, softly_halved
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax.model import store
from udke_jax.model.interface import OWN_VARIANTS
from udke_jax.model.weights import build, weights_of


class Wiener(udke.Model, variant="wiener"):
    """No priors and a fixed kernel: the least that the interface allows."""

    def __init__(self, config, rngs):
        super().__init__(config, rngs)
        self.weight = nnx.Param(jnp.full((config.stages, 1), 0.1))

    def hypers(self, observation):
        return (self.weight[...] + 0 * observation.noise,) * 4

    def first_image(self, observation):
        return observation.y.repeat(2, 1).repeat(2, 2)

    def first_kernel(self, observation):
        return jnp.full((len(observation.y), 3, 3), 1 / 9)

    def solve_k(self, observation, x, kernel, alpha):
        return kernel

    def refine_k(self, observation, solved, previous, beta):
        return solved

    def solve_x(self, observation, x, kernel, alpha):
        return udke.solve_x(observation.y, x, kernel, alpha)

    def refine_x(self, observation, solved, previous, kernel, beta):
        return solved


def test_a_subclass_is_stored_by_name_and_opens_only_where_it_is_known(tmp_path, monkeypatch):
    config = dataclasses.replace(tiny.PAPER, variant="wiener", stages=1, kernel_size=3)
    store.write(tmp_path / "m.safetensors", store.Stored(config, weights_of(build(config)), {}))
    y = np.random.default_rng(0).random((4, 5, 3), np.float32)
    images, _ = udke.load_model(tmp_path / "m.safetensors")(y[None], 0)
    assert_allclose(
        images[0, 0], reference.solve_x(y, y.repeat(2, 0).repeat(2, 1), np.full((3, 3), 1 / 9), 0.1, 2), 0, 1e-5
    )
    monkeypatch.delitem(OWN_VARIANTS, "wiener")
    with pytest.raises(ValueError, match=r"'wiener' is not one of.*--parts FILE\.py"):
        udke.load_model(tmp_path / "m.safetensors")


def test_a_built_in_name_is_refused():
    with pytest.raises(ValueError, match="'paper' is built in"):

        class Impostor(udke.Model, variant="paper"):
            pass


def test_a_model_that_needs_no_border_gets_none(photo):
    class Borderless(Wiener):
        HINTS = udke.Model.HINTS._replace(border=0)

    config = dataclasses.replace(tiny.PAPER, stages=1, kernel_size=3)
    model, y = Borderless(config, nnx.Rngs(0)), photo[:48, 200:248] / np.float32(255)
    expected = model(y[None], 0)[0][0, 0].clip(0, 1)
    assert_allclose(udke.upscale(y, model=model, noise=0, align="corner").image, expected, atol=1e-5)


def test_an_overlay_stays_in_place_under_a_model_that_wraps(photo):
    class Sparing(Wiener):
        def measure_picture(self, y, noise, compression):
            return self.measure_beside_overlays(y, noise, compression)

    config = dataclasses.replace(tiny.PAPER, stages=1, kernel_size=3)
    framed = overlaid(softly_halved(photo[:192, 120:312]), "frame")
    result = udke.upscale(framed, model=Sparing(config, nnx.Rngs(0)), noise=0).image
    assert result[:5].min() > 0.9
    assert result[12:16, 40:150].mean() == pytest.approx(framed[6:8, 20:75].mean() / 255, abs=0.02)
