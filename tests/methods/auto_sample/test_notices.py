import pytest

import smcrun
from smcrun.methods.auto_sample import sampling
from smcrun.methods.auto_sample.rounds import Measurement
from smcrun.smc.cloud import Stage


@pytest.mark.parametrize("method", ["tempered", "sabl", "sampler", "mcmc"])
def test_every_method_says_where_the_likelihood_was_undefined(method):
    config = {
        "problem": {"kind": "expression", "maximize": "log(x)"},
        "parameters": {"x": {"bounds": [-1, 1]}},
        "method": {"kind": method},
        "seed": 1,
    }
    codes = [one["code"] for one in smcrun.sample(config).summary["warnings"]]
    assert codes.count("undefined_values") == 1


def codes_of(objective, parameters, **method):
    config = {
        "problem": {"kind": "expression", "maximize": objective},
        "parameters": parameters,
        "method": method,
        "seed": 1,
    }
    return [one["code"] for one in smcrun.sample(config).summary["warnings"]]


def test_groups_too_small_for_their_evidence_say_so():
    parameters = {"x": {"size": 12, "prior": "normal(0, 10)"}}
    few = {"kind": "tempered", "particles": 20, "acceptance": 0.2}
    assert "evidence_unreliable" in codes_of("-50*sum(x**2)", parameters, **few)


def groups(log_evidence, correlation=0.1):
    history = ({"correlation": correlation},)
    return [
        Stage(None, {}, log_evidence=log_evidence + 0.01 * k, history=history) for k in range(4)
    ]


@pytest.mark.parametrize(
    ("found", "codes"),
    [
        (Measurement(groups(0), 0.03, explorations=groups(0), first=groups(0)), []),
        (Measurement(groups(0), 0.01, explorations=groups(2)), ["missed_mass"]),
        (Measurement(groups(0), 0.01, explorations=groups(0), first=groups(-1)), ["missed_mass"]),
        (Measurement(groups(0, correlation=0.9), 0.03, explorations=groups(0)), ["slow_mixing"]),
    ],
    ids=["sound", "the exploratory runs met more", "each refit met more", "little movement"],
)
def test_faults_that_all_the_groups_share_are_named(found, codes):
    assert [notice.code for notice in sampling._doubts(found)] == codes
