"""The local level: a random walk seen through noise."""

import math

import numpy as np
from pydantic import Field

from smcrun.model import graph
from smcrun.model.distributions.law import Law, Standard
from smcrun.model.stated import Distribution
from smcrun.model.states.system import Draw, Observed, StateSystem, Step, leaf
from smcrun.parameters.options import ParameterOptions
from smcrun.problems.common.base import Objective
from smcrun.problems.common.setting import Setting
from smcrun.problems.state_space.base import StateSpace
from smcrun.problems.state_space.exact import with_filter
from smcrun.problems.state_space.timeline import FilterChoice, observed
from smcrun.support.arrays import Floats
from smcrun.support.errors import InputError

_VAGUE = 100


class ProblemOptions(FilterChoice):
    """y = level + sigma_obs × noise, and the level moves by sigma_level × noise at each step."""

    response: str = Field(description="The observed column, or an expression such as `log(y)`.")
    initial: str | None = Field(
        default=None,
        description="The first level's distribution, such as `normal(0, 1000)`. Default: a vague "
        "normal around the first observation.",
    )


class LocalLevelProblem(StateSpace):
    def __init__(self, options: ProblemOptions, setting: Setting) -> None:
        line, responses, _ = observed(setting.table(), [options.response], {}, options.time)
        (y,) = responses.values()
        seen = y[~np.isnan(y)]
        # A round figure, which a few more rows seldom change.
        typical = float(np.sqrt(np.mean(np.diff(seen) ** 2))) if len(seen) > 1 else 0.0
        scale = 10.0 ** math.ceil(math.log10(typical)) if typical else 1.0
        first = Distribution(
            options.initial or f"normal({float(seen[0])!r}, {_VAGUE * scale:g})",
            ("problem", "initial"),
        )
        if first.names or first.discrete or any(part.length > 1 for part in first.law.parts):
            raise InputError(
                "this needs a continuous distribution with numbers, such as normal(0, 1000).",
                first.key,
            )
        sigma = ParameterOptions(prior=f"normal(0, {scale:g})", bounds=[0, np.inf])
        space = setting.space({"sigma_obs": sigma, "sigma_level": sigma})
        if space.dimension and not typical:
            raise InputError(
                f"'{options.response}' never changes, so there is nothing to estimate.",
                ("problem", "response"),
            )
        self.assumed = f"The first level is {first.text}."
        super().__init__(setting, space, line, responses, options.forecast)
        self.system, self.fitted = _random_walk(first.law, y), {options.response: "level"}


def _random_walk(first: Law, observations: Floats) -> StateSystem:
    level, drawn, y = leaf("state", 0), leaf("draw", 0), leaf("row", 0)
    noise, step = (Standard("normal", [level, leaf("parameter", at)]) for at in range(2))
    return StateSystem(
        ("level",),
        Step((Draw(drawn, first),), (drawn,)),
        Step((Draw(drawn, step),), (drawn,)),
        (Observed(noise.checked_log_density(y), graph.equal(y, y), y, noise),),
        np.arange(len(observations)) == 0,
        {"level": level},
        (graph.given("sigma_obs"), graph.given("sigma_level")),
        (graph.data(observations, graph.ROWS),),
    )


def build(options: ProblemOptions, setting: Setting) -> Objective:
    return with_filter(LocalLevelProblem(options, setting), setting)
