import numpy as np
from numpy.testing import assert_array_equal
from skimage import data

from udke_jax.data.generated import facades


def straightness(picture):
    """The share of the edges' energy that lies in the two commonest of twelve directions."""
    down, across = np.gradient(picture[..., 1].astype(float))
    energy, _ = np.histogram(np.arctan2(down, across) % np.pi, 12, (0, np.pi), weights=down**2 + across**2)
    return np.sort(energy)[-2:].sum() / energy.sum()


def test_facades_follow_their_seed_and_have_straighter_edges_than_a_portrait():
    pictures = np.stack([facades.draw(seed, 200) for seed in range(6)])
    assert_array_equal(facades.draw(3, 200), pictures[3])
    assert len({picture.tobytes() for picture in pictures}) == 6
    assert 0 <= pictures.min() < pictures.max() <= 1
    assert np.median([straightness(picture) for picture in pictures]) > 2 * straightness(data.astronaut())
