"""What a file of converted records says about itself."""

import json
from collections.abc import Mapping
from typing import Any

from jaxapc.base.versions import check_format
from jaxapc.errors import DataError

FORMAT = "jaxapc-records"
FORMAT_VERSION = 1
TABLE_FORMAT, TABLE_VERSION = "jaxapc-table", 1  # a plain table, which says only which columns are untyped
METADATA_KEY = b"jaxapc"


def format_of(metadata: Mapping[bytes, bytes]) -> str | None:
    """Return the format of a file that jaxapc wrote."""
    try:
        return str(json.loads(metadata[METADATA_KEY])["format"])
    except (ValueError, KeyError, TypeError):
        return None


def untyped_columns(metadata: Mapping[bytes, bytes]) -> frozenset[str]:
    """Return the columns of a converted table that came from a text file as text, and are still to be typed by their
    use.
    """
    if format_of(metadata) != TABLE_FORMAT:
        return frozenset()
    try:
        return frozenset(json.loads(metadata[METADATA_KEY]).get("untyped", ()))
    except TypeError:
        raise DataError("The description of this table is corrupt.") from None


def description_of(metadata: Mapping[bytes, bytes]) -> dict[str, Any] | None:
    try:
        stored: dict[str, Any] = json.loads(metadata.get(METADATA_KEY, b"{}"))
        if stored.get("format") == TABLE_FORMAT:
            check_format(stored, TABLE_VERSION)
        if stored.get("format") != FORMAT:
            return None
        check_format(stored, FORMAT_VERSION)
        return stored | {"kind": stored["kind"], "year": stored["year"], "sampled": stored["sampled"]}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DataError("The description of these records is corrupt.") from None
