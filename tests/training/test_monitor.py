import tiny

from udke_jax.training.monitor import Monitor


def test_a_lasting_fall_in_validation_is_a_collapse_and_a_passing_one_is_not():
    watch = Monitor(tiny.smoke())
    for score in (20, 20, 29, 20, 20):
        watch.see_validation(score, best=30)
    assert not watch.wants_to_stop()
    watch.see_validation(20, best=30)
    assert watch.wants_to_stop()
