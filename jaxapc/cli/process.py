"""Settings for a process that jaxapc owns. As a library it changes none of them."""

import gc
import io
import sys
import warnings

import pyarrow as pa

from jaxapc.base.settings import configure_jax


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _spare_pandas() -> None:
    """Keep pyarrow from importing pandas.

    pyarrow imports pandas to ask whether a list is a Series. It looks only once, so hide pandas for that look.
    """
    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([])
    finally:
        sys.meta_path.remove(finder)


def _prepare_streams() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and isinstance(sys.stdout.buffer, io.RawIOBase):
        # With PYTHONUNBUFFERED, Python drops the rest of a write that the disk took only part of.
        whole_writes = io.BufferedWriter(io.FileIO(sys.stdout.fileno(), "w", closefd=False))
        sys.stdout = io.TextIOWrapper(whole_writes, sys.stdout.encoding, line_buffering=True)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if not stream.isatty():  # files and pipes get what --out writes, whatever the system's code page
                stream.reconfigure(encoding="utf-8", newline="\n")
            stream.reconfigure(errors="backslashreplace")


def configure() -> None:
    """Set up the process for the command line, before JAX is imported. The user's own environment wins."""
    _prepare_streams()
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it just compiles again
    _spare_pandas()
    gc.set_threshold(200_000)  # importing JAX makes about that many objects, and none is garbage
    configure_jax()
