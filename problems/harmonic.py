"""Harmonic regression (Del Moral and Doucet 2002, section 4.1): the frequencies of k sinusoids.

The amplitudes and the noise are integrated out. `python problems/harmonic.py FILE` writes data.
"""

import sys

import numba
import numpy as np
import pandas as pd

SIGNAL_TO_NOISE = 25.0  # the prior's delta squared
FREQUENCIES = (0.08, 0.13, 0.21, 0.29, 0.35, 0.42)
AMPLITUDES = (1.24, 0.00, 1.23, 0.43, 0.67, 1.00, 1.11, 0.39, 1.31, 0.16, 1.28, 0.13)


def log_posterior(omega: np.ndarray, data: pd.DataFrame) -> np.ndarray:
    """Up to a constant; `omega` has a row of frequencies for each particle."""
    y = data["y"].to_numpy(float)
    explained = explained_squares(np.ascontiguousarray(omega), y) / (1 + 1 / SIGNAL_TO_NOISE)
    return -(len(y) + 1) / 2 * np.log(1 + y @ y - explained)


@numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
def explained_squares(omega: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the regression of y on each particle's cosines and sines; NaN if those are collinear.

    It uses Gram-Schmidt. The normal equations lose every digit where frequencies crowd together,
    and a search finds the false peaks that this makes.
    """
    count, k = omega.shape
    result, design = np.zeros(count), np.empty((2 * k, len(y)))
    for particle in range(count):
        for j in range(k):
            turn, wave = np.exp(1j * omega[particle, j]), 1 + 0j
            for t in range(len(y)):
                design[2 * j, t], design[2 * j + 1, t] = wave.real, wave.imag
                wave *= turn
        for j in range(2 * k):
            length = inner(design[j], design[j])
            result[particle] += inner(design[j], y) ** 2 / length if length > 1e-10 else np.nan
            for later in range(j + 1, 2 * k):
                share = inner(design[j], design[later]) / length
                for t in range(len(y)):
                    design[later, t] -= share * design[j, t]
    return result


@numba.njit(fastmath={"reassoc", "contract"}, inline="always")
def inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


def simulate(rows: int = 100, seed: int = 1) -> pd.DataFrame:
    angles = np.outer(np.arange(rows), FREQUENCIES)
    signal = np.cos(angles) @ AMPLITUDES[::2] + np.sin(angles) @ AMPLITUDES[1::2]
    noise = np.random.default_rng(seed).normal(0, np.sqrt(5), rows)
    return pd.DataFrame({"y": signal + noise}).round(4)


if __name__ == "__main__":
    simulate().to_csv(sys.argv[1], index=False)
