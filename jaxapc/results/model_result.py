"""The results of regressions, which can be asked for more than their tables hold."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Style, worded_as
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, JaxapcWarning, OptionError
from jaxapc.results.result import DeclaredResult
from jaxapc.results.tables import Layout, floats

if TYPE_CHECKING:
    from jaxapc.models.equations import Equations

COVARIANCE = Layout("row_effect:text column_effect:text covariance", "the covariance of each pair of effects")
MOST_LISTED = 250_000  # entries of the covariance. A larger table is made only when asked for, and not written as CSV.


def overdispersion_caveat(record: Mapping[str, Any]) -> str:
    """The sentence by which a finding disowns its limits, if a notice does."""
    if not any(notice["code"] in ("overdispersed", "overdispersed-rows") for notice in record.get("notices", ())):
        return ""
    return "The counts vary more than the model allows, so its limits are too narrow and its p-values too small."


class ModelResult(DeclaredResult):
    @cached_property
    def _fits(self) -> "Equations":
        from jaxapc.models.equations import Equations

        if self._equations is not None:
            return Equations.unpacked(self._equations)
        if self._record["details"].get("method") == "median-polish":
            raise OptionError("Median polish fits no model, so it has no covariance, contrasts or predictions.")
        raise DataError(
            "This result was saved by an earlier jaxapc, which kept no covariance. Its tables and figures are whole, "
            f"but for covariance, contrast and predict it must be fitted again: {self._record['reproduce']}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_fits", "covariance")}

    @cached_property
    def covariance(self) -> pa.Table:
        """One row for each pair of effects, in the order of `effects`, so that a stratum's reshape to a matrix."""
        return self._tables["covariance"] if len(self._tables["covariance"]) else self._fits.covariance()

    @property
    def tables(self) -> Mapping[str, pa.Table]:
        """Every table by name."""
        whole = {} if self._equations is None else {"covariance": self.covariance}
        return MappingProxyType({**self._tables, **whole})

    def contrast(self, weights: Mapping[Any, Any]) -> pa.Table:
        """A weighted sum of effects on the link scale, and as a ratio, with one row for each stratum.

        Args:
            weights: By effect, as in `{"race=black": 1, "race=asian": -1, "mother_age": 5}`, or by term and then
                level, as in `{"race": {"black": 1, "asian": -1}}`. `covariance` lists the names.
        """
        from jaxapc.results.contrasts import contrasts

        with worded_as(Style.KEYWORDS):
            found = contrasts(self._fits, weights)
        if any(found["depends_on_constraint"].to_pylist()):
            _warn(
                Notice(
                    "contrast-not-identified",
                    "This contrast DEPENDS on the identifying choice: other choices fit the data equally well and give "
                    "other answers. Second differences, such as 1, -2, 1 on evenly spaced levels, do not.",
                )
            )
        if empty := found["estimate"].null_count:
            _warn(
                Notice(
                    "prediction-empty",
                    "The contrast is empty in {rows:# row}: it needs an effect that has no estimate there.",
                    rows=empty,
                )
            )
        return found

    def predict(self, frame: Any) -> pa.Table:
        """The probability, or the rate per unit of exposure, for each row: estimate, std_error, conf_low, conf_high.

        Args:
            frame: A table, frame or dict of lists, with the model's columns as the source had them.
        """
        from jaxapc.results.predictions import predictions

        with worded_as(Style.KEYWORDS):
            found, complete = predictions(self._fits, frame, self._record["settings"])
        if self._record["details"].get("births"):  # a Poisson model's limits do not know that a risk ends at 1
            highest = pc.max_element_wise(
                pc.min_element_wise(found["conf_high"], 1.0, skip_nulls=False), found["estimate"], skip_nulls=False
            )
            found = found.set_column(found.column_names.index("conf_high"), "conf_high", highest)
        unknown = np.isnan(floats(found, "estimate")) & complete
        for rows, cause in ((~complete, "a missing value"), (unknown, "levels that the fit cannot estimate")):
            if rows.any():
                _warn(
                    Notice(
                        "prediction-empty",
                        "The prediction is empty for {rows:# row} with {cause}.",
                        rows=rows.sum(),
                        cause=cause,
                    )
                )
        return found


def _warn(notice: Notice) -> None:
    warning = JaxapcWarning(notice.message)
    warning.code, warning.notice = notice.code, notice
    warnings.warn(warning, stacklevel=3)
