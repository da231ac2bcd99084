"""What every experiment needs: its configs, its data, and a store of the work already done."""

import contextlib
import json
import os
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import smcrun
from smcrun.config.source import Source

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs" / "papers"


class Missing(Exception):
    """A file of real data is not in the folder that the user named."""


@dataclass(frozen=True)
class Row:
    """`seconds` of processor time went into this row and those under it that have none."""

    figure: str
    published: str
    ours: str
    seconds: float | None = None


@dataclass(frozen=True)
class Study:
    folder: Path
    data: Path | None = None
    most_runs: int | None = None

    def runs(self, published: int) -> int:
        return min(published, self.most_runs or published)

    def real(self, name: str) -> Path:
        if self.data is None or not (self.data / name).is_file():
            raise Missing(f"{name} is not in the data folder")
        return (self.data / name).resolve()

    def simulated(self, problem: str, *sizes: int) -> Path:
        path = self.folder / f"{'_'.join([problem, *map(str, sizes)])}.csv"
        if not path.exists():
            text = example(problem)["simulate"](*sizes).to_csv(index=False)
            _write(path, text)
        return path.resolve()

    def once(self, name: str, work: Callable[[], Any]) -> tuple[Any, float]:
        """The result, which must be plain JSON, and the processor seconds that it took."""
        results, seconds = self._kept(name, 1, lambda seed: work())
        return results[0], seconds

    def repeated(self, name: str, runs: int, work: Callable[[int], Any]) -> tuple[list, float]:
        """For seeds 1, 2, ... Each is kept as it ends; more than were asked for may be at hand."""
        return self._kept(name, self.runs(runs), work)

    def _kept(self, name: str, runs: int, work: Callable[[int], Any]) -> tuple[list, float]:
        path = self.folder / f"{name}.json"
        kept = json.loads(path.read_text()) if path.exists() else {"results": [], "seconds": 0.0}
        for seed in range(len(kept["results"]) + 1, runs + 1):
            started = sum(os.times()[:4])
            kept["results"].append(json.loads(json.dumps(work(seed))))
            kept["seconds"] += sum(os.times()[:4]) - started
            _write(path, json.dumps(kept))
        return kept["results"], kept["seconds"]


def _write(path: Path, text: str) -> None:
    partial = path.with_suffix(".partial")
    partial.write_text(text)
    partial.replace(path)


@cache
def example(name: str) -> dict[str, Any]:
    """The names that a file in problems/ defines."""
    return runpy.run_path(str(ROOT / "problems" / f"{name}.py"))


def run(
    name: str,
    seed: int = 1,
    data: Path | None = None,
    out: Path | None = None,
    sections: dict[str, Any] | None = None,
    **method: Any,
) -> smcrun.Result:
    """A config by the command on its first line. A setting of None is taken out of `method`."""
    path = CONFIGS / f"{name}.yaml"
    words = path.read_text(encoding="utf-8").splitlines()[0].split()
    command = words[words.index("--command") + 1] if "--command" in words else words[4]
    config = Source.of(path).content | {"seed": seed}
    settings = config.get("method", {}) | method
    config["method"] = {key: value for key, value in settings.items() if value is not None}
    for section, changes in (sections or {}).items():
        config[section] = config.get(section, {}) | changes
    if data:
        config["data"] = config.get("data", {}) | {"path": data}
    with contextlib.chdir(path.parent):
        return getattr(smcrun, command)(config, out)


def best_of_each(result: smcrun.Result) -> Any:
    """The highest particle of each group, as a row of a table."""
    particles = result.particles
    return particles.loc[particles.groupby("group")["value"].idxmax()]


def listed(values: Any, form: str = ".4f") -> str:
    return ", ".join(format(value, form) for value in values)
