"""The engine's guesses, checked against the data. Each check gives warnings, and none on a clean file.

`tables` looks at a table of counts before it is counted. The others run on the cells, in this order.
"""

from jaxapc.engine.checks import coverage, events, labels, numbers, weights

CHECKS = (
    events.rows_left_out,
    labels.values_that_never_occur,
    labels.codes_past_a_bound,
    labels.twin_labels,
    labels.totals_among_levels,
    numbers.one_reading,
    numbers.missed_edges,
    numbers.codes_in_open_groups,
    numbers.codes_in_formulas,
    numbers.missing_integers_from_r,
    numbers.codes_in_covariates,
    events.idle_events,
    events.unknown_outcomes,
    events.unknowns_among_events,
    coverage.uncovered_values,
    coverage.uncovered_cells,
    weights.survey_weights,
)
