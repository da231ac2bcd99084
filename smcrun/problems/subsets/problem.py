"""Best-subset regression (Duan, Li and Xu 2022, section 2.6)."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.execution.job import Job
from smcrun.execution.journal import Tally
from smcrun.problems.common.base import Findings, Problem
from smcrun.problems.common.setting import Setting
from smcrun.problems.subsets.design import ALONE, TermFit, products
from smcrun.problems.subsets.options import ProblemOptions
from smcrun.support.arrays import Array
from smcrun.support.errors import InputError, Notice, first_few

if TYPE_CHECKING:
    from smcrun.data.table import Table
    from smcrun.problems.subsets.terms import Terms

INTERCEPT = "intercept"
_NAMED = 20
_FEW_ROWS = 3
_POST_SELECTION = Notice(
    "post_selection",
    "These terms were chosen for fitting these rows best, so ordinary p-values and standard "
    "errors do not hold for them, and the fit to these rows overstates that to new ones.",
)


class ZeroNorm(Problem):
    """Searches choose among `terms`, so their subsets leave out the forced terms."""

    table: "Table"

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        from smcrun.problems.subsets.regression import Regression

        if setting.parameters or setting.constraints:
            section = "parameters" if setting.parameters else "constraints"
            raise InputError("zero-norm takes none; see problem.force and exclude.", (section,))
        self.options = options
        self.regression = Regression(options, setting)
        self.table, self.design = self.regression.table, self.regression.design
        self.forced = len(self.design.forced)
        key = "max_size" if options.size == "cv" else "size"
        if (size := getattr(options, key)) < self.forced:
            raise InputError(
                f"{size} is fewer than the {self.forced} forced terms, which count toward it.",
                ("problem", key),
            )
        if options.size == "cv" and len(self.table) < max(options.folds, 6):
            raise InputError(
                f"{len(self.table)} rows are too few for {options.folds}-fold cross-validation. "
                "Give problem.size as a number.",
                ("problem", "folds"),
            )

    @cached_property
    def terms(self) -> "Terms":
        from smcrun.problems.subsets.generalized import terms_of

        return terms_of(self.design)

    def value_of(self, height: Any) -> Any:
        """Heights are R². With a family that is the share of the deviance explained, and the value
        is the log-likelihood."""
        design = self.design
        if not design.family:
            return height
        return design.family.saturated(design.response) - (1 - height) * design.null_deviance / 2

    def fit(self, subset: Array) -> TermFit:
        return self.design.fit(self.terms.factors[np.sort(subset)])

    def names(self, subset: Array) -> list[str]:
        return self.regression.names(self.terms.factors[np.sort(subset)])

    def too_large(self, most: int) -> InputError:
        """For a size that passes the rank; `most` leaves out the forced terms."""
        return InputError(
            f"{self.options.size} terms are too many: at most {most + self.forced} of these "
            f"{len(self.terms) + self.forced:,} distinct ones are linearly independent of each "
            f"other and the intercept in {len(self.table):,} rows. Ask for fewer.",
            ("problem", "size"),
        )

    def findings(self, subset: Array) -> Findings:
        """The model with these terms, refitted."""
        fit, regression = self.fit(subset), self.regression
        names = regression.names(fit.factors)
        coefficients = dict(zip([INTERCEPT, *names], fit.coefficients.tolist(), strict=True))
        optimum = {
            "value": self.value_of(fit.r_squared),
            "parameters": coefficients,
            "goal": "maximize",
            "of": "log-likelihood" if fit.family else "R²",
        }
        selection = {
            "family": self.options.family,
            "size": len(names),
            "r_squared": fit.r_squared,
            "forced": names[: self.forced],
            "candidates": len(self.terms),
            "removed": self.terms.removed,
        }
        fitted, observed = fit.predict(self.design.columns), self.design.response
        residuals = {"line": self.table.lines, "observed": observed, "fitted": fitted}
        doubts = [*self._aliases(), *_collinearity(fit), *_separation(fit, names), *self._rare(fit)]
        return Findings(
            {"optimum": optimum, "selected": names, "selection": selection},
            [*doubts, _POST_SELECTION],
            {
                "estimates": {"parameter": list(coefficients), "estimate": fit.coefficients},
                "residuals": residuals | {"residual": observed - fitted},
            },
            documents={"encoding": regression.describe()},
        )

    def _aliases(self) -> list[Notice]:
        """Names the single columns that were removed; products are only counted."""
        from smcrun.problems.subsets.terms import CONSTANT, SPANNED

        candidates, stand_ins = self.design.candidates, self.terms.stand_ins
        names = self.regression.names(candidates[candidates[:, 1] == ALONE])
        causes = {CONSTANT: "constant", SPANNED: "explained by the forced terms"}
        removed = [
            f"{name!r} ({causes.get(other) or f'a copy of {names[other]!r}'})"
            for place, (name, other) in enumerate(zip(names, stand_ins.tolist(), strict=False))
            if other != place
        ]
        listing = first_few(removed, _NAMED)
        message = f"{len(removed)} column(s) add nothing alone, and were left out: {listing}."
        return [Notice("not_identified", message)] if removed else []

    def _rare(self, fit: TermFit) -> list[Notice]:
        """Such a term wins its place by fitting an outlier exactly."""
        chosen, rows = fit.factors[self.forced :], len(self.table)
        terms = products(self.design.columns, chosen)
        unusual = (terms != np.median(terms, axis=1, keepdims=True)).sum(axis=1)
        pairs = zip(self.regression.names(chosen), unusual.tolist(), strict=True)
        rare = [f"{name!r} ({count})" for name, count in pairs if count <= _FEW_ROWS]
        message = (
            f"These terms are the same in all but {_FEW_ROWS} rows or fewer, so they only fit "
            f"those rows: {first_few(rare, _NAMED)}. Check those rows for errors or outliers."
        )
        return [Notice("rare_terms", message)] if rare and rows >= 10 * _FEW_ROWS else []

    def so_far(self, tally: Tally) -> Findings:
        return Findings() if tally.best_point is None else self.findings(tally.best_point)

    def predictions(self, table: "Table", summary: dict[str, Any]) -> Findings:
        if "selected" not in summary:
            raise InputError("the run stopped before it had chosen any terms.")
        estimates = summary["optimum"]["parameters"]
        slopes = {name: estimates[name] for name in summary["selected"]}
        return self.regression.predictions(table, estimates[INTERCEPT], slopes)

    def check(self, job: Job) -> list[str]:
        terms, size = self.terms, self.options.size
        if size != "cv" and size - self.forced > (most := len(terms.spread_out(size))):
            raise self.too_large(most)
        return [
            f"It chooses among {len(terms):,} terms, once {terms.removed['constant']:,} constant "
            f"and {terms.removed['duplicate']:,} duplicate ones are removed."
        ]


def _collinearity(fit: TermFit) -> list[Notice]:
    if fit.inflation < 1e6:
        return []
    message = (
        f"The chosen terms are nearly collinear (their variance inflation factors sum to "
        f"{fit.inflation:.1g}). The fit is accurate, but coefficients mean little one by one."
    )
    return [Notice("collinear", message)]


def _separation(fit: TermFit, names: list[str]) -> list[Notice]:
    if not fit.infinite:
        return []
    listing = first_few((repr(names[place - 1]) for place in fit.infinite), _NAMED)
    message = (
        f"The chosen terms predict some rows with certainty, so the coefficients of {listing} run "
        "to infinity, and the intercept may too. The values shown are only where the fit stopped; "
        "the log-likelihood is at its limit."
    )
    return [Notice("at_infinity", message)]


def build(options: ProblemOptions, setting: Setting) -> ZeroNorm:
    return ZeroNorm(options, setting)
