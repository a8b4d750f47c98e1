"""Refuse to compute in a process that was forked after JAX had started. It lacks JAX's threads, and would hang."""

import os
import sys

from jaxapc.errors import JaxapcError

_jax_started = False
_forked_too_late = False


def _after_fork() -> None:
    global _forked_too_late
    started_by_the_host = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
    _forked_too_late = _jax_started or started_by_the_host


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_after_fork)


def before_using_jax() -> None:
    global _jax_started
    if _forked_too_late:
        raise JaxapcError(
            "This process was forked after JAX had started, and JAX would hang in it. Start processes with the spawn "
            'method: multiprocessing.get_context("spawn").Pool(), or the same context as the mp_context of a '
            "ProcessPoolExecutor. In R, use parallel::makeCluster in place of mclapply."
        )
    _jax_started = True
