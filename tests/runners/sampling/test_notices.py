import pytest

import smcrun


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
