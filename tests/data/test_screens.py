import numpy as np
from numpy.testing import assert_array_equal

from udke_jax.data.generated import screens


def test_screens_follow_their_seed_and_have_even_ground_and_hard_edges():
    pictures = np.stack([screens.draw(seed, 200) for seed in range(6)])
    steps = np.abs(np.diff(pictures[..., 1], axis=2))
    assert_array_equal(screens.draw(3, 200), pictures[3])
    assert len({picture.tobytes() for picture in pictures}) == 6
    assert (steps == 0).mean((1, 2)).min() > 0.6
    assert (steps > 0.25).mean((1, 2)).min() > 0.005
