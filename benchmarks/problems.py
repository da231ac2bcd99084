"""Test problems with known optima, as configs. The tests use them too."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

DATA = Path(os.environ.get("SMCRUN_DATA", Path(__file__).parents[2] / "shared" / "data"))


@dataclass(frozen=True)
class Nist:
    """One of NIST's nonlinear regression sets, with nothing but a box to start from."""

    name: str
    config: dict
    estimates: np.ndarray
    standard_errors: np.ndarray
    sum_of_squares: float

    @classmethod
    def read(cls, path: Path) -> "Nist":
        text = path.read_text()
        lines = text.splitlines()
        rows = np.array(re.findall(r"b\d+ += +(\S+) +(\S+) +(\S+) +(\S+) *\n", text), dtype=float)
        formula = re.search(r"\n +(y|log\[y\]) += +(.*?)\+ +e\s*\n", text, re.DOTALL)
        response, model = (
            " ".join(part.translate(str.maketrans("[]", "()")).split()) for part in formula.groups()
        )
        header = max(number for number, line in enumerate(lines) if line.startswith("Data:"))
        ends = 10 * np.abs(rows[:, :2]).max(axis=1) * np.sign(rows[:, 2])
        bounds = {f"b{i + 1}": sorted([0.0, float(end)]) for i, end in enumerate(ends)}
        if path.stem == "ENSO":
            # Monthly data cannot tell a period below 2 from its aliases.
            bounds["b4"][0] = bounds["b7"][0] = 2.0
        return cls(
            path.stem,
            {
                "problem": {"kind": "curve", "response": response, "model": model},
                "parameters": {name: {"bounds": pair} for name, pair in bounds.items()},
                "data": "\n".join(
                    ",".join(line.removeprefix("Data:").split()) for line in lines[header:]
                ),
            },
            rows[:, 2],
            rows[:, 3],
            float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1]),
        )

    def config_in(self, folder: Path, seed: int, has_box: bool = True) -> dict:
        path = folder / f"{self.name}.csv"
        path.write_text(self.config["data"])
        config = self.config | {"data": {"path": path}, "seed": seed}
        return config if has_box else config | {"parameters": {}}

    def misses(self, summary: dict) -> list[str]:
        """What falls short of 6 digits in the sum, 4 in the estimates and 2 in their errors."""
        value, is_exact_fit = summary["optimum"]["value"], self.sum_of_squares < 1e-20
        names = list(summary["optimum"]["parameters"])
        found = np.array(list(summary["optimum"]["parameters"].values()))
        errors = np.array([summary.get("standard_errors", {}).get(name, np.nan) for name in names])
        # Interchangeable terms permute the parameters, so they are matched by size.
        ours, theirs = np.argsort(found), np.argsort(self.estimates)
        checks = {
            "sum": value < 1e-20 if is_exact_fit else abs(value / self.sum_of_squares - 1) < 1e-6,
            "estimates": np.allclose(found[ours], self.estimates[theirs], rtol=1e-4, atol=0),
            "errors": is_exact_fit
            or np.allclose(errors[ours].astype(float), self.standard_errors[theirs], 1e-2, 0),
        }
        return [name for name, is_met in checks.items() if not is_met]


def _constrained(objective: str, parameters: dict, *constraints: str) -> dict:
    return {
        "problem": {"kind": "expression", "minimize": objective},
        "parameters": parameters,
        "constraints": list(constraints),
    }


# Each is a config and its known minimum.
CONSTRAINED = {
    "G06": (
        _constrained(
            "(x - 10)**3 + (y - 20)**3",
            {"x": {"bounds": [13, 100]}, "y": {"bounds": [0, 100]}},
            "(x - 5)**2 + (y - 5)**2 >= 100",
            "(x - 6)**2 + (y - 5)**2 <= 82.81",
        ),
        -6961.81387558,
    ),
    "G07": (
        _constrained(
            "x[0]**2 + x[1]**2 + x[0]*x[1] - 14*x[0] - 16*x[1] + (x[2] - 10)**2 + 4*(x[3] - 5)**2"
            " + (x[4] - 3)**2 + 2*(x[5] - 1)**2 + 5*x[6]**2 + 7*(x[7] - 11)**2"
            " + 2*(x[8] - 10)**2 + (x[9] - 7)**2 + 45",
            {"x": {"size": 10, "bounds": [-10, 10]}},
            "4*x[0] + 5*x[1] - 3*x[6] + 9*x[7] <= 105",
            "10*x[0] - 8*x[1] - 17*x[6] + 2*x[7] <= 0",
            "-8*x[0] + 2*x[1] + 5*x[8] - 2*x[9] <= 12",
            "3*(x[0] - 2)**2 + 4*(x[1] - 3)**2 + 2*x[2]**2 - 7*x[3] <= 120",
            "5*x[0]**2 + 8*x[1] + (x[2] - 6)**2 - 2*x[3] <= 40",
            "x[0]**2 + 2*(x[1] - 2)**2 - 2*x[0]*x[1] + 14*x[4] - 6*x[5] <= 0",
            "0.5*(x[0] - 8)**2 + 2*(x[1] - 4)**2 + 3*x[4]**2 - x[5] <= 30",
            "-3*x[0] + 6*x[1] + 12*(x[8] - 8)**2 - 7*x[9] <= 0",
        ),
        24.3062090682,
    ),
    "pressure vessel": (
        _constrained(
            "0.6224*(shell/16)*r*l + 1.7781*(head/16)*r**2 + 3.1661*(shell/16)**2*l"
            " + 19.84*(shell/16)**2*r",
            {
                "shell": {"type": "integer", "bounds": [1, 99]},
                "head": {"type": "integer", "bounds": [1, 99]},
                "r": {"bounds": [10, 200]},
                "l": {"bounds": [10, 200]},
            },
            "shell/16 >= 0.0193*r",
            "head/16 >= 0.00954*r",
            "pi*r**2*l + 4/3*pi*r**3 >= 1296000",
        ),
        6059.714335,
    ),
}
