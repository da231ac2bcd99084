"""What a run folder offers to draw from."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from smcrun.results.stored import StoredRun
from smcrun.results.vectors import listed_and_summarised
from smcrun.smc.resampling import shuffled_systematic
from smcrun.support.arrays import Array, Floats

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Variable:
    """A parameter's draws. With `levels`, each draw is a position among those."""

    name: str
    draws: Floats
    is_integer: bool = False
    levels: list[str] | None = None

    def place_of(self, value: Any) -> float:
        """Where a value, as the summary has it, lies among the draws."""
        if self.levels is None:
            return float(value)
        spellings = [str(value), f"{value}.0"]
        return next((self.levels.index(one) for one in spellings if one in self.levels), np.nan)


class RunData:
    def __init__(self, run: StoredRun) -> None:
        self.run = run
        self.summary = run.summary if run.has("summary.json") else self._unfinished()
        self._tables: dict[str, pd.DataFrame] = {}

    def _unfinished(self) -> dict[str, Any]:
        """Of a run that is still going, or was killed."""
        manifest, config = self.run.manifest, self.config
        return {
            "status": "unfinished",
            "command": manifest["action"] or manifest["command"],
            "problem": config["problem"]["kind"],
            "method": config["method"]["kind"],
            "seed": config["seed"],
            "warnings": manifest["data_notes"],
        }

    @cached_property
    def config(self) -> dict[str, Any]:
        return self.run.source().content

    def table(self, name: str) -> "pd.DataFrame | None":
        if name not in self._tables and self.run.has(f"{name}.csv"):
            self._tables[name] = self.run.table(name)
        return self._tables.get(name)

    def arrays(self, name: str) -> dict[str, Array]:
        return self.run.arrays(name) if self.run.has(f"{name}.npz") else {}

    def document(self, name: str) -> dict[str, Any]:
        return self.run.document(name) if self.run.has(f"{name}.json") else {}

    @property
    def optimum(self) -> dict[str, Any]:
        return self.summary.get("optimum", {})

    @property
    def sign(self) -> int:
        """-1 where small values are good."""
        return -1 if self.optimum.get("goal") == "minimize" else 1

    @property
    def objective(self) -> str:
        """What the values are, in words."""
        return self.optimum.get("of", "log-likelihood" if "posterior" in self.summary else "value")

    @cached_property
    def cloud(self) -> dict[str, Array]:
        """Empty where the particles are not points in a space of parameters."""
        return {} if "selection" in self.summary else self.arrays("particles")

    @cached_property
    def variables(self) -> dict[str, Variable]:
        cloud, variables = self.cloud, {}
        for at, name in enumerate(cloud["names"].tolist() if cloud else []):
            choices = cloud.get(f"choices_{at}")
            levels = None if choices is None else [str(one) for one in choices.tolist()]
            is_integer = "is_integer" in cloud and bool(cloud["is_integer"][at])
            variables[name] = Variable(name, cloud["points"][:, at], is_integer, levels)
        return variables

    @property
    def varying(self) -> list[Variable]:
        return [one for one in self.variables.values() if np.ptp(one.draws) > 0]

    @cached_property
    def leading(self) -> list[Variable]:
        """Those that vary, without the elements of long vectors unless there is little else."""
        varying = self.varying
        listed = set(listed_and_summarised(one.name for one in varying)[0])
        return [one for one in varying if one.name in listed] if len(listed) > 1 else varying

    @cached_property
    def estimates(self) -> "pd.DataFrame | None":
        """By label, each number's `centre` and the ends of its interval, `low` and `high`."""
        table = self.table("estimates")
        if table is None or "selection" in self.summary:
            return None
        headings = ["mean", "q2.5", "q97.5"] if "mean" in table else ["estimate", "low", "high"]
        is_number = [not isinstance(x, str) for x in self.optimum.get("parameters", {}).values()]
        table = table[is_number] if len(is_number) == len(table) else table
        table = table.set_index(table["parameter"].astype(str)).reindex(columns=headings)
        return table.set_axis(["centre", "low", "high"], axis=1)

    def some_particles(self, most: int) -> Array:
        """Positions in the cloud, chosen by weight, so that the density of dots is the cloud's."""
        weights = self.cloud["weights"]
        return shuffled_systematic(weights, min(most, len(weights)), np.random.default_rng(0))
