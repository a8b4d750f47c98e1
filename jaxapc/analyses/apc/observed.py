"""Rates that need no model: by cell, against a base group, and standardised for age."""

from dataclasses import replace

import numpy as np

from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.setup import Setup
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.notices import Notice
from jaxapc.engine.labels import key_text
from jaxapc.language.options import as_list
from jaxapc.models.observations import Observations
from jaxapc.models.rates import Rates, standard_shares


def _rates(table: Observations, setup: Setup) -> Rates:
    return Rates(
        table.events, table.exposure, setup.specification.family.is_binomial, setup.options.confidence, table.errors
    )


def _base_cells(cells: Observations, setup: Setup) -> Ints:
    """For each cell, the same one in its base group, or -1."""
    sizes = [len(setup.groups), *(len(setup.scales[name].labels) for name in SCALES)]
    scales = [cells.codes[name] for name in SCALES]
    own = np.ravel_multi_index([cells.group, *scales], sizes)  # ascending
    bases = np.array([g if base is None else base for g, base in enumerate(setup.bases)])
    wanted = np.ravel_multi_index([bases[cells.group], *scales], sizes)
    found = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
    return np.where(own[found] == wanted, found, -1)


def _add_standardised(cells: Observations, g: int, setup: Setup, findings: Findings) -> None:
    table = cells.summed(("period", "age"))[0]
    periods, period = np.unique(table.codes["period"], return_inverse=True)
    lenient = not as_list(setup.options.standard)
    shares = standard_shares(setup.standard, table.codes["age"], period, table.events, table.exposure, lenient)
    findings.add("standardised", setup.groups[g], _by_period(table, periods, period, shares, setup))
    if len(lacking := np.unique(period[np.isnan(shares)])):
        ages = np.flatnonzero(setup.standard)
        seen = sums(table.codes["age"], np.isnan(shares), len(setup.standard))
        findings.notices.append(
            Notice(
                "no-standardised-rate",
                "Period {periods:list}{within} has no age-standardised rate, for want of exposure at age {ages:list}. "
                "To standardise on the other ages, give {--standard} with a weight of 0 there. The model is not "
                "affected.",
                periods=[setup.scales["period"].labels[i] for i in periods[lacking]],
                within=setup.within(g),
                ages=[setup.scales["age"].labels[i] for i in ages[seen[ages] < len(lacking)]],
            )
        )


def _by_period(table: Observations, periods: Ints, period: Ints, shares: Floats, setup: Setup) -> dict[str, object]:
    per = setup.options.per or 1
    described = setup.described("period", periods)
    return {
        "period": described["level"],
        "period_value": described["value"],
        "crude_rate": per * sums(period, table.events) / sums(period, table.exposure),
        **replace(_rates(table, setup), part_of=period, shares=shares).columns(per),
        "coverage": sums(period, table.exposure * (setup.standard[table.codes["age"]] > 0))
        / sums(period, table.exposure),
    }


def add_observed(table: Observations, setup: Setup, findings: Findings) -> None:
    per = setup.options.per or 1
    rates = _rates(table, setup)
    columns = rates.columns(per) | {"events": rates.events, "exposure": rates.exposure}
    ratios = rates.against(_base_cells(table, setup), per)  # Kramer et al. (2015), Web Table 1
    for g in table.groups:
        own, cells = table.group == g, table.of_group(g)
        part: dict[str, object] = {name: column[own] for name, column in columns.items()}
        if (base := setup.bases[g]) is not None and base in table.groups:
            part |= {name: ratios[name][own] for name in ("ratio", "ratio_low", "ratio_high")}
            part["base"] = key_text(setup.groups[base])
        findings.add("observed", setup.groups[g], setup.cell_labels(cells.codes), part)
        if setup.standard.any():
            _add_standardised(cells, g, setup, findings)
