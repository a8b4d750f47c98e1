"""Note the shapes that each kernel is called with, and compile it for them on another device."""

import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxapc_kernels
from jaxapc.base.runtime import Device


def _described(leaf: Any, **placement: Any) -> Any:
    """Anything but an array is kept as it is, since it may be a static argument."""
    if isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, **placement)  # type: ignore[no-untyped-call]
    return leaf


class Call(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]

    @property
    def name(self) -> str:
        return name_of(self.kernel)

    @property
    def size(self) -> int:
        """The elements of all its arrays."""
        return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves((self.arguments, self.keywords)))

    @contextmanager
    def traced(self, device: Device) -> Iterator[Any]:
        on = jax.sharding.SingleDeviceSharding(device)
        arguments, keywords = jax.tree.map(lambda leaf: _described(leaf, sharding=on), (self.arguments, self.keywords))
        with jax.enable_x64(), jax.default_device(device):  # which places a kernel that takes no array
            yield self.kernel.trace(*arguments, **keywords)


def name_of(kernel: Any) -> str:
    return f"{kernel.__module__.removeprefix('jaxapc_kernels.')}.{kernel.__name__}"


class Recorder:
    def __init__(self) -> None:
        self.kernels: set[str] = set()
        self.reached: set[str] = set()
        self._largest: dict[tuple[object, ...], Call] = {}

    def watch_every_kernel(self) -> None:
        """Stand in for each jitted function of `jaxapc_kernels`, for as long as this process lasts."""
        for found in pkgutil.walk_packages(jaxapc_kernels.__path__, "jaxapc_kernels."):
            importlib.import_module(found.name)
        for module in [module for name, module in sys.modules.items() if name.startswith("jaxapc")]:
            for attribute, value in list(vars(module).items()):
                is_jitted = isinstance(value, jax.stages.Wrapped) and not isinstance(value, type)
                if is_jitted and value.__module__.startswith("jaxapc_kernels."):
                    setattr(module, attribute, self.watching(value))

    def watching(self, kernel: Any) -> Callable[..., Any]:
        name = name_of(kernel)
        self.kernels.add(name)

        def watched(*arguments: Any, **keywords: Any) -> Any:
            self.reached.add(name)
            # One that another kernel calls is compiled as a part of that one.
            leaves = jax.tree.leaves((arguments, keywords))
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                variant = name, *(leaf for leaf in leaves if isinstance(leaf, str) or callable(leaf))
                call = Call(kernel, *jax.tree.map(_described, (arguments, keywords)))
                if variant not in self._largest or call.size > self._largest[variant].size:
                    self._largest[variant] = call
            return kernel(*arguments, **keywords)

        return watched

    def take_calls(self) -> list[Call]:
        """The largest call of each kernel, with each family or function that it takes, since this was last asked."""
        calls, self._largest = list(self._largest.values()), {}
        return calls

    def never_reached(self) -> list[str]:
        return sorted(self.kernels - self.reached)
