import numpy as np
from numpy.testing import assert_array_equal
from skimage import data

from udke_jax.data.generated import facade, screen


def straightness(picture):
    """The share of the edges' energy that lies in the two commonest of twelve directions."""
    down, across = np.gradient(picture[..., 1].astype(float))
    energy, _ = np.histogram(np.arctan2(down, across) % np.pi, 12, (0, np.pi), weights=down**2 + across**2)
    return np.sort(energy)[-2:].sum() / energy.sum()


def test_facades_follow_their_seed_and_have_straighter_edges_than_a_portrait():
    pictures = np.stack([facade(seed, 200) for seed in range(6)])
    assert_array_equal(facade(3, 200), pictures[3])
    assert len({picture.tobytes() for picture in pictures}) == 6
    assert 0 <= pictures.min() < pictures.max() <= 1
    assert np.median([straightness(picture) for picture in pictures]) > 2 * straightness(data.astronaut())


def test_screens_follow_their_seed_and_have_an_even_background_and_hard_edges():
    pictures = np.stack([screen(seed, 200) for seed in range(6)])
    steps = np.abs(np.diff(pictures[..., 1], axis=2))
    assert_array_equal(screen(3, 200), pictures[3])
    assert len({picture.tobytes() for picture in pictures}) == 6
    assert (steps == 0).mean((1, 2)).min() > 0.6
    assert (steps > 0.25).mean((1, 2)).min() > 0.005
