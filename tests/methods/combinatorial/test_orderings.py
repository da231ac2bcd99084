"""`type: permutation`, against enumeration."""

from itertools import permutations

import numpy as np
import pytest

import smcrun
from smcrun.methods.combinatorial.permutations import drawn_edits, edited, neighbouring_edits
from smcrun.support.errors import InputError

HOURS = np.array([3.0, 7, 2, 9, 4, 6, 1])
URGENCY = np.array([2.0, 9, 1, 4, 7, 3, 5])
ALL = np.array(list(permutations(range(7))))
DELAYS = (URGENCY[ALL] * HOURS[ALL].cumsum(axis=1)).sum(axis=1)
DELAY = f"sum({URGENCY.tolist()}[p] * cumsum({HOURS.tolist()}[p]))"


def config(formula=DELAY, p=None, others=None, **sections):
    order = {"size": 7, "type": "permutation"} | (p or {})
    problem = {"kind": "expression", "minimize": formula}
    return {"problem": problem, "parameters": (others or {}) | {"p": order}, "seed": 1} | sections


def order_in(summary):
    return [one for name, one in summary["optimum"]["parameters"].items() if name[:2] == "p["]


def test_the_neighbours_are_the_swaps_reversals_and_short_insertions():
    start, expected = list(range(7)), set()
    for i, j in permutations(range(7), 2):
        swapped = start.copy()
        swapped[i], swapped[j] = j, i
        expected |= {tuple(swapped), (*start[:i], *start[i : j + 1][::-1], *start[max(i, j + 1) :])}
    for i in range(7):
        for end in range(i + 1, min(i + 3, 7) + 1):
            block, rest = start[i:end], start[:i] + start[end:]
            for gap in set(range(len(rest) + 1)) - {i}:
                expected |= {(*rest[:gap], *x, *rest[gap:]) for x in (block, block[::-1])}
    edits = neighbouring_edits(7, 10**6, np.random.default_rng(0))
    found = edited(np.tile(start, (len(edits), 1)), edits)
    assert set(map(tuple, found.tolist())) == expected - {tuple(start)}


@pytest.mark.parametrize("kind", range(3))
def test_a_guided_edit_copies_from_the_donor(kind):
    rng, donor = np.random.default_rng(0), np.arange(30)[None, :]
    orders = rng.random((500, 30)).argsort(axis=1)

    def likeness(rows):
        return (rows == donor) if kind == 0 else np.isin(np.diff(rows) % 30, (1, 29))

    gains = []
    for is_guided in (False, True):
        edits = drawn_edits(orders, np.full(500, kind), np.full(500, is_guided), donor, rng)
        moved = edited(orders, edits)
        assert (np.sort(moved) == donor).all()
        gains.append((likeness(moved).sum() - likeness(orders).sum()) / 500)
    assert abs(gains[0]) < 0.15
    assert gains[1] > 0.7


def test_a_schedule_with_constraints():
    constraints = ["p[0] == 3", "sum((p == 2)*[0, 1, 2, 3, 4, 5, 6]) <= 2"]
    summary = smcrun.optimize(config(constraints=constraints)).summary
    allowed = (ALL[:, 0] == 3) & (ALL[:, :3] == 2).any(axis=1)
    assert summary["optimum"]["value"] == DELAYS[allowed].min() > DELAYS.min()
    assert order_in(summary) == ALL[allowed][DELAYS[allowed].argmin()].tolist()
    assert summary["optimum"]["found_by"] >= 3


def test_beside_reals_and_an_integer():
    """The best speed depends on the order, and the order on the number of breaks."""
    others = {
        "speed": {"bounds": [0.1, 50]},
        "k": {"type": "integer", "bounds": [0, 6]},
        "share": {"size": 2, "bounds": [0, 1]},
    }
    formula = f"{DELAY}/speed + 5*speed + 4*abs(p[0] - k) + (k - 4)**2 + sum([1, 3]*share**2)"
    summary = smcrun.optimize(
        config(formula, others=others, constraints=["sum(share) == 1"])
    ).summary
    k = np.arange(7)[:, None]
    exact = 2 * np.sqrt(5 * DELAYS) + 4 * np.abs(ALL[:, 0] - k) + (k - 4) ** 2 + 0.75
    assert summary["optimum"]["value"] == pytest.approx(exact.min(), rel=1e-9)


@pytest.mark.slow
def test_a_tour_of_points_on_a_circle():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 25)
    a = f"{angles.tolist()}"
    formula = f"sum(abs(sin(diff({a}[p])/2))) + abs(sin(({a}[p[0]] - {a}[p[-1]])/2))"
    summary = smcrun.optimize(config(formula, {"size": 25})).summary
    gaps = np.diff(np.sort(angles), append=angles.min())
    assert summary["optimum"]["value"] == pytest.approx(np.abs(np.sin(gaps / 2)).sum())
    assert "tied_optima" in [one["code"] for one in summary["warnings"]]


def test_a_budget_holds_and_the_start_counts():
    best = ALL[DELAYS.argmin()].tolist()
    summary = smcrun.optimize(config(p={"init": best}, method={"max_evaluations": 30})).summary
    assert (summary["status"], summary["evaluations"]) == ("limit", 30)
    assert order_in(summary) == best


def test_other_methods_take_it_as_random_keys():
    summary = smcrun.optimize(config(method={"kind": "tempered", "particles": 300})).summary
    assert summary["optimum"]["value"] == DELAYS.min()


@pytest.mark.slow
def test_a_posterior_over_orderings(cli):
    scores = np.array([0.0, 0.5, 1.0, 2.0])
    model = f"log_likelihood += sum(p*{scores.tolist()})\ny ~ normal(p[0], 2)"
    with open("y.csv", "w") as file:
        file.write("y\n1\n2\n")
    parameters = {"p": {"size": 4, "type": "permutation"}}
    problem = {"kind": "model", "model": model}
    summary = smcrun.sample(
        {"problem": problem, "parameters": parameters, "data": {"path": "y.csv"}, "seed": 1}
    ).summary
    orders = np.array(list(permutations(range(4))))
    weights = np.exp(orders @ scores - ((orders[:, :1] - [1, 2]) ** 2).sum(axis=1) / 8)
    for at, exact in enumerate(weights @ orders / weights.sum()):
        found = summary["posterior"][f"p[{at}]"]
        assert abs(found["mean"] - exact) < 4 * found["mc_error"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": None}, "needs a 'size'"),
        ({"bounds": [0, 3]}, "takes no 'bounds'"),
        ({"init": [0, 1, 2, 3, 4, 5, 5]}, "each of 0 to 6 once"),
        ({"init": "normal(0, 1)"}, "each of 0 to 6 once"),
        ({"fixed": 2}, "each of 0 to 6 once"),
    ],
)
def test_what_a_permutation_cannot_have(options, message):
    with pytest.raises(InputError, match=message):
        smcrun.optimize(config("sum(p)", options))
