"""The span of one command or public function. When it ends, no file is left open or mapped.

Windows cannot delete or replace such a file, and a database allows only one open stream on a connection.
"""

import gc
import sys
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from contextvars import ContextVar

from jaxapc.errors import JaxapcError

_PAUSES = (0, 0.001, 0.004, 0.02)  # seconds. A kernel's thread lets go of its inputs just after it gives its answer.


class _Call:
    """This context manager releases what a public call opened.

    It is a class because `contextmanager` would put back a traceback that was taken off an error.
    """

    def __enter__(self) -> None:
        self.cleanups = ExitStack()
        self.mappings: list[weakref.ref[object]] = []
        self._callers_error = sys.exception()
        self._token = _current.set(self)

    def __exit__(self, kind: object, error: BaseException | None, frames: object) -> None:
        _current.reset(self._token)
        self.cleanups.close()
        del frames
        if isinstance(error, JaxapcError | KeyboardInterrupt):  # a fault of ours keeps its frames, for the debugger
            _forget_frames(error, self._callers_error, wholly=bool(self.mappings))
        if self.mappings:
            _free(self.mappings)


_current: ContextVar[_Call | None] = ContextVar("jaxapc_call", default=None)


def when_call_ends(cleanup: Callable[[], object]) -> None:
    """Run `cleanup` at the end of this thread's call, if it is in one."""
    if call := _current.get():
        call.cleanups.callback(cleanup)


def free_before_return(mapping: object) -> None:
    """Have this thread's call wait for the last reference to a mapped file to go."""
    if call := _current.get():
        call.mappings.append(weakref.ref(mapping))


def _free(mappings: list[weakref.ref[object]]) -> None:
    """Collect garbage until the mapped files are released.

    JAX keeps a kernel's inputs until Python next collects garbage. Asking JAX alone is far quicker than that.
    """
    release_inputs = getattr(sys.modules.get("jaxlib._jax"), "collect_garbage", gc.collect)
    for pause in _PAUSES:
        time.sleep(pause)
        release_inputs()
        if all(mapping() is None for mapping in mappings):
            return
    gc.collect()


def _forget_frames(error: BaseException | None, callers_error: BaseException | None, wholly: bool) -> None:
    """Clear the frames of an error's traceback.

    A notebook keeps the last error, and with it whatever the frames of its traceback were reading.

    A cleared frame still has its function's closure. So where files were mapped, the traceback goes `wholly`.
    """
    while error is not None and error is not callers_error:
        traceback.clear_frames(error.__traceback__)
        if wholly:
            error.__traceback__ = None
        error = error.__context__


def one_call() -> AbstractContextManager[None]:
    """Release what was opened within the block, however the block ends."""
    return _Call()
