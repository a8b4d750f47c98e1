"""Decide whether texts such as 0381 and 381 are one number or two codes."""

import re
from collections.abc import Sequence
from dataclasses import replace

from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.cells import settled
from jaxapc.engine.cells.levels import merging_spellings
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.checks.evidence import CountedSource, only_in_last
from jaxapc.errors import listing
from jaxapc.language.conditions import column_text


def settle_spellings(tally: Tally, sides: Sequence[CountedSource]) -> tuple[Tally, list[Notice]]:
    """Give text from delimited files its type. In one file 0381 and 381 are two codes; in two, just two habits."""
    factors, notices = dict(tally.factors), []
    for variable in (*sides[0].query.request.variables, *only_in_last(sides)):
        if not (merging := merging_spellings(tally.factors[variable.name])):
            continue
        sets, name = listing(" and ".join(own) for own in merging), column_text(variable.column)
        in_one_file = any(
            len(side.query.source.inputs) == 1 and merging_spellings(side.tally.factors[variable.name])
            for side in sides
            if variable.name in side.tally.factors
        )
        coded = any(re.match(r"0\d|\d+E\d+$", text) for own in merging for text in own)
        if in_one_file and coded and variable.name not in sides[0].query.request.required:
            factors[variable.name] = factors[variable.name]._replace(untyped=False)
            notices.append(
                Notice(
                    "kept-as-codes",
                    "Column {column!r} holds {shown}, so it was taken for codes and kept as written. If they are the "
                    "same number, add {advice}.",
                    column=variable.column,
                    shown=sets,
                    advice=remedy(derive=f"{name} = {name} + 0"),
                    spellings=merging,
                )
            )
        else:
            notices.append(
                Notice(
                    "merged-as-numbers",
                    "Column {column!r} holds {shown}, which were counted as one number. If they are different codes, "
                    "add {advice}.",
                    column=variable.column,
                    shown=sets,
                    advice=remedy(text=variable.column),
                    spellings=merging,
                )
            )
    return settled(replace(tally, factors=factors)), notices
