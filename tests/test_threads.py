from concurrent.futures import ThreadPoolExecutor

from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from udke_jax import upscale
from udke_jax.resources import serial_blas


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_is_serial_until_the_last_user_leaves():
    with threadpool_limits(2, "blas"):
        with serial_blas:
            assert serial_blas(counts)() == {1}
            assert counts() == {1}
        assert counts() == {2}


def test_a_worker_thread_gets_the_main_threads_pixels(photo):
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as worker:
        expected = upscale(photo[:200, 100:400]).image
        assert worker.submit(serial_blas(counts)).result() == {1}
        assert_array_equal(worker.submit(upscale, photo[:200, 100:400]).result().image, expected)
