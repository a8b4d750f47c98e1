"""Fit one stratum, and fill its tables."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxapc.analyses.cdd.bootstrap import bias_corrected, replicates
from jaxapc.analyses.cdd.cells import COARSE_SHAPE, Births, Shape
from jaxapc.analyses.cdd.channels import Channels
from jaxapc.analyses.cdd.checks import Reported, add_rivals, coarse_weights, disagreeing
from jaxapc.analyses.cdd.curves import Curves
from jaxapc.analyses.cdd.description import add_descriptive, add_fit
from jaxapc.analyses.cdd.search import Estimate, Likelihood, newton, search
from jaxapc.analyses.cdd.terms import COMPONENTS, NAMES, free_parameters, places
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Flags, Floats, ratio
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.base.threads import Spread
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import ModelError
from jaxapc.models.inference import chi_square_test, critical_value, interval

_DEATHS_PER_TERM = 3
_FEWEST_BIRTHS = 100
_FEWEST_REPLICATES = 10
_MOST_POINTS = 60
_GRAMS = np.arange(500.0, 5501, 125)


@dataclass(frozen=True)
class Settings:
    degree: int  # 0 without a covariate
    center: float
    scale: float
    truncation: float
    bin: float | None
    reference: float
    at: Floats
    bootstrap: int
    seed: int
    confidence: float
    shape: Shape


def _free(births: Births, settings: Settings, notices: list[Notice]) -> Flags:
    degree = min(settings.degree, len(births.covariates) - 1)
    if births.births.sum() < _FEWEST_BIRTHS or len(np.unique(births.grams)) < 10:
        raise ModelError(
            Message(
                "There are too few births or distinct weights for a mixture: {births:number} births.",
                births=births.births.sum(),
            )
        )
    if settings.degree and not degree:
        raise ModelError(
            Message(
                "The covariate is constant: it is always {value:g}. Leave out {--covariate}.",
                value=births.covariates[0],
            )
        )
    if degree < settings.degree:
        notices.append(Notice("covariate-linear", "The covariate has only two values here, so it enters linearly."))
    free = free_parameters(degree, births.deaths is not None)
    terms = sum(is_free and part == "mortality" for is_free, (_, part, _) in zip(free, NAMES, strict=True))
    if births.deaths is not None:
        for name, count in (("deaths", births.deaths.sum()), ("survivors", (births.births - births.deaths).sum())):
            if count < _DEATHS_PER_TERM * terms:
                raise ModelError(
                    Message(
                        "There are too few {which} for the {terms} mortality terms: {count:number}, and at least "
                        "{needed} are needed. Pool strata, or leave out {--event} to fit the birth weights alone.",
                        which=name,
                        terms=terms,
                        count=count,
                        needed=_DEATHS_PER_TERM * terms,
                    )
                )
    return free


def _codes(significant: Flags) -> list[int | None]:
    """Code the terms as in Gage's Table 3: 1 if significant, 2 if only the square is, and otherwise 0."""
    is_significant = dict(zip(NAMES, significant, strict=True))
    codes: list[int | None] = []
    for component, part, term in NAMES:
        if term == "1":
            codes.append(None)
        elif is_significant[component, part, term]:
            codes.append(1)
        else:
            codes.append(2 if is_significant.get((component, part, f"{term}^2")) else 0)
    return codes


