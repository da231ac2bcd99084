"""What a problem says of its responses, at new rows and at its own."""

from collections.abc import Callable
from dataclasses import dataclass

from smcrun.model.predictive import Predictive
from smcrun.parameters.space import Values
from smcrun.support.arrays import Array, Floats


@dataclass(frozen=True)
class Predictor:
    """The law of one response at some rows.

    `arguments(values, scores, rows)` gives the law's arguments at the rows with these positions,
    and NaN where a row has no prediction. `scores` has a row for each point and `latent` columns:
    standard normal values that stand for what the parameters leave open, such as the effect of a
    new group. Zeros give the medians. `values` has as many points, or one for all.

    The table of predictions has the headings `name`, `low` and so on, each after `prefix`. `levels`
    are the labels of a response that has categories.

    If `is_relative`, the last argument is an sd in units of the fit's residual sd. Where the spread
    is a parameter, `degrees` has the number of observations and what is left of it once the mean is
    fitted, since a maximum of the likelihood makes the spread too small.
    """

    law: Predictive
    arguments: Callable[[Values, Floats, Array], list[Floats]]
    name: str = "prediction"
    prefix: str = ""
    latent: int = 0
    levels: tuple[str, ...] = ()
    is_relative: bool = False
    degrees: tuple[float, float] | None = None


@dataclass(frozen=True)
class Response:
    """What was observed in the problem's `rows`, which are positions in its table.

    Each value lies from `low` to `high`, which differ only where it is censored. `counts` say how
    many observations each row stands for, unless that is always one.
    """

    name: str
    predictor: Predictor
    rows: Array
    low: Floats
    high: Floats
    counts: Floats | None = None
