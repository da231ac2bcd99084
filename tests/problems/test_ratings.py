from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcrun
from smcrun.problems.ratings.modifiers import RatingScale
from smcrun.problems.ratings.simulation import simulated_panel
from smcrun.support.errors import InputError

CUTOFFS, BUFFER = [0.001, 0.02], 0.25
GRADES = ["good", "fair", "poor"]


def migration_by_hand(frame, cutoffs, lag):
    """Counts by plain loops, for a panel whose dates are period numbers."""
    odds = [cutoff / (1 - cutoff) for cutoff in cutoffs]
    counts = np.zeros((len(odds) + 1, len(odds) + 2))
    for _, firm in frame.sort_values("date").groupby("firm"):
        ratings, rating, failed_at = {}, None, np.inf
        for date, chance, failed in firm[["date", "probability", "default"]].to_numpy():
            if failed:
                failed_at = date
                break
            now = chance / (1 - chance)
            rating = sum(now > one for one in odds) if rating is None else rating
            while rating < len(odds) and now > odds[rating] * (1 + BUFFER):
                rating += 1
            while rating > 0 and now <= odds[rating - 1] / (1 + BUFFER):
                rating -= 1
            ratings[date] = rating
        for date, rating in ratings.items():
            later = -1 if failed_at <= date + lag else ratings.get(date + lag)
            if later is not None and date + lag <= frame["date"].max():
                counts[rating, later] += 1
    return counts


@pytest.fixture(scope="module")
def frame():
    """Shuffled, and with a tenth of the ordinary rows gone."""
    panel, rng = simulated_panel(firms=60, seed=5), np.random.default_rng(0)
    columns = {"firm": [f"F{firm}" for firm in panel.firms], "date": (4 * panel.times).astype(int)}
    frame = pd.DataFrame(columns | {"probability": panel.probabilities, "default": panel.defaults})
    return frame[panel.defaults | (rng.random(len(frame)) > 0.1)].sample(frac=1, random_state=1)


@pytest.fixture
def fit(cli, frame):
    counts = migration_by_hand(frame, CUTOFFS, 4)
    target = pd.DataFrame(counts, index=pd.Index(GRADES, name="from"), columns=[*GRADES, "D"])
    target.assign(NR=[5, 10, 20]).to_csv("target.csv")

    def run(panel=frame, cutoffs=CUTOFFS, out=None, **problem):
        panel.to_csv("panel.csv", index=False)
        config = {
            "problem": {"kind": "step-function", "target": "target.csv", "horizon": 4, **problem},
            "parameters": {f"cutoff_{at + 1}": {"fixed": one} for at, one in enumerate(cutoffs)},
            "data": {"path": "panel.csv"},
            "method": {"max_evaluations": 8000},
            "seed": 1,
        }
        return smcrun.optimize(config, out=out).summary

    return run


def test_counts_agree_with_plain_loops(fit, frame):
    summary = fit(cutoffs=[0.0003, 0.1], out="run")
    table, counts = pd.read_csv("run/migration.csv"), migration_by_hand(frame, [0.0003, 0.1], 4)
    assert table["count"].tolist() == counts.ravel().tolist()
    target = migration_by_hand(frame, CUTOFFS, 4)
    gaps = counts / counts.sum(axis=1)[:, None] - target / target.sum(axis=1)[:, None]
    assert summary["optimum"]["value"] == pytest.approx((gaps**2).sum())


def test_the_search_recovers_known_cutoffs(fit):
    summary = fit(cutoffs=[])
    assert summary["optimum"]["value"] == 0
    for found, known in zip(summary["ratings"]["cutoffs"], CUTOFFS, strict=True):
        assert found["low"] <= known <= found["high"]


def test_an_interval_ends_where_the_value_changes(fit):
    second = fit()["ratings"]["cutoffs"][1]
    for end, outward in ((second["low"], -1e-9), (second["high"], 1e-9)):
        assert fit(cutoffs=[CUTOFFS[0], end * (1 - outward)])["optimum"]["value"] == 0
        assert fit(cutoffs=[CUTOFFS[0], end * (1 + outward)])["optimum"]["value"] > 0


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d", "%Y%m"])
def test_calendar_dates_and_other_spellings(fit, frame, form):
    ends = pd.date_range("2010-03-31", periods=41, freq="BQE").strftime(form)
    panel = frame.assign(date=ends[frame["date"]], default=np.where(frame["default"], "D", ""))
    panel.loc[frame["default"], "probability"] = np.nan
    summary = fit(panel.rename(columns={"firm": "id"}), horizon=1, firm="id")
    assert summary["optimum"]["value"] == 0


