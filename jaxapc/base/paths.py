"""Paths as users write them."""

import os
from pathlib import Path

from jaxapc.errors import OptionError


def user_path(path: str | os.PathLike[str], start: Path | None = None) -> Path:
    """Return the path with `~` or `~user` expanded.

    `start` is the folder in which a name that begins with `~` may exist.
    """
    if "\0" in (text := os.fspath(path)):
        raise OptionError(f"The path {text!r} holds a zero byte.")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        first = Path(text).parts[0]
        if os.path.lexists((start or Path()) / first):
            return Path(text)
        raise OptionError(
            f"The path {text!r} begins with {first}, which means the home folder of a user {first[1:]!r}, and there is "
            f"none. For your own home folder, write ~/{text[1:]}."
        ) from None
