"""Weights, left-out columns, reference levels, formulas and odds ratios, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from smcrun.data.options import DataOptions
from smcrun.data.reader import read_table
from smcrun.support.errors import InputError
from tests.fitting import built, config_of, errors, estimates, fitted

RNG = np.random.default_rng(11)
DATA = pd.DataFrame(
    {
        "id": np.arange(150),
        "income": RNG.lognormal(size=150),
        "home": RNG.choice(["own", "rent", "other"], 150),
        "n": RNG.integers(0, 5, 150),
    }
)
DATA["y"] = 1 * (np.log(DATA.income) + (DATA.home == "rent") + RNG.logistic(size=150) > 0)
LOGISTIC = {"kind": "logistic", "response": "y"}


def regression(*columns, weights=None):
    design = sm.add_constant(np.column_stack(columns).astype(float))
    return sm.GLM(DATA.y, design, sm.families.Binomial(), freq_weights=weights).fit(tol=1e-12)


def test_weights_references_and_odds_ratios(tmp_path):
    keys = {"weights": "n", "exclude": ["id"], "reference": {"home": "Rent"}}
    found = fitted(tmp_path, LOGISTIC | keys, DATA)
    peer = regression(DATA.income, DATA.home == "other", DATA.home == "own", weights=DATA.n)
    table = pd.DataFrame(found.tables["estimates"]).set_index("parameter")
    assert list(table.index) == ["intercept", "income", "home=other", "home=own"]
    assert found.summary["optimum"]["value"] == approx(peer.llf)
    assert errors(found) == approx(list(peer.bse), rel=1e-4)
    odds = table[["odds_ratio", "odds_ratio_low", "odds_ratio_high"]].to_numpy(float)
    assert odds[1:] == approx(np.exp(np.column_stack([peer.params, peer.conf_int()]))[1:], 1e-4)
    assert np.isnan(odds[0]).all()


def test_weights_are_the_rows_repeated(tmp_path):
    keys = LOGISTIC | {"predictors": ["income", "home"], "standardize": True}
    repeated = fitted(tmp_path, keys, DATA.loc[DATA.index.repeat(DATA.n)])
    weighted = fitted(tmp_path, keys | {"weights": "n"}, DATA)
    assert estimates(weighted) == approx(estimates(repeated), rel=1e-6)
    for heading, column in repeated.tables["calibration"].items():
        assert weighted.tables["calibration"][heading] == approx(column, rel=1e-5)


def test_rows_of_no_weight_hide_no_separation(tmp_path):
    cells = {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [4, 6, 0, 7]}
    assert fitted(tmp_path, LOGISTIC | {"weights": "n"}, cells).summary["flags"] == {
        "x": "at_infinity"
    }


def test_predictors_may_be_formulas(tmp_path):
    formulas = ["log(income)", "n", "income*(home == 'rent')"]
    config = (tmp_path, LOGISTIC | {"predictors": formulas}, DATA)
    found = fitted(*config)
    peer = regression(np.log(DATA.income), DATA.n, DATA.income * (DATA.home == "rent"))
    assert list(found.summary["odds_ratios"]) == formulas
    assert estimates(found) == approx(list(peer.params), rel=1e-6)
    problem = built(config_of(*config))
    (new := tmp_path / "new.csv").write_text("home,n,income\nRENT,2,3\nown,1,\n")
    design = problem.design.matrix(read_table(DataOptions(path=new)))
    assert design.ravel() == approx([1, np.log(3), 2, 3, 1, np.nan, 1, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"exclude": ["di"]}, "no column 'di'"),
        ({"exclude": ["id"], "predictors": ["n"]}, "not both"),
        ({"reference": {"home": "rented"}}, "never 'rented'"),
        ({"reference": {"n": 1}}, "data.text"),
        ({"reference": {"house": "own"}}, "'house' is no predictor"),
        ({"predictors": ["log(n)"]}, r"line \d+: 'log\(n\)' is not a finite number"),
        ({"predictors": ["log(incme)"]}, "income"),
        ({"predictors": ["y*n"]}, "cannot also be a predictor"),
        ({"weights": "n - 1"}, "at least 0"),
    ],
)
def test_wrong_keys_are_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        built(config_of(tmp_path, LOGISTIC | keys, DATA))
