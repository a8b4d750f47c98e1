"""BLAS is held to one thread while ours run, and the host program gets its own setting back."""

import jax
from threadpoolctl import threadpool_info, threadpool_limits

from jaxapc.base.threads import serial_blas
from jaxapc.engine.running.runner import Runner


def blas_threads(*_):
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_tasks_side_by_side_have_one_thread_of_blas():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert all(found <= {1} for found in Runner(jax.devices("cpu"), threads=2).map_here(blas_threads, range(4)))
        assert blas_threads() == before


def test_the_limit_lasts_until_its_last_user_leaves():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with serial_blas:
            with serial_blas:
                pass
            assert blas_threads() <= {1}
        assert blas_threads() == before
