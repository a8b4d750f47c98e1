"""From a command's options and its count to what the regressions of all its strata share."""

from jaxapc.analyses.options import ErrorOptions
from jaxapc.engine.plan import Crosstab
from jaxapc.models.exposure import holds_births
from jaxapc.models.families import Family
from jaxapc.models.formula import Formula
from jaxapc.models.model import References
from jaxapc.models.observations import Observations
from jaxapc.models.regression import Specification


def specification_of(
    options: ErrorOptions,
    family: Family,
    formula: Formula,
    crosstab: Crosstab,
    whole: Observations,
    largest_reference: bool = False,
) -> Specification:
    """By default a factor's reference is its first level, and with `largest_reference` the one with most exposure."""
    births = family.is_binomial or holds_births(crosstab, options.exposure_is)
    return Specification(
        family=family,
        formula=formula,
        references=References.of(formula, whole, largest_reference),
        confidence=options.confidence,
        two_sources=crosstab.two_sources,
        births=births,
        survival=not births
        and (options.weight is not None or crosstab.tally.rows.counted >= whole.events.sum() / len(crosstab.outcomes)),
        weighted=options.weight is not None,
        dispersion=getattr(options, "dispersion", "none"),
    )
