"""Least squares on a sigmoid, flat almost everywhere (Akyildiz, Crisan and Míguez, section 5.2).

`python problems/sigmoid.py FILE` writes data. The paper does not say how it made y: here it is
the sigmoid at `TRUTH`, with no noise.
"""

import sys

import numpy as np
import pandas as pd

TRUTH = (1.0, -2.0)


def sigmoid(z: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(z / 2)


def cost(intercept: np.ndarray, slope: np.ndarray, data: pd.DataFrame) -> np.ndarray:
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    return ((y - sigmoid(intercept[:, None] + slope[:, None] * x)) ** 2).sum(axis=1)


def simulate(rows: int = 100_000, seed: int = 1) -> pd.DataFrame:
    x = np.random.default_rng(seed).uniform(-2.5, 2.5, rows).round(5)
    return pd.DataFrame({"x": x, "y": sigmoid(TRUTH[0] + TRUTH[1] * x).round(6)})


if __name__ == "__main__":
    simulate().to_csv(sys.argv[1], index=False)
