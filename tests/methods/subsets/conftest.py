import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def selection(tmp_path):
    """The config of a selection of `y` on a table given as columns."""

    def config(columns, method=None, seed=1, **problem):
        path = tmp_path / "table.csv"
        pd.DataFrame(columns).to_csv(path, index=False)
        return {
            "problem": {"kind": "zero-norm", "response": "y", **problem},
            "data": {"path": str(path)},
            "method": method or {},
            "seed": seed,
        }

    return config


@pytest.fixture
def correlated():
    """Columns x0, x1, ... whose neighbours have correlation 0.9, and `y` from some of them."""

    def columns(rows, count, slopes, seed=0, noise=1.0):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((count, rows))
        for index in range(1, count):
            x[index] = 0.9 * x[index - 1] + np.sqrt(0.19) * x[index]
        y = sum(slope * x[index] for index, slope in slopes.items())
        return {f"x{index}": one for index, one in enumerate(x)} | {
            "y": y + noise * rng.standard_normal(rows)
        }

    return columns