class _Mixture:
    def __init__(self, births: Births, settings: Settings, findings: Findings, spread: Spread) -> None:
        self.births, self.settings, self.findings = births, settings, findings
        self.free, self.units = _free(births, settings, findings.notices), births.units()
        self.cells = births.tiles(self.units, settings.truncation, settings.shape), births, self.units
        self.likelihood, coarse = Likelihood(*self.cells), births.coarse(self.units)
        rough = Likelihood(coarse.tiles(self.units, settings.truncation, COARSE_SHAPE), coarse, self.units)
        self.best, *others = search(self.likelihood, rough, coarse, self.units, self.free, spread)
        if not np.isfinite(self.best.value):
            raise ModelError(
                "The mixture could not be fitted from any starting values. Check the birth weights for outliers."
            )
        self.draws: Floats | None = None  # of the parameters, once there is a bootstrap
        self.covariance = np.full((len(NAMES),) * 2, np.nan)
        if self.best.problem:
            findings.converged = False
            findings.notices.append(
                Notice(
                    "not-converged",
                    "The fit did not converge: {reason}. Its numbers must not be reported.",
                    reason=self.best.problem,
                )
            )
            return
        self.covariance[:] = 0
        self.covariance[np.ix_(self.free, self.free)] = np.linalg.inv(-self.best.hessian[np.ix_(self.free, self.free)])
        fit = Reported(self.best, self.covariance, self.free, *self.units.for_user(settings.center, settings.scale))
        add_rivals(fit, others, findings)
        findings.notices += coarse_weights(fit, self.likelihood, births, self.units, settings.bin)

    def add_estimates(self, name: str, runner: Runner | None) -> dict[str, int]:
        """Returns the bootstrap's counts for the summary."""
        settings, births, estimate = self.settings, self.births, self.best.parameters
        grid = (
            births.covariates
            if len(births.covariates) <= _MOST_POINTS
            else np.linspace(births.covariates[0], births.covariates[-1], 41)
        )
        at = np.unique(np.clip(settings.at, grid[0], grid[-1]))
        curves = Curves(
            self.units, settings.truncation, grid, at, _GRAMS[settings.truncation <= _GRAMS], births.deaths is not None
        )
        labels, values = curves.labels(estimate), curves(estimate)
        matrix, offset = self.units.for_user(settings.center, settings.scale)
        confidence, z = settings.confidence, critical_value(settings.confidence)
        parameters = interval(matrix @ estimate + offset, np.sqrt(np.diag(matrix @ self.covariance @ matrix.T)), z)

        # The delta method, on the logit scale for probabilities so that the bands stay within 0 and 1.
        steps = 1e-6 * np.eye(len(NAMES))[self.free]
        jacobian = (curves(estimate + steps) - values).T / 1e-6
        errors = np.sqrt(
            np.maximum(((jacobian @ self.covariance[np.ix_(self.free, self.free)]) * jacobian).sum(axis=1), 0)
        )
        bands, chance = interval(values, errors, z), ~np.isin(labels["quantity"], ["mean", "sd"])
        half = z * ratio(errors, values * (1 - values))[chance]
        bands["conf_low"][chance], bands["conf_high"][chance] = (
            special.expit(special.logit(values[chance]) + h) for h in (-half, half)
        )

        counts, errors_drawn = {}, np.full(len(NAMES), np.nan)
        if runner and settings.bootstrap and not self.best.problem:
            draws = replicates(
                self.cells,
                estimate,
                self.free,
                curves,
                (settings.seed % 2**63, zlib.crc32(name.encode())),
                settings.bootstrap,
                runner,
            )
            counts = {"replicates": settings.bootstrap, "failed_replicates": settings.bootstrap - len(draws)}
            if failed := counts["failed_replicates"]:
                self.findings.notices.append(
                    Notice(
                        "replicates-failed",
                        "{failed:,} of {replicates:,} bootstrap replicates did not converge, and were left out.",
                        failed=failed,
                        replicates=settings.bootstrap,
                    )
                )
            if len(draws) < _FEWEST_REPLICATES:
                self.findings.notices.append(
                    Notice(
                        "too-few-replicates",
                        "{replicates} replicates are too few for intervals, so these are Wald intervals.",
                        replicates=len(draws),
                    )
                )
            else:
                self.draws = draws[:, : len(NAMES)]
                drawn = self.draws @ matrix.T + offset
                parameters["conf_low"], parameters["conf_high"] = bias_corrected(
                    drawn, parameters["estimate"], confidence
                )
                bands["conf_low"], bands["conf_high"] = bias_corrected(draws[:, len(NAMES) :], values, confidence)
                errors_drawn = drawn.std(axis=0, ddof=1)
        codes = (
            _codes(parameters["conf_low"] * parameters["conf_high"] > 0)
            if not self.best.problem
            else [None] * len(NAMES)
        )
        columns: dict[str, Any] = dict(zip(("component", "part", "term"), zip(*NAMES, strict=True), strict=True))
        columns |= {"significance": codes, "bootstrap_std_error": errors_drawn, **parameters}
        self.findings.add("parameters", {key: np.array(column)[self.free] for key, column in columns.items()})
        if not self.best.problem:
            self.findings.add("curves", labels | ({} if settings.degree else {"covariate": np.nan}), bands)
        return counts

    def _restricted(self, tested: list[int]) -> Estimate:
        """Fit the model without some terms.

        It starts from where the quadratic approximation puts the maximum, and failing that from plain zeros.
        """
        free, estimate = self.free.copy(), self.best.parameters
        free[tested] = False
        shift = self.covariance[:, tested] @ np.linalg.solve(self.covariance[np.ix_(tested, tested)], estimate[tested])
        found = newton(self.likelihood, (estimate - shift) * free, free, 1e-4)
        return newton(self.likelihood, estimate * free, free, 1e-4) if found.problem else found

    def add_tests(self, runner: Runner | None) -> None:
        keys, terms = [], []
        for hypothesis, names in (("no indirect effect", ("x*z",)), ("no direct effect", ("z", "z^2"))):
            for label, components in (*((component, [component]) for component in COMPONENTS), ("both", COMPONENTS)):
                keys.append({"hypothesis": hypothesis, "component": label})
                terms.append([i for each in components for i in places(each, "mortality", *names) if self.free[i]])
        fits = (runner.map_here if runner else map)(self._restricted, terms)
        for key, tested, restricted in zip(keys, terms, fits, strict=True):
            estimate = self.best.parameters[tested]
            wald = estimate @ np.linalg.solve(self.covariance[np.ix_(tested, tested)], estimate)
            change = 2 * (self.best.value - restricted.value)
            if restricted.problem or change < -1e-3:
                change = np.nan
                self.findings.notices.append(
                    Notice(
                        "no-likelihood-ratio",
                        "The model with {hypothesis} ({component}) has no maximum near this one, so it has no "
                        "likelihood-ratio test.",
                        hypothesis=key["hypothesis"],
                        component=key["component"],
                    )
                )
            by_wald, by_ratio = chi_square_test(float(wald), len(tested)), chi_square_test(change, len(tested))
            self.findings.add("tests", key, by_wald, kind="wald")
            self.findings.add("tests", key, by_ratio, kind="likelihood ratio")
            self.findings.notices += disagreeing(key, by_wald, by_ratio)

    def add_decomposition(self) -> None:
        settings = self.settings
        levels = self.births.levels(_MOST_POINTS)
        if not self.births.covariates[0] <= settings.reference <= self.births.covariates[-1]:
            self.findings.notices.append(
                Notice(
                    "reference-out-of-range",
                    "The reference {reference:g} lies outside the covariate's range, so there is no decomposition.",
                    reference=settings.reference,
                )
            )
            return
        channels = Channels(self.best.parameters, self.units, settings.truncation, levels, settings.reference)
        channels.add_to(self.findings, self.covariance, self.draws, settings.confidence)


def fit_stratum(settings: Settings, runner: Runner | None, task: tuple[str, Births | None], findings: Findings) -> None:
    """Fit one stratum and fill its tables. `runner` is given unless the strata themselves are being shared out."""
    name, births = task
    if births is None:
        raise ModelError("There are no births.")
    add_descriptive(births, settings.degree > 0, findings)
    stratum = _Mixture(births, settings, findings, runner.map_here if runner else map)
    best, count = stratum.best, int(stratum.free.sum())
    counts = stratum.add_estimates(name, runner)
    if not best.problem:
        add_fit(births, stratum.units, best.parameters, settings.truncation, settings.degree > 0, findings)
        if settings.degree and births.deaths is not None:
            stratum.add_tests(runner)
            stratum.add_decomposition()
    total = births.births.sum()
    findings.add(
        "summary",
        counts,
        births=total,
        deaths=np.nan if births.deaths is None else births.deaths.sum(),
        cells=len(births.grams),
        parameters=count,
        log_likelihood=best.value,
        aic=2 * count - 2 * best.value,
        bic=np.log(total) * count - 2 * best.value,
        converged=not best.problem,
    )
