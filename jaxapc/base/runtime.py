"""Choose the devices, and set JAX up for one thread without touching the host program's settings."""

import functools
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeAlias

import jax

from jaxapc.base.forks import before_using_jax
from jaxapc.base.messages import Message, joined, mention
from jaxapc.errors import JaxapcError, OptionError

Device: TypeAlias = Any  # jax.Device is not a type that checkers can see

_FAILED_START = re.compile(
    r"(Unable to initialize backend '(cuda|rocm)'|Backend 'cuda' failed to initialize): (?P<reason>.*?)"
    r"( \(you may need to| \(set JAX_PLATFORMS| Available backends|$)",
    re.DOTALL,
)
_NO_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|out.of.memory|ALLOC_FAILED", re.IGNORECASE)
_starting = threading.Lock()


@functools.cache
def _start() -> str | None:
    """Start JAX's devices, and return the reason if a GPU failed.

    JAX starts all its devices at once, and raises if one fails. It does so only once, and then serves the rest.
    """
    try:
        jax.local_devices(backend="cuda")
    except (RuntimeError, AssertionError) as error:
        if failure := _FAILED_START.search(str(error)):
            return " ".join(failure["reason"].split()).rstrip(".")
    return None


def why_no_card() -> str | None:
    """Return JAX's reason, if a GPU is installed and could not start."""
    before_using_jax()
    with _starting:
        return _start()


def devices_of(platform: str) -> list[Device]:
    why_no_card()
    try:
        return list(jax.local_devices(backend=platform))
    except (RuntimeError, AssertionError):  # JAX asserts that JAX_PLATFORMS leaves it some device
        return []


def choose_devices(name: str) -> list[Device]:
    found = (devices_of("gpu") or devices_of("cpu")) if name == "auto" else devices_of(name)
    if found:
        return found
    allowed = getattr(jax.config, "jax_platforms", None)
    if (reason := why_no_card()) and name != "cpu":
        cure = Message("give {--device cpu}") if devices_of("cpu") else "set JAX_PLATFORMS=cpu"
        raise OptionError(
            Message(
                "The GPU could not start. JAX says: {reason}. nvidia-smi shows the driver's version, and any program "
                "that fills the card. To run on the CPU, {cure}.",
                reason=reason,
                cure=cure,
            )
        )
    if allowed and not (devices_of("cpu") or devices_of("gpu")):
        raise OptionError(
            f"JAX_PLATFORMS is set to {allowed!r}, but JAX finds no such device here. "
            "Unset it, or set JAX_PLATFORMS=cpu, to run on the CPU."
        )
    if name == "auto":
        raise OptionError("JAX cannot start on this machine. To see why, run: python -c 'import jax; jax.devices()'")
    sentences: list[Message | str] = [
        Message(
            "{option} was asked for, but JAX finds no {kind} here.", option=mention("device", name), kind=name.upper()
        )
    ]
    if allowed:
        sentences.append(f"JAX_PLATFORMS is set to {allowed!r}, which hides every other device.")
    if name == "gpu":
        sentences.append(Message("Install the cuda12 or cuda13 extra, or use {--device cpu}."))
    raise OptionError(joined(sentences))


def current_device() -> Device:
    """Return the device that `running_on` chose for this thread."""
    return getattr(jax.config, "jax_default_device", None) or jax.devices()[0]


def describe_devices(devices: list[Device]) -> str:
    name = "cpu" if devices[0].platform == "cpu" else f"gpu ({devices[0].device_kind})"
    return name if len(devices) == 1 else f"{name} x {len(devices)}"


def is_remote(device: Device) -> bool:
    """Say whether it has a memory of its own, and atomics in place of a cache."""
    return bool(device.platform != "cpu")


def is_half_full(device: Device) -> bool:
    """Say whether half of the memory that JAX may take on a device is in use."""
    memory = device.memory_stats() or {}
    return bool(2 * memory.get("bytes_in_use", 0) > memory.get("bytes_limit", math.inf))


@contextmanager
def explaining_memory(device: Device) -> Iterator[None]:
    """Turn XLA's report of a full device into an error that says what to do."""
    try:
        yield
    except (RuntimeError, ValueError) as error:  # XLA raises either, according to where the allocation failed
        if not _NO_MEMORY.search(str(error)):
            raise
        reason = str(error).splitlines()[0].rstrip(".")
        if not is_remote(device):
            raise MemoryError(reason) from None
        raise JaxapcError(
            Message(
                "The GPU has run out of memory. JAX says: {reason}. nvidia-smi shows any other program that is using "
                "the card. Fewer {--threads} need less of it, and {--device cpu} needs none.",
                reason=reason,
            )
        ) from None


@contextmanager
def running_on(device: Device) -> Iterator[None]:
    """Run a block on a device, in 64-bit mode.

    The settings are thread-local, so every worker thread enters this too.
    """
    with (
        explaining_memory(device),
        jax.enable_x64(True),
        jax.default_device(device),
        # The host's stricter settings are for its own code.
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        nullcontext() if is_remote(device) else jax.transfer_guard("allow"),
    ):
        yield
