"""XLA's options for the kernels. They change only the speed, so a version of XLA that refuses one goes without."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax

# Every core has a block of its own already, so XLA's splitting of it among threads would only cost.
ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
ONE_WIDE_THREAD = ONE_THREAD | {"xla_cpu_prefer_vector_width": 512}  # for kernels that are mostly arithmetic


class Tuned:
    """This is `jax.jit` with compiler options.

    One that XLA names in an error is dropped, and the call is made again.
    """

    def __init__(self, function: Callable[..., Any], compiler_options: Mapping[str, Any], **settings: Any) -> None:
        functools.update_wrapper(self, function)
        self._jit = functools.partial(jax.jit, function, **settings)
        self._use(dict(compiler_options))

    def _use(self, options: dict[str, Any]) -> None:
        self._current = options, self._jit(compiler_options=options)  # one value, since threads share it

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        while True:
            options, jitted = self._current
            try:
                return jitted(*arguments, **keywords)
            except jax.errors.JaxRuntimeError as error:  # in compiling, so no argument has been donated yet
                accepted = {name: value for name, value in options.items() if name not in str(error)}
                if accepted == options:
                    raise
                self._use(accepted)

    def trace(self, *arguments: Any, **keywords: Any) -> Any:
        return self._current[1].trace(*arguments, **keywords)

    def lower(self, *arguments: Any, **keywords: Any) -> Any:
        return self._current[1].lower(*arguments, **keywords)

    def _cache_size(self) -> int:
        return int(self._current[1]._cache_size())  # type: ignore[attr-defined]

    def __reduce__(self) -> str:
        """Pickle the kernel by its name, as a function is pickled."""
        return str(vars(self)["__qualname__"])
