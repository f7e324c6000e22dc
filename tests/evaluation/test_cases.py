import pytest

from udke_jax.data.sources import Photo
from udke_jax.evaluation import cases
from udke_jax.evaluation.protocols import PROTOCOLS


@pytest.mark.parametrize("name", ["camera", "paper", "fkp"])
def test_cases_depend_on_the_seed_and_not_on_the_order(photo, name):
    listed = [Photo(letter, "", lambda: photo[:72, :72] / 255) for letter in "abc"]

    def lows(photos, seed):
        made = cases.degraded_set("set", photos, cases.Recipe(PROTOCOLS[name], 2, seed=seed), [2.55])
        return {case.name: case.load()[1].tobytes() for case in made.cases}

    assert lows(listed, 0) == lows(listed[::-1], 0)
    assert len({*lows(listed, 0).values(), *lows(listed, 1).values()}) == 6
