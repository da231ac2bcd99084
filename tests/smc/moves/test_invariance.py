"""One harness for every move and proposal: started from its exact target, a cloud stays on it.

cases.py has the moves, and says how to add one.
"""

import ast
import importlib
from copy import deepcopy
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import smcrun
from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.proposals.base import Proposal
from tests.smc.moves.cases import CASES, Case
from tests.smc.moves.targets import Skewed

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# In standard errors. One of thirty normal scores exceeds this about once in 5,000 seeds.
LIMIT = 4.5
NOT_FOR_THIS_HARNESS = {
    # These only search, under `optimize`. They have no Hastings correction and claim no target.
    "Reordering",
    "SubsetMove",
    # Its target holds a path. test_gibbs.py and test_nile.py compare it with exact laws.
    "ParticleGibbs",
}


@cache
def built(target):
    return target()


def run(case, particles=None, power=1.0, seed=1):
    """The stage before and after the move, which is told that its powers are `power` times the
    true ones."""
    target, rng = built(case.target), np.random.default_rng(seed)
    cloud = target(target.draw(rng, particles or case.particles), None, rng)
    before = Stage(cloud, {name: power * one for name, one in target.powers.items()})
    copy = deepcopy(before)
    after = case.move(target, before, rng)
    # A checkpoint may still hold the stage that a move was given.
    assert not before.tuning and np.array_equal(before.cloud.points, copy.cloud.points)
    assert after.powers == copy.powers
    return before, after


def largest_error(case, stage):
    """Of the weighted mean scores and of the evidence, in standard errors."""
    cloud = stage.cloud[stage.cloud.weights > 0]
    weights, scores = cloud.weights, built(case.target).scores(cloud.points)
    variances = np.maximum(weights**2 @ scores**2, weights @ weights)
    evidence_variance = weights @ weights - 1 / len(stage.cloud) + 1e-12
    errors = np.r_[weights @ scores, stage.log_evidence]
    return (np.abs(errors) / np.sqrt(np.r_[variances, evidence_variance])).max()


@cache
def moves_and_proposals():
    """Each class of the package that defines `propose`, or `apply` for a stage, with that name."""
    found, package = [], Path(smcrun.__file__).parent
    for path in sorted(package.rglob("*.py")):
        text = path.read_text(encoding="utf-8")
        if "def propose(" not in text and "def apply(" not in text:
            continue
        module = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        found += [
            (getattr(importlib.import_module(module), owner.name), method.name)
            for owner in ast.walk(ast.parse(text))
            if isinstance(owner, ast.ClassDef)
            for method in owner.body
            if isinstance(method, ast.FunctionDef)
            and (method.name == "propose" or (method.name == "apply" and _takes_stage(method)))
        ]
    # Protocols have no code, and what has `is_due` is a selection.
    return [
        (owner, name)
        for owner, name in found
        if not getattr(owner, "_is_protocol", False) and not hasattr(owner, "is_due")
    ]


def _takes_stage(method):
    return any(
        one.annotation and "Stage" in ast.unparse(one.annotation) for one in method.args.args
    )


def unused_by(cases, monkeypatch):
    unused = {owner.__name__ for owner, _ in moves_and_proposals()}

    def watched(owner, method):
        return lambda *arguments: unused.discard(owner.__name__) or method(*arguments)

    for owner, name in moves_and_proposals():
        monkeypatch.setattr(owner, name, watched(owner, getattr(owner, name)))
    for case in cases:
        run(case, particles=200)
    return unused


def test_no_move_or_proposal_is_left_out(monkeypatch):
    unused = unused_by(CASES.values(), monkeypatch)
    assert unused == NOT_FOR_THIS_HARNESS, "each other one needs a case in cases.py"


def test_one_that_is_left_out_is_named(monkeypatch):
    unused = unused_by([CASES["axis_walk"]], monkeypatch)
    assert {"Gibbs", "FrequencyProposal", "Chains", "PortfolioProposal"} <= unused
    assert not {"Metropolis", "AxisWalk", Proposal.__name__} & unused


@pytest.mark.parametrize("name", CASES)
def test_the_cloud_stays_on_its_target(name):
    case = CASES[name]
    before, after = run(case)
    assert (after.cloud.points != before.cloud.points).any(axis=1).mean() > 0.8
    fresh = built(case.target)(after.cloud.points, after, np.random.default_rng(2))
    assert np.allclose(after.cloud.log_density(after.powers), fresh.log_density(after.powers))
    assert largest_error(case, after) < LIMIT


@pytest.mark.parametrize("name", CASES)
def test_a_move_toward_another_target_fails(name):
    assert largest_error(CASES[name], run(CASES[name], power=1.5)[1]) > LIMIT


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.has_correction])
def test_a_proposal_without_its_correction_fails(name, monkeypatch):
    def uncorrected(propose):
        return lambda *arguments: (propose(*arguments)[0], 0.0)

    for owner, method in moves_and_proposals():
        if method == "propose":
            monkeypatch.setattr(owner, method, uncorrected(owner.propose))
    assert largest_error(CASES[name], run(CASES[name])[1]) > LIMIT


def test_a_weighted_move_without_its_weights_fails():
    case = CASES["sampler_same_backward_kernel"]
    _, after = run(case)
    unweighted = replace(after, cloud=after.cloud.unweighted(), log_evidence=0.0)
    assert largest_error(case, unweighted) > LIMIT


def test_a_move_that_keeps_every_margin_but_not_their_dependence_fails():
    def shuffled(target, stage, rng):
        gammas = np.sort(target._gammas(stage.cloud.points), axis=0)
        return replace(stage, cloud=Cloud.of(gammas.cumsum(axis=1) * target.units, {}))

    case = Case(Skewed, shuffled)
    assert largest_error(case, run(case)[1]) > LIMIT
