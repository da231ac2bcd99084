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


@numba.njit(error_model="numpy")
def explained_squares(omega: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of the regression of y on each particle's cosines and sines; NaN if those are collinear."""
    count, k = omega.shape
    result = np.zeros(count)
    turn, whole = np.empty(k, np.complex128), np.empty(k, np.complex128)
    sums, products = np.empty(k, np.complex128), np.empty((2 * k + 1, 2 * k))
    for particle in range(count):
        for j in range(k):
            turn[j] = np.exp(1j * omega[particle, j])
            whole[j], sums[j] = np.exp(1j * len(y) * omega[particle, j]), 0
        for t in range(len(y) - 1, -1, -1):
            for j in range(k):
                sums[j] = sums[j] * turn[j] + y[t]
        for j in range(k):
            products[2 * k, 2 * j], products[2 * k, 2 * j + 1] = sums[j].real, sums[j].imag
            for i in range(j + 1):
                # A product of two sinusoids sums as two geometric series.
                plus = series(turn[j] * turn[i], whole[j] * whole[i], len(y)) / 2
                minus = series(turn[j] * np.conj(turn[i]), whole[j] * np.conj(whole[i]), len(y)) / 2
                products[2 * j, 2 * i] = minus.real + plus.real
                products[2 * j + 1, 2 * i] = plus.imag + minus.imag
                products[2 * j, 2 * i + 1] = plus.imag - minus.imag
                products[2 * j + 1, 2 * i + 1] = minus.real - plus.real
        # Eliminating one regressor at a time leaves what each adds in the last row.
        for j in range(2 * k):
            pivot = products[j, j] if products[j, j] > 1e-5 else np.nan
            result[particle] += products[2 * k, j] ** 2 / pivot
            for row in range(j + 1, 2 * k + 1):
                share = products[row, j] / pivot
                for column in range(j + 1, min(row + 1, 2 * k)):
                    products[row, column] -= share * products[column, j]
    return result


@numba.njit(error_model="numpy")
def series(ratio: complex, last: complex, terms: int) -> complex:
    gap = 1 - ratio
    size = gap.real**2 + gap.imag**2
    return (1 - last) * np.conj(gap) * (1 / size) if size > 1e-24 else complex(terms)


def simulate(rows: int = 100, seed: int = 1) -> pd.DataFrame:
    angles = np.outer(np.arange(rows), FREQUENCIES)
    signal = np.cos(angles) @ AMPLITUDES[::2] + np.sin(angles) @ AMPLITUDES[1::2]
    noise = np.random.default_rng(seed).normal(0, np.sqrt(5), rows)
    return pd.DataFrame({"y": signal + noise}).round(4)


if __name__ == "__main__":
    simulate().to_csv(sys.argv[1], index=False)
