"""A sum over rows with four equally good minima (Akyildiz, Crisan and Míguez, section 5.1).

Each row holds four noisy centres. `python problems/four_minima.py FILE` writes data.
"""

import sys

import numpy as np
import pandas as pd

CENTRES = np.array([[4, 4], [-4, -4], [-4, 4], [4, -4]])
VARIANCE = 0.2
DAMPING = 10.0


def cost(theta: np.ndarray, data: pd.DataFrame) -> np.ndarray:
    """Minus the log of four normal densities added together, summed over the rows given."""
    centres = data.to_numpy(float).reshape(len(data), 4, 2)
    squares = ((theta[:, None, None, :] - centres) ** 2).sum(axis=3)
    logs = np.logaddexp.reduce(-squares / (2 * VARIANCE), axis=2) - np.log(2 * np.pi * VARIANCE)
    return -logs.sum(axis=1) / DAMPING


def simulate(rows: int = 1000, seed: int = 1) -> pd.DataFrame:
    centres = np.random.default_rng(seed).normal(CENTRES.ravel(), np.sqrt(0.5), (rows, 8))
    return pd.DataFrame(centres, columns=[f"{axis}{k}" for k in "1234" for axis in "xy"]).round(3)


if __name__ == "__main__":
    simulate().to_csv(sys.argv[1], index=False)
