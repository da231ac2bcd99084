"""The settings of best-subset regression."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from smcrun.support.options import Count, Options


def _size(value: object) -> object:
    is_whole = isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0
    if value != "cv" and not (is_whole and value >= 1):  # type: ignore[operator]
        raise ValueError(f"needs a whole number of terms from 1, or cv, but is {value!r}")
    return value


class ProblemOptions(Options):
    """The regression that fits best among those with a given number of terms."""

    response: str = Field(description="The column to fit, or an expression such as `log(y)`.")
    family: Literal["normal", "logistic", "poisson"] = Field(
        default="normal",
        description="`normal` maximises R². `logistic`, for a response with two values, and "
        "`poisson`, for counts, maximise the log-likelihood.",
    )
    event: str | None = Field(
        default=None, description="Which of a response column's two values counts as 1."
    )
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
