"""The command's entry, and its ways of ending. It imports little, so that Ctrl-C is handled from the first moment."""

import _thread
import errno
import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

_INTERRUPTED = "Interrupted. Earlier output is as it was."


def main(words: Sequence[str]) -> int:
    from jaxapc.cli.dispatch import dispatch

    return dispatch(words)


def _on_interrupt(handler: Any) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:  # as in a background job
            signal.signal(number, handler)


def _say(message: str) -> None:
    with suppress(OSError):
        os.write(2, f"{message}\n".encode(errors="backslashreplace"))


def _leave_at_once(number: int, frame: object) -> None:
    """Exit at once on a Ctrl-C during start-up.

    Nothing is written yet, and an exception inside a library's import could come out as any other.
    """
    _say(_INTERRUPTED)
    os._exit(130)


class _Interrupt:
    """This handler of Ctrl-C raises KeyboardInterrupt, so that drafts are removed.

    It also remembers the interrupt, in case a library turns it into another error.
    """

    happened = False

    def __call__(self, number: int, frame: object) -> None:
        self.happened = True
        raise KeyboardInterrupt


def _raise_again(lost: Any) -> None:
    """Raise a Ctrl-C again if it was lost.

    Python drops an exception that is raised while it collects garbage.
    """
    if lost.exc_type is KeyboardInterrupt:
        timer = threading.Timer(0.05, _thread.interrupt_main)
        timer.daemon = True
        timer.start()
    else:
        sys.__unraisablehook__(lost)


def _failure(error: OSError) -> int:
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try the rest again as it ends
    closed_pipe_on_windows = sys.platform == "win32" and error.errno == errno.EINVAL and error.filename is None
    if isinstance(error, BrokenPipeError) or closed_pipe_on_windows:  # as under `| head`, where commands end quietly
        return 141
    if error.filename is not None:
        _say(f"error: Cannot use {error.filename!r}: {error.strerror}.")
    elif error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO, errno.EAGAIN):
        _say(f"error: Cannot write all of the output: {error.strerror}. What was written is incomplete.")
    else:
        _say(f"error: {error.strerror or error}.")
    return 2


def run() -> None:
    _on_interrupt(_leave_at_once)
    import jaxapc.cli.dispatch  # noqa: F401
    from jaxapc.cli.process import configure

    configure()
    sys.unraisablehook = _raise_again
    interrupt = _Interrupt()
    try:
        _on_interrupt(interrupt)
        if sys.stdout is None:
            raise OSError(errno.EBADF, "standard output is closed")
        status = main(sys.argv[1:])
        sys.stdout.flush()
        _on_interrupt(signal.SIG_IGN)
    except BaseException as error:
        _on_interrupt(_leave_at_once)
        if interrupt.happened or isinstance(error, KeyboardInterrupt):
            _say(_INTERRUPTED)
            status = 130
        elif isinstance(error, MemoryError):
            _say("error: Out of memory. Cut continuous variables into groups, or use fewer --threads.")
            status = 2
        elif isinstance(error, OSError):
            status = _failure(error)
        else:
            raise
    gc.freeze()  # spares the interpreter a last walk over all its objects
    sys.exit(status)
