"""Choose between cells and records, for counts with continuous covariates."""

from contextlib import suppress

from jaxapc.base.runtime import Device, running_on
from jaxapc.engine.cells.tally import Tally, merge
from jaxapc.engine.counting import request as requests
from jaxapc.engine.counting.request import Query, TooManyCellsError
from jaxapc.engine.counting.scanner import Scanner
from jaxapc.engine.counting.staging import Staging
from jaxapc.errors import JaxapcError

_GLANCED_ROWS = 1 << 15
_MARGIN = 4


def _hardly_repeats(query: Query, device: Device) -> bool:
    """Say whether the first rows show that there would be far too many cells.

    Among K equally common cells, n rows repeat about n^2 / 2K times.
    """
    item, request = query.source.inputs[0], query.request
    untyped = item.untyped_among(request.columns)
    with suppress(JaxapcError), running_on(device):  # the count will meet the error too
        scanner = Scanner(request, Staging(device), {})
        for batch in (batch for piece in item.pieces(request.columns, _GLANCED_ROWS) for batch in piece.read()):
            scanner.add(batch, untyped)
            if scanner.read >= _GLANCED_ROWS:
                tally = merge(scanner.finish())
                repeats = tally.rows.counted - len(tally)
                return tally.rows.counted**2 / (2 * (repeats + 2)) > _MARGIN * requests.MOST_FITTED_CELLS
    return False


def first_try(query: Query, device: Device) -> Query:
    """Return the query to count first. It leaves out continuous covariates that would clearly make too many cells."""
    most_rows = sum(item.reader.held_rows or item.size for item in query.source.inputs)  # such a row takes a byte
    if not query.request.continuous or most_rows <= requests.MOST_FITTED_CELLS:
        return query
    skipped = _hardly_repeats(query, device)
    query.source.inputs[0].reader.take_notices()
    return query._replace(request=query.request.on_records()) if skipped else query


def second_try(asked: Query, tried: Query, outcome: Tally | JaxapcError) -> Query | None:
    """Return the query to count next if the outcome shows that the first was the wrong one, and otherwise None."""
    request, most = asked.request, requests.MOST_FITTED_CELLS
    if tried is not asked:
        few = isinstance(outcome, Tally) and outcome.rows.counted <= most
        return asked if few else None
    many = isinstance(outcome, TooManyCellsError) or (isinstance(outcome, Tally) and len(outcome) > most)
    return asked._replace(request=request.on_records()) if request.continuous and many else None
