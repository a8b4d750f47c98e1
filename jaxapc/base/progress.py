"""Progress on standard error, once the work has proved long: a bar on a terminal, and a line now and then in a log."""

import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from datetime import timedelta
from typing import Any, TypeAlias

DELAY_SECONDS = 1.0
LOG_SECONDS = 30.0

Update: TypeAlias = Callable[[float, str], None]

_hinting = ContextVar("jaxapc_hinting", default=False)


@contextmanager
def giving_hints() -> Iterator[None]:
    """Show hints within the block, as the command line does.

    A library's caller has not asked for anything to be printed.
    """
    token = _hinting.set(True)
    try:
        yield
    finally:
        _hinting.reset(token)


def hint(text: str) -> None:
    if _hinting.get() and sys.stderr is not None:
        with suppress(OSError):
            print(text, file=sys.stderr)


def progress(title: str, total: float | None) -> AbstractContextManager[Update]:
    """Show a step's progress within a block, which gets a function that takes the amount done and a short note."""
    if sys.stderr is not None and sys.stderr.isatty():
        return _bar(title, total)
    return _log(title, total) if _is_logged() else nullcontext(lambda done, note: None)


def _is_logged() -> bool:
    """Say whether standard error goes to a file.

    A pipe may be a program that takes whatever it reads there for a warning.
    """
    try:
        return stat.S_ISREG(os.fstat(sys.stderr.fileno()).st_mode)
    except (AttributeError, OSError, ValueError):
        return False


@contextmanager
def _log(title: str, total: float | None) -> Iterator[Update]:
    """Report progress as lines in a log file.

    A thread writes the lines, so that they come during one long step too.
    """
    started, finished = time.monotonic(), threading.Event()
    state = ""

    def update(done: float, note: str) -> None:
        nonlocal state
        share = f", {int(100 * done / total)}% done" if total else ""
        state = share + (f", {note}" if note else "")

    def write() -> None:
        with suppress(OSError, ValueError):  # a full or closed log must not end the run
            while not finished.wait(LOG_SECONDS):
                elapsed = timedelta(seconds=round(time.monotonic() - started))
                sys.stderr.write(f"{time.strftime('%H:%M:%S')} {title}: {elapsed} so far{state}\n")
                sys.stderr.flush()

    writer = threading.Thread(target=write, daemon=True)
    writer.start()
    try:
        yield update
    finally:
        finished.set()
        writer.join()


@contextmanager
def _bar(title: str, total: float | None) -> Iterator[Update]:
    started = time.monotonic()
    bar: Any = None

    def update(done: float, note: str) -> None:
        nonlocal bar
        if time.monotonic() - started < DELAY_SECONDS:
            return
        if bar is None:
            from rich.console import Console
            from rich.progress import Progress, TextColumn

            columns = *Progress.get_default_columns(), TextColumn("{task.fields[note]}")
            bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            bar.add_task(title, total=total, completed=done, note=note)
            stack.enter_context(bar)
        bar.update(bar.task_ids[0], completed=done, note=note)

    with ExitStack() as stack:
        yield update
