"""Every linked US infant death of 1995-2013, converted once for all the tests of a process."""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

from jaxapc.datasets.nchs.command import NchsOptions, convert
from tests.helpers import shared


@functools.cache
def converted_deaths():
    """The folder. Foreign residents are kept."""
    source = shared("data/linked_deaths_1995_2013")
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="jaxapc-tests-"))
    assert not convert(NchsOptions(source, out=folder, keep_foreign=True)).errors
    return Path(folder)
