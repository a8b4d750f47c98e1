"""JAX's settings for a process that works for jaxapc: the command line's, or a Dask worker's."""

import hashlib
import os
import platform
import sys
from contextlib import suppress
from pathlib import Path


def _processor() -> str:
    """Return a hash of this machine's kind of processor.

    Compiled code is for one kind of processor, and a cluster's nodes may share a home folder.
    """
    features = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def private_cache() -> Path | None:
    """Return the folder for compiled kernels, or None if there is no safe one.

    Whoever can write to a compilation cache can run code, so it is used only if it is this user's alone.
    """
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxapc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if not os.access(folder, os.W_OK) or (
        hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    ):
        return None
    return folder / f"kernels-{_processor()}"


def _default(name: str, value: str | int) -> None:
    """Set one of JAX's options, unless the user's environment sets it.

    JAX reads the environment once, when it is imported, and a worker has imported it already.
    """
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)


def leave_cards_alone() -> None:
    """Keep JAX from starting any GPU.

    Left to itself JAX starts every card, even for work on the CPU, and a broken driver can end the process.
    """
    if "jax" not in sys.modules:
        os.environ.setdefault("JAX_PLATFORMS", "cpu")


def configure_jax() -> None:
    """Take a GPU's memory as it is needed, and keep compiled kernels. The user's own settings win."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "jax" in sys.modules and sys.modules["jax"].config.jax_compilation_cache_dir:
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (cache := private_cache()):
        _default("jax_compilation_cache_dir", str(cache))
    _default("jax_persistent_cache_min_compile_time_secs", 0)
    _default("jax_persistent_cache_min_entry_size_bytes", -1)