@pytest.mark.parametrize(
    ("change", "problem", "message"),
    [
        (lambda one: one.assign(probability=100 * one["probability"]), {}, "Divide percentages"),
        (lambda one: pd.concat([one, one[:1]]), {}, "same 'firm' and 'date' as line 2"),
        (lambda one: one.assign(default="maybe"), {}, "line 2: 'default' is 'maybe'"),
        (lambda one: one.assign(probability=0.1), {}, "too few for 3 grades"),
        (lambda one: one, {"horizon": 100}, "usually 1 apart"),
        (lambda one: one, {"firm": "frim"}, "Did you mean 'firm'"),
        (lambda one: one, {"target": None}, "needs a matrix"),
    ],
)
def test_mistakes_in_the_panel(fit, frame, change, problem, message):
    with pytest.raises(InputError, match=message):
        fit(change(frame), **problem)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,A,B,D\nA,9,1,0\nC,1,8,1\n", "a row for 'C' but no column"),
        ("from,A,B,X\nA,9,1,0\nB,1,8,1\n", "a column 'X'"),
        ("from,A,B,D\nA,9,1,0\nB,1,-8,1\n", "line 3: rates cannot"),
        ("from,B,A,D\nB,8,1,1\nA,1,9,0\n", "best to worst"),
    ],
)
def test_mistakes_in_the_target(fit, text, message):
    Path("other.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fit(cutoffs=[], target="other.csv")


def test_modifiers_are_thirds_in_log_odds_with_the_buffer(fit, frame):
    # Odds of 0.001 and 0.064 have their thirds at 0.004 and 0.016.
    odds = np.array([0.0011, 0.0049, 0.0051, 0.021, 0.013, 0.079, 0.081, 0.052, 0.05, 0.0007, 1])
    own = {"firm": "007", "date": range(11), "probability": odds / (1 + odds), "default": odds == 1}
    panel = pd.concat([pd.DataFrame(own), frame.assign(firm=frame["firm"].str[1:])])
    summary = fit(panel, cutoffs=[0.001 / 1.001, 0.064 / 1.064], out="run")
    rated = pd.read_csv("run/ratings.csv", dtype={"firm": str})
    expected = "fair+ fair+ fair fair- fair- fair- poor poor fair- good D"
    assert rated.query("firm == '007'")["rating"].tolist() == expected.split()
    scale = pd.read_csv("run/rating_scale.csv")
    assert summary["ratings"]["scale"] == ["good", "fair+", "fair", "fair-", "poor"]
    assert scale["rating"].tolist() == summary["ratings"]["scale"]
    assert (scale["low"] / (1 - scale["low"])).tolist() == pytest.approx(
        [0, 0.001, 0.004, 0.016, 0.064]
    )


def test_the_table_of_ratings_has_every_row_and_gives_the_fitted_migration(fit, frame):
    fit(out="run")
    rated = pd.read_csv("run/ratings.csv")
    source = frame.iloc[rated["line"] - 2]
    assert len(rated) == len(frame)
    assert rated[["firm", "date"]].values.tolist() == source[["firm", "date"]].values.tolist()
    assert (rated["rating"] == "D").tolist() == source["default"].tolist()
    assert (rated["rating"].str.rstrip("+-") == rated["grade"]).all()
    pairs = rated.merge(rated.assign(date=rated["date"] - 4), on=["firm", "date"])
    counts = pd.crosstab(pairs["grade_x"], pairs["grade_y"]).loc[GRADES, GRADES]
    assert counts.values.tolist() == migration_by_hand(frame, CUTOFFS, 4)[:, :3].tolist()


@pytest.mark.parametrize(
    ("grades", "ratings"),
    [
        ("AAA AA CCC CC C", "AAA AA+ AA AA- CCC+ CCC CCC- CC C"),
        ("AAA AA+ AA AA- A", "AAA AA+ AA AA- A"),
        ("Aaa Aa1 Aa2 A1", "Aaa Aa1 Aa2 A1"),
        ("good bad", "good bad"),
    ],
)
def test_which_grades_get_modifiers(grades, ratings):
    scale = RatingScale(grades.split(), np.arange(len(grades.split()) - 1.0))
    assert scale.table()["rating"] == ratings.split()
