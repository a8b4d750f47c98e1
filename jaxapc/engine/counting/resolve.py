"""Turn counts by digit into cells: apply the conditions, leave out what is missing, and split off the events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.cells.rows import IN_ANY_CAUSE, IN_EVENT, IN_WHERE, Rows
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.prepare import Key
from jaxapc.engine.counting.request import TIME, WEIGHT, Request
from jaxapc.language import values
from jaxapc.language.conditions import Condition
from jaxapc.language.evaluation import evaluate
from jaxapc.language.events import EXPOSURE, internal_name
from jaxapc.language.value_search import Note

Mask = NDArray[np.bool_]
PLACE = internal_name("place")  # a sum that is passed on as it is, and so shows which combinations remain


def _mask(flags: pa.Array) -> Mask:
    return np.asarray(flags.fill_null(False).to_numpy(zero_copy_only=False))


class _Remaining:
    """This holds the combinations not yet removed, with the account of those that were."""

    def __init__(self, digits: Mapping[Key, Factor], rows: NDArray[np.int64], sums: Mapping[str, NDArray[Any]]) -> None:
        self.digits, self.rows, self.sums = digits, rows, sums
        self.filtered: dict[str, int] = {}
        self.left_out: dict[str, int] = {}
        self.undecided: dict[str, int] = {}

    def note(self, account: dict[str, int], label: str, mask: Mask) -> None:
        if mask.any():
            account[label] = account.get(label, 0) + int(self.rows[mask].sum())

    def remove(self, account: dict[str, int], label: str, mask: Mask) -> None:
        if mask.any():
            self.note(account, label, mask)
            rest = self.only(~mask)
            self.digits, self.rows, self.sums = rest.digits, rest.rows, rest.sums

    def only(self, mask: Mask) -> "_Remaining":
        keep = np.flatnonzero(mask)
        shared = {id(factor.codes): factor.codes for factor in self.digits.values()}
        kept = {key: codes.take(keep) for key, codes in shared.items()}
        digits = {key: factor._replace(codes=kept[id(factor.codes)]) for key, factor in self.digits.items()}
        return _Remaining(digits, self.rows[keep], {name: amounts[keep] for name, amounts in self.sums.items()})

    def is_null(self, key: Key) -> Mask:
        codes, levels, _ = self.digits[key]
        missing = _mask(levels.is_null(nan_is_null=True))
        return missing.take(codes) if missing.any() else np.zeros(len(codes), bool)

    def lacks_number(self, key: Key) -> Mask:
        """Mark the combinations without a number.

        Among numbers written as text, a word such as "Not Stated" is missing too.
        """
        codes, levels, _ = self.digits[key]
        if key.role == "column" and values.is_text(levels.type) and values.parse_numbers(levels) is None:
            numbers = values.parse_numbers(values.without_unknowns(levels))
            if numbers is not None:
                return _mask(numbers.is_null()).take(codes)
        return self.is_null(key)

    def is_true(self, key: Key) -> Mask:
        return _mask(self.digits[key].levels).take(self.digits[key].codes)

    def verdict(self, key: Key, condition: Condition) -> tuple[Mask, Mask]:
        """Return where a condition is true, and where a missing value leaves it undecided."""
        if key in self.digits:
            return self.is_true(key), self.is_null(key)
        flags = evaluate(condition, {name: self.digits[Key("column", name)].array() for name in condition.columns})
        return _mask(flags), _mask(flags.is_null())

    def truth(self, key: Key, condition: Condition, flag: str = "") -> Mask:
        true, unknown = self.verdict(key, condition)
        if flag:
            self.note(self.undecided, f"{flag} {condition.text}", unknown)
        return true


def resolve(
    request: Request,
    digits: Mapping[Key, Factor],
    rows: NDArray[np.int64],
    sums: Mapping[str, NDArray[Any]],
    filtered_already: bool,
) -> Tally:
    left, notes = _Remaining(digits, rows, sums), dict[Note, float]()
    for i, condition in enumerate(() if filtered_already else request.where):
        left.remove(left.filtered, condition.text, ~left.truth(Key("where", i), condition, IN_WHERE))
    keys = {v.name: Key("cut", v.name) if v.edges else Key("column", v.column) for v in request.variables}
    needed = [(v.column, keys[v.name]) for v in request.variables if v.name in request.required]
    needed += [(v.column, key) for v in request.measured if (key := Key("absent", v.column)) in digits]
    for column, key in needed:
        unknown = left.is_true(key) if key.role == "absent" else left.lacks_number(key)
        if unknown.any():
            for name, amounts in _measures(request, left.only(unknown)).items():
                notes[Note("left out", column, name)] = float(amounts.sum())
        left.remove(left.left_out, f"{column} is missing", unknown)
    for name in request.amount_columns:
        if Key("absent", name) in digits:
            left.remove(left.left_out, f"{name} is missing", left.is_true(Key("absent", name)))
    for event in request.events:
        if event.column and not request.count_column(event):
            left.remove(left.left_out, f"{event.column} is missing", left.is_null(Key("event", event.name)))
    for event in request.events if request.clock else ():
        if request.clock and not request.count_column(event):
            happened = left.truth(Key("event", event.name), event.condition) if event.condition else True
            left.remove(left.left_out, f"an event has no {request.clock.column}", left.is_null(keys[TIME]) & happened)

    measures = _measures(request, left)
    if PLACE in sums:
        measures[PLACE] = left.sums[PLACE]
    for event in request.events if request.weight else ():
        if event.condition and not request.count_column(event):
            happened, unknown = left.verdict(Key("event", event.name), event.condition)
            notes[Note("undecided", event.name)] = float(left.sums.get(WEIGHT, left.rows)[unknown].sum())
            notes[Note("decided", event.name)] = float(left.sums.get(WEIGHT, left.rows)[~unknown].sum())
            notes[Note("weight", event.name, "rows with the event")] = float(left.rows[happened].sum())
    account = Rows(0, int(left.rows.sum()), left.filtered, left.left_out, left.undecided)
    return Tally({name: left.digits[key] for name, key in keys.items()}, measures, account, notes=notes)


def _measures(request: Request, left: _Remaining) -> dict[str, NDArray[Any]]:
    births = left.sums.get(WEIGHT, left.rows)
    measures = {}
    for event in request.events:
        if request.count_column(event):
            measures[event.name] = left.sums[event.name]
        elif event.condition:
            flag = IN_ANY_CAUSE if event.internal else IN_EVENT  # deaths of any cause join the two
            measures[event.name] = births * left.truth(Key("event", event.name), event.condition, flag)
        else:
            measures[event.name] = births
    measures[EXPOSURE] = left.sums.get(EXPOSURE, births)
    return measures
