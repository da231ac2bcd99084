"""Limits and Ctrl-C in phases that evaluate no objective. The clock moves only with work."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

import smcrun
from smcrun.execution import job as jobs
from smcrun.execution.job import Job
from smcrun.filters import smoothing
from smcrun.filters.particle import ParticleFilter
from smcrun.parameters.initial import InitialSampler
from smcrun.parameters.options import ParameterOptions
from smcrun.parameters.space import Space
from smcrun.problems.expression import FormulaObjective
from smcrun.problems.subsets.swaps import Neighbours
from smcrun.smc.seeds import Seed
from smcrun.smc.targets.feasibility import feasible_draws

SLIVER = {
    "problem": {"kind": "expression", "minimize": "sum(x)"},
    "parameters": {"x": {"size": 12, "bounds": [0, 1]}},
    "constraints": ["sum((x - 0.5)**2) < 1e-6"],
}
ON_A_CURVE = {
    "problem": {"kind": "expression", "minimize": "a + b"},
    "parameters": {"a": {"bounds": [0, 9]}, "b": {"bounds": [0, 9]}},
    "constraints": ["a*b == 1", "abs(a - 3) < 1e-9"],
}
NO_ANSWER = "before it had evaluated any point, so there is no answer"


@pytest.fixture
def clock(monkeypatch):
    """`clock.charge(cls, name)` makes each call of that method take a second."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(
        jobs, "time", SimpleNamespace(time=lambda: clock.now, monotonic=time.monotonic)
    )

    def charge(owner, name, seconds=1.0):
        original = getattr(owner, name)

        def slow(*arguments, **options):
            clock.now += seconds
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, slow)

    clock.charge = charge
    return clock


def limited(config, seconds, **method):
    return config | {"method": {"max_seconds": seconds, **method}, "seed": 1}


def messages(summary):
    return " ".join(one["message"] for one in summary["warnings"])


@pytest.mark.parametrize(
    ("command", "kind"),
    [("optimize", kind) for kind in ("auto", "tempered", "cloning", "sabl", "mcmc", "annealing")]
    + [("sample", kind) for kind in ("auto", "tempered", "sabl", "sampler", "mcmc")],
)
def test_the_search_for_a_feasible_point_stops_at_max_seconds(clock, command, kind):
    clock.charge(Space, "feasible")
    summary = getattr(smcrun, command)(limited(SLIVER, 30, kind=kind)).summary
    assert (summary["status"], summary["stopped_by"]) == ("limit", {"max_seconds": 30})
    assert 30 < clock.now < 35
    assert NO_ANSWER in messages(summary)


def test_so_does_the_approach_to_a_curved_equation(clock):
    clock.charge(Space, "feasible")
    assert NO_ANSWER in messages(smcrun.optimize(limited(ON_A_CURVE, 25)).summary)
    assert 25 < clock.now < 30


def test_max_evaluations_bounds_it_too(clock, monkeypatch):
    monkeypatch.setattr("smcrun.support.clock._FREE_STEPS", 10)
    clock.charge(Space, "feasible")
    summary = smcrun.optimize(SLIVER | {"method": {"max_evaluations": 25}, "seed": 1}).summary
    assert summary["stopped_by"] == {"max_evaluations": 25}
    assert NO_ANSWER in messages(summary)
    # Twenty rounds of rejection, and two steps for each evaluation.
    assert clock.now < 20 + 2 * 25 + 5


def test_holdings_with_switches_stop_at_max_seconds(clock, cli, shared_data):
    clock.charge(Space, "feasible", 0.1)
    config = shared_data.parent / "cases/holdings/switches.yaml"
    reply = cli("optimize", config, "--set", "method.max_seconds=3", "--workers", 1)
    assert (reply.code, "method.max_seconds" in reply.out) == (3, True)
    assert clock.now < 3.5


@pytest.mark.parametrize(("command", "runs"), [(["check"], 1), (["replicate", "--runs", 2], 2)])
def test_other_commands_keep_to_it(clock, cli, tmp_path, command, runs):
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(limited(SLIVER, 20)))
    clock.charge(Space, "feasible")
    reply = cli(*command, "c.yaml", *(["--workers", 1] if runs > 1 else []))
    assert "reached method.max_seconds" in reply.out
    assert clock.now < runs * 25


