from threadpoolctl import threadpool_info, threadpool_limits

from udke_jax.resources import serial_blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_serial_until_the_last_user_leaves():
    with threadpool_limits(2, "blas"):
        with serial_blas:
            assert serial_blas(counts)() == {1}
            assert counts() == {1}
        assert counts() == {2}
