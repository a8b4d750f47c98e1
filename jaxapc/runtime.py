"""Choose a device, and set JAX up for one thread without touching the host program's settings."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax

from jaxapc.errors import OptionError

Device: TypeAlias = Any  # jax.Device is not a type that checkers can see


def _devices(platform: str) -> list[Device]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        return []


def choose_device(name: str) -> Device:
    found = (_devices("gpu") or _devices("cpu")) if name == "auto" else _devices(name)
    if not found:
        hint = " Install the cuda12 or cuda13 extra, or use --device cpu." if name == "gpu" else ""
        raise OptionError(f"--device {name} was asked for, but JAX finds no {name.upper()} here.{hint}")
    return found[0]


def describe_device(device: Device) -> str:
    return "cpu" if device.platform == "cpu" else f"gpu ({device.device_kind})"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def running_on(device: Device) -> Iterator[None]:
    """Both settings are thread-local, so every worker thread enters this too."""
    with jax.enable_x64(True), jax.default_device(device):
        yield