def test_a_run_that_was_stopped_with_no_point_resumes_to_the_same_answer(clock, cli, tmp_path):
    config = SLIVER | {"parameters": {"x": {"size": 2, "bounds": [0, 1]}}}
    (tmp_path / "c.yaml").write_text(
        yaml.safe_dump(limited(config, 3, kind="tempered", particles=20))
    )
    clock.charge(Space, "feasible")
    assert cli("optimize", "c.yaml", "--out", "r", "--json").json["evaluations"] == 0
    unlimited = ["--set", "method.max_seconds=null", "--json"]
    assert (
        cli("resume", "r", *unlimited).json["optimum"]
        == cli("optimize", "c.yaml", *unlimited).json["optimum"]
    )


def test_an_interrupt_reaches_a_search_for_a_feasible_point_that_gets_no_signal():
    space = Space({"x": ParameterOptions(size=12, bounds=[0, 1])}, SLIVER["constraints"])

    def task(part, index):
        part.session.is_interrupted = True
        feasible_draws(space, InitialSampler(space), 2, part.seed.rng())
        pytest.fail("the search ran to its end")

    with pytest.raises(KeyboardInterrupt):
        Job(Seed(1)).each("part", task, 1)


def test_overtime_is_granted_once(clock):
    job = Job(Seed(1))
    job.limit(None, 100)
    clock.now = 103
    job.allow_overtime()
    job.allow_overtime()
    assert job.deadline == 113


def test_what_follows_the_searches_of_auto_is_limited_too(clock):
    config = {
        "problem": {"kind": "expression", "minimize": "(x - 1)**2"},
        "parameters": {"x": {"bounds": [-5, 5]}},
    }
    clock.charge(FormulaObjective, "heights")
    assert smcrun.optimize(limited(config, 1e9)).summary["status"] == "converged"
    enough, clock.now = clock.now, 0.0
    summary = smcrun.optimize(
        limited(config, enough, duplicate={"fold": 2, "rounds": 10}), None
    ).summary
    assert summary["status"] == "limit"
    assert summary["optimum"]["parameters"]["x"] == pytest.approx(1)
    assert clock.now <= 1.1 * enough + 2


def test_forward_selection_and_cross_validation_keep_to_it(clock, tmp_path):
    rows = np.random.default_rng(0).normal(size=(80, 31))
    header = ",".join(["y", *(f"x{index}" for index in range(30))])
    np.savetxt(tmp_path / "d.csv", rows, delimiter=",", header=header, comments="")
    config = {
        "problem": {"kind": "zero-norm", "response": "y"},
        "data": {"path": tmp_path / "d.csv"},
    }
    clock.charge(Neighbours, "additions")
    summary = smcrun.optimize(limited(config, 10)).summary
    assert summary["status"] == "limit"
    assert clock.now < 14
    assert "there is no answer" in messages(summary)


def test_smoothing_stops_and_leaves_the_estimate(clock, monkeypatch, tmp_path):
    (tmp_path / "d.csv").write_text("y\n1\n3\n2\n5\n4\n")
    config = {
        "problem": {"kind": "local-level", "response": "y", "filter": "particle"},
        "parameters": {"sigma_obs": {"fixed": 1}, "sigma_level": {"fixed": 1}},
        "data": {"path": tmp_path / "d.csv"},
    }
    monkeypatch.setattr(smoothing, "_BATCH_STEPS", 1)
    clock.charge(ParticleFilter, "paths")
    summary = smcrun.optimize(limited(config, 5)).summary
    assert (summary["status"], "optimum" in summary, "states" in summary) == ("limit", True, False)
    assert "before it had estimated the states" in messages(summary)
    assert clock.now < 8


def test_a_time_limit_on_a_slow_objective_is_planned_for(clock):
    config = {
        "problem": {"kind": "expression", "minimize": "sum((x - 1)**2 + 5 - 5*cos(6*(x - 1)))"},
        "parameters": {"x": {"size": 3, "bounds": [-5, 5]}},
    }
    clock.charge(FormulaObjective, "heights")
    summary = smcrun.optimize(limited(config, 200)).summary
    assert summary["optimum"]["value"] < 1e-6
    assert clock.now <= 1.1 * 200 + 2
