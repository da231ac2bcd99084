"""Cutoffs that turn default probabilities into ratings (Duan, Li and Xu 2022, section 2.5)."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from pydantic import Field

from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Values
from smcrun.problems.common.base import Findings, Objective
from smcrun.problems.common.setting import Setting
from smcrun.problems.ratings import panel as panels
from smcrun.problems.ratings import simulation
from smcrun.problems.ratings.panel import Panel, log_odds, probability
from smcrun.support.arrays import Array, Floats
from smcrun.support.errors import InputError, Notice
from smcrun.support.options import InputPath, Number, Options

_COLUMNS = ("firm", "date", "probability", "default")
_ROWS_IN_A_CHUNK = 20_000_000
_FEW_RATINGS = 30
_PROBES = 16


class ProblemOptions(Options):
    """Ordered cutoffs `cutoff_1`, `cutoff_2`, ... whose ratings migrate as a target matrix does.

    With no data, it uses a simulated panel.
    """

    target: InputPath | None = Field(
        default=None,
        description="A table of migration rates: a row for each grade, best first, and columns "
        "for the grades, D (default) and NR (withdrawn). Default, for the simulated panel only: "
        "the matrix that eight known cutoffs give.",
    )
    horizon: Number = Field(
        default=1.0,
        gt=0,
        allow_inf_nan=False,
        description="The time that the target spans: in years for calendar dates, and otherwise "
        "in the date column's own unit.",
    )
    buffer: Number = Field(
        default=0.25,
        ge=0,
        allow_inf_nan=False,
        description="A rating changes only once the odds of default pass those of a cutoff by the "
        "factor 1 + buffer.",
    )
    firm: str = Field(default="firm", description="The column that identifies the firm.")
    date: str = Field(default="date", description="The column of dates, or of period numbers.")
    probability: str = Field(
        default="probability", description="The column of default probabilities, from 0 to 1."
    )
    default: str = Field(
        default="default", description="The column that marks a default by 1, yes, true or D."
    )


class StepFunction(Objective):
    goal = "minimize"
    label = "sum of squared differences in migration rates"

    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        from smcrun.problems.ratings.migration import Migration, rates
        from smcrun.problems.ratings.reading import TargetMatrix, read_target

        self._notes: list[Notice] = []
        panel, unit = self._panel(options, setting)
        self.panel = panel
        target = read_target(options.target) if options.target else None
        self._has_defaults = target is None or target.rates.shape[1] > len(target.grades)
        starts, ends = self._pairs(panel, options.horizon, unit)
        self.migration = Migration(panel, starts, ends, np.log1p(options.buffer))
        if target is None:
            known = self.migration.counts(log_odds(np.array([simulation.CUTOFFS])))[0]
            target = TargetMatrix(list(simulation.GRADES), rates(known), [])
        self.grades, self.target = target.grades, target.rates
        self.files = (options.target,) if options.target else ()
        self._notes += target.notices
        defaults = _cutoff_defaults(panel.probabilities[starts], len(self.grades), options.buffer)
        ordered = [" < ".join(defaults)] if len(defaults) > 1 else []
        self.space = replace(setting, constraints=[*setting.constraints, *ordered]).space(defaults)
        self.chunk = max(1, min(_ROWS_IN_A_CHUNK // len(panel.times), 2**20 // self.target.size))

    def _panel(self, options: ProblemOptions, setting: Setting) -> tuple[Panel, str]:
        from smcrun.problems.ratings.reading import keep_codes, read_panel

        if setting.data is None:
            self._notes.append(
                Notice("simulated_panel", "With no data, a simulated panel was used.")
            )
            return simulation.simulated_panel(), "year(s)"
        if options.target is None:
            raise InputError("a panel of your own needs a matrix to match.", ("problem", "target"))
        whole = setting.table()
        columns = [whole.resolve(getattr(options, key), ("problem", key)) for key in _COLUMNS]
        keep_codes(whole, columns[0])
        self.table = whole.select(columns)
        return read_panel(self.table, *columns)

    def _pairs(self, panel: Panel, horizon: float, unit: str) -> tuple[Array, Array]:
        """The ratings whose outcome one horizon later is known, and those outcomes."""
        starts, ends = panel.outcomes(horizon)
        if not self._has_defaults:
            ends[ends == panels.DEFAULTED] = panels.WITHDRAWN
        if not (ends >= 0).any():
            usual = f" Its rows are usually {panel.spacing:.3g} apart." if panel.spacing > 0 else ""
            raise InputError(
                f"no firm has two rows that lie {horizon:g} {unit} apart.{usual}",
                ("problem", "horizon"),
            )
        known = ends >= panels.DEFAULTED
        self._account = {
            "ratings_followed": int(known.sum()),
            "defaulted": int((ends == panels.DEFAULTED).sum()),
            "withdrawn": int((ends == panels.WITHDRAWN).sum()),
            "too_late": int((ends == panels.TOO_LATE).sum()),
            "horizon": f"{horizon:g} {unit}",
        }
        return starts[known], ends[known]

    @property
    def notices(self) -> list[Notice]:
        return super().notices + self._notes

    def _rates(self, cutoffs: Floats) -> tuple[Floats, Array]:
        from smcrun.problems.ratings.migration import rates

        counts = self.migration.counts(cutoffs)[..., : self.target.shape[1]]
        return rates(counts), counts

    def losses(self, cutoffs: Floats) -> Floats:
        """For rows of cutoffs in log odds."""
        return ((self._rates(np.sort(cutoffs))[0] - self.target) ** 2).sum(axis=(1, 2))

    def heights(self, values: Values, rng: Generator) -> Floats:
        return -self.losses(log_odds(np.column_stack(list(values.values()))))

    def findings(self, point: Floats) -> Findings:
        from smcrun.problems.ratings.modifiers import RatingScale

        estimates = self.space.numbers(point[None, :])[0]
        cutoffs = log_odds(estimates)
        fitted, counts = (one[0] for one in self._rates(cutoffs[None, :]))
        low, high = ([self._end(cutoffs, at, way) for at in range(len(cutoffs))] for way in (-1, 1))
        described = {
            "parameter": self.space.labels,
            "below": self.grades[:-1],
            "above": self.grades[1:],
            "estimate": estimates.tolist(),
            "low": low,
            "high": high,
        }
        ends = [*self.grades, "D"][: fitted.shape[1]]
        migration = {
            "from": np.repeat(self.grades, len(ends)).tolist(),
            "to": ends * len(self.grades),
            "target": self.target.ravel(),
            "fitted": fitted.ravel(),
            "count": counts.ravel(),
        }
        rows = [
            dict(zip(described, row, strict=True)) for row in zip(*described.values(), strict=True)
        ]
        panel, scale = self.panel, RatingScale(self.grades, cutoffs)
        rated = panel.labels | {
            "probability": np.where(panel.defaults, np.nan, panel.probabilities)
        }
        tables = {"rating_scale": scale.table()}
        tables["ratings"] = rated | scale.rated(self.migration, panel.defaults)
        account = {"scale": tables["rating_scale"]["rating"], **self._account}
        return Findings(
            {"ratings": {"cutoffs": rows, **account}},
            self._thin_grades(counts.sum(axis=1)),
            {"cutoffs": described, "migration": migration, **tables},
        )

    def _end(self, cutoffs: Floats, at: int, way: int) -> float:
        """How far one cutoff can move down (-1) or up (1), the others held, at the same loss."""
        limit = way * np.concatenate([[-np.inf], cutoffs, [np.inf]])[at + 1 + way]
        # Turned so that the search always runs upward.
        breaks, here = (way * self.migration.breaks)[::way], way * cutoffs[at]
        breaks = breaks[(breaks > here) & (breaks < limit)]
        beyond = (breaks + np.append(breaks[1:], min(limit, breaks.max(initial=here) + 1))) / 2
        loss = self.losses(cutoffs[None, :])[0]
        for start in range(0, len(breaks), _PROBES):
            probes = np.tile(cutoffs, (len(beyond[start : start + _PROBES]), 1))
            probes[:, at] = way * beyond[start : start + _PROBES]
            if (differs := self.losses(probes) != loss).any():
                return float(probability(way * breaks[start + differs.argmax()]))
        return float(probability(way * limit))

    def _thin_grades(self, totals: Array) -> list[Notice]:
        pairs = zip(self.grades, totals, strict=True)
        thin = ", ".join(f"{grade} ({total})" for grade, total in pairs if total < _FEW_RATINGS)
        message = f"Few ratings fall in these grades, so their rates fit partly by chance: {thin}."
        return [Notice("thin_grades", message)] if thin else []


def _cutoff_defaults(chances: Floats, grades: int, buffer: float) -> dict[str, ParameterOptions]:
    """Each cutoff may lie anywhere among the panel's probabilities."""
    chances = np.unique(chances)
    if len(chances) < grades:
        raise InputError(
            f"the panel has {len(chances)} different probabilities, too few for {grades} grades.",
            ("problem", "probability"),
        )
    inner = log_odds(chances[(chances > 0) & (chances < 1)])
    low, high = probability(
        np.array([inner[0], inner[-1]]) + np.log1p(buffer + 0.1) * np.array([-1, 1])
    )
    logs = np.log(chances[chances > 0])
    first, last = np.quantile(logs, [0.01, 0.995])
    # Starts that are spread evenly but overlap are in order often enough.
    step = (last - first) / grades
    return {
        f"cutoff_{number}": ParameterOptions(
            bounds=[low, high], scale="log", init=f"lognormal({first + number * step}, {step})"
        )
        for number in range(1, grades)
    }


def build(options: ProblemOptions, setting: Setting) -> StepFunction:
    return StepFunction(options, setting)
