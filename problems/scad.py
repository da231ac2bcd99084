"""Regression with the non-convex SCAD penalty (Akyildiz, Crisan and Míguez, section 5.3).

The response is the table's last column. `python problems/scad.py FILE ROWS PREDICTORS` writes
data. The paper gives only the number of non-zero coefficients, which is three.
"""

import sys

import numpy as np
import pandas as pd

THRESHOLD = 1e-3
CONCAVITY = 2.01


def penalty(theta: np.ndarray) -> np.ndarray:
    """It rises in a line up to `THRESHOLD`, and then bends until it is flat."""
    size = np.minimum(np.abs(theta), CONCAVITY * THRESHOLD)
    bend = np.maximum(size - THRESHOLD, 0) ** 2 / (2 * (CONCAVITY - 1))
    return (THRESHOLD * size - bend).sum(axis=-1)


def cost(theta: np.ndarray, data: pd.DataFrame) -> np.ndarray:
    """Each row carries its own share of the penalty, so that the cost is a sum over rows."""
    table = data.to_numpy(float)
    residuals = table[:, -1] - theta @ table[:, :-1].T
    return ((residuals**2).sum(axis=1) + len(table) * penalty(theta)) / 2


def truth(predictors: int) -> np.ndarray:
    return np.pad([3.0, 1.5, -2.0], (0, predictors - 3))


def simulate(rows: int = 1000, predictors: int = 10, seed: int = 1) -> pd.DataFrame:
    x = np.random.default_rng(seed).standard_normal((rows, predictors)).round(3)
    table = pd.DataFrame(x, columns=[f"x{number + 1}" for number in range(predictors)])
    return table.assign(y=(x @ truth(predictors)).round(4))


if __name__ == "__main__":
    simulate(*map(int, sys.argv[2:])).to_csv(sys.argv[1], index=False)
