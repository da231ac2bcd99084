"""Best-subset linear regression (Duan, Li and Xu 2022, section 2.6)."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from smcrun.engine.job import Job
from smcrun.engine.journal import Tally
from smcrun.errors import InputError, Notice, first_few
from smcrun.inputs.arrays import Array
from smcrun.inputs.options import Count, Options
from smcrun.problems.base import Findings, Problem, Setting
from smcrun.problems.subsets.design import ALONE, Fit, products

if TYPE_CHECKING:
    from smcrun.inputs.tables.table import Table
    from smcrun.problems.subsets.terms import Terms

INTERCEPT = "intercept"
_NAMED = 20
_FEW_ROWS = 3
_POST_SELECTION = Notice(
    "post_selection",
    "These terms were chosen for fitting these rows best, so ordinary p-values and standard "
    "errors do not hold for them, and R² overstates the fit to new rows.",
)


def _size(value: object) -> object:
    is_whole = isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0
    if value != "cv" and not (is_whole and value >= 1):  # type: ignore[operator]
        raise ValueError(f"needs a whole number of terms from 1, or cv, but is {value!r}")
    return value


class ProblemOptions(Options):
    """The linear regression with the highest R² among those with a given number of terms."""

    response: str = Field(description="The column to fit, or an expression such as `log(y)`.")
    size: Annotated[int | Literal["cv"], BeforeValidator(_size)] = Field(
        default="cv",
        description="How many terms besides the intercept, forced ones included; or `cv` to "
        "choose by cross-validation.",
    )
    predictors: list[str] | None = Field(
        default=None, description="The columns to choose from. Default: all the others."
    )
    exclude: list[str] = Field(default=[], description="Columns to leave out.")
    force: list[str] = Field(
        default=[],
        description="Columns, or terms such as `a*b` and `region=north`, that every subset has.",
    )
    interactions: bool = Field(
        default=False, description="Also offer every square and every product of two columns."
    )
    text: Literal["indicators", "codes"] = Field(
        default="indicators",
        description="A text column becomes an indicator for each level, or one column that "
        "numbers its levels in sorted order.",
    )
    fill: Literal["median", "zero", "none"] = Field(
        default="median",
        description="An empty number in a predictor becomes the median, with an indicator that "
        "marks it, or 0; empty text is a level of its own. `none` leaves such rows to "
        "`data.missing`.",
    )
    folds: Count = Field(default=3, ge=2, description="The folds of cross-validation.")
    max_size: Count = Field(
        default=25, ge=1, description="The largest size that cross-validation tries."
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
        from smcrun.problems.subsets.terms import Terms

        return Terms(self.design)

    def fit(self, subset: Array) -> Fit:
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
        optimum = {"value": fit.r_squared, "parameters": coefficients, "goal": "maximize"}
        selection = {
            "size": len(names),
            "r_squared": fit.r_squared,
            "forced": names[: self.forced],
            "candidates": len(self.terms),
            "removed": self.terms.removed,
        }
        fitted, observed = fit.predict(self.design.columns), self.design.response
        residuals = {"line": self.table.lines, "observed": observed, "fitted": fitted}
        return Findings(
            {"optimum": optimum | {"of": "R²"}, "selected": names, "selection": selection},
            [*self._aliases(), *_collinearity(fit), *self._rare(fit), _POST_SELECTION],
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

    def _rare(self, fit: Fit) -> list[Notice]:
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


def _collinearity(fit: Fit) -> list[Notice]:
    if fit.inflation < 1e6:
        return []
    message = (
        f"The chosen terms are nearly collinear (their variance inflation factors sum to "
        f"{fit.inflation:.1g}). R² is accurate, but coefficients mean little one by one."
    )
    return [Notice("collinear", message)]


def build(options: ProblemOptions, setting: Setting) -> ZeroNorm:
    return ZeroNorm(options, setting)
