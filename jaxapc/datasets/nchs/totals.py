"""Count one year's records as they are converted: against the published totals, and for columns left unfilled."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.datasets.nchs.cohorts import OF_THE_DEATH, Cohort
from jaxapc.errors import DataError
from jaxapc_schema.columns import columns
from jaxapc_schema.fields import fields
from jaxapc_schema.files import published_totals

_NEONATAL_HOURS = 672
_OUTCOMES = ("died", "stillbirth")  # null by design: in natality and fetal files, and for an early loss


def residents(batch: pa.RecordBatch) -> pa.Array:
    residence = batch["residence"]
    return pc.not_equal(residence.indices, residence.dictionary.to_pylist().index("foreign")).fill_null(True)


class Totals:
    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.counts: Counter[str] = Counter(written=0)
        self.known, self.asked = Counter[str](), Counter[str]()

    def count_as_filed(self, batch: pa.RecordBatch) -> None:
        resident, weights = residents(batch), np.asarray(batch["sample_weight"])
        self.counts.update(
            records=len(batch),
            weighted_records=int(weights.sum()),
            foreign_residents=resident.false_count,
            resident_births=int(weights[np.asarray(resident)].sum()),
            marked_deaths=batch["died"].true_count,
        )

    def count_outcomes(self, batch: pa.RecordBatch, resident: pa.Array) -> None:
        deaths = pc.and_(batch["died"], resident).fill_null(False)
        hours = batch["age_at_death_hours"].filter(deaths)
        self.counts.update(
            deaths=batch["died"].true_count,
            resident_deaths=deaths.true_count,
            weighted_resident_deaths=batch["record_weight"].filter(deaths).to_numpy().sum().item(),
            resident_neonatal_deaths=pc.less(hours, _NEONATAL_HOURS).true_count,
            untimed_deaths=hours.null_count,
            resident_stillbirths=pc.and_(batch["stillbirth"], resident).true_count,
            early_losses=batch["stillbirth"].null_count,
        )

    def count_written(self, batch: pa.RecordBatch) -> None:
        self.counts["written"] += len(batch)
        for name in batch.column_names:
            values = batch[name].filter(batch["died"]) if name in OF_THE_DEATH else batch[name]
            self.asked[name] += len(values)
            self.known[name] += len(values) - values.null_count

    def null_shares(self) -> dict[str, float]:
        """Return each column's null share of the records written or, for the age and cause of death, of the deaths."""
        return {
            name: 1 - self.known[name] / asked
            for name, asked in self.asked.items()
            if self.known[name] < asked and name not in _OUTCOMES
        }

    def _lacking_columns(self) -> list[Notice]:
        """Warn of the columns that an extract lacks, and that the whole file would have filled."""
        main, lacking = self.cohort.main, []
        for column in (column for column in columns() if self.null_shares().get(column.name) == 1):
            sources = [rule.field for rule in column.rules if rule.field in main.layout.spans and not rule.given]
            if sources and main.kind in column.kinds and not set(sources) & set(main.names):
                field = fields()[sources[0]]
                names = next(iter(field.flags.values())) if field.flags else field.names
                rest = " and the rest" if field.flags else ""
                lacking.append(f"{column.name} (from {' or '.join(names.split())}{rest})")
        if not lacking:
            return []
        return [
            Notice(
                "columns-unfilled", "The table lacks the columns that would fill {columns:list 99}.", columns=lacking
            )
        ]

    def _about_deaths(self) -> list[Notice]:
        main, counts, notices = self.cohort.main, self.counts, []
        has_ages = "age_at_death_days" in main.names
        if main.kind == "linked" and counts["marked_deaths"] == counts["records"]:
            raise DataError(
                Message(
                    "{file}: every record is a death, so this is no cohort. If it is a numerator, give "
                    "{--kind deaths}.",
                    file=main.member,
                )
            )
        if untimed := counts["untimed_deaths"]:
            all_untimed = untimed == counts["resident_deaths"]
            if has_ages and main.kind == "linked" and all_untimed and untimed > 20:
                raise DataError(f"{main.member}: no death has an age, so this is a period file or not of this layout.")
            lacks_numerator = main.kind == "linked" and not has_ages and not self.cohort.deaths
            advice = " Convert the numerator together with it to get them." if lacks_numerator else ""
            notices.append(
                Notice(
                    "no-age-at-death",
                    "There is no age at death for {deaths:# death}.{advice}",
                    deaths=untimed,
                    advice=advice,
                )
            )
        if main.kind == "deaths":
            notices.append(
                Notice(
                    "deaths-alone",
                    "This file holds deaths alone. Use it with {--events-from}; it is refused as a source of births.",
                )
            )
            if not has_ages and not {"age_at_death_recode76", "age_at_death_recode38"} & set(main.names):
                notices.append(
                    Notice(
                        "ages-at-death-grouped",
                        "Ages at death are known only in five groups, so knots between 1 and 28 days mislead.",
                    )
                )
        return notices

    def _differences(self) -> list[Notice]:
        main = self.cohort.main
        published = {} if main.kind == "deaths" and main.is_joined else published_totals(main.kind, main.year)
        if "marked_deaths" in published and not self.cohort.deaths:
            del published["resident_deaths"]  # those of the numerator, which in these years differ a little
        differences = [
            f"{name.replace('_', ' ')} {round(self.counts[name]):,} against {count:,}"
            for name, count in published.items()
            if round(self.counts[name]) != count
        ]
        if not differences:
            return []
        return [
            Notice(
                "totals-differ",
                "The totals differ from the published ones, as they will for an excerpt: {differences}.",
                differences="; ".join(differences),
            )
        ]

    def judge(self) -> list[Notice]:
        """Return the warnings. It raises where the records cannot be what they were taken for."""
        if not self.counts["records"]:
            raise DataError(f"{self.cohort.main.member} holds no records.")
        return [*self._lacking_columns(), *self._about_deaths(), *self._differences()]
