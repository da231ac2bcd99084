import pytest

import smcrun
from benchmarks.problems import CONSTRAINED, Nist


# One of each kind of difficulty; benchmarks/known_optima.py runs all 27.
@pytest.mark.parametrize("name", ["Misra1a", "Chwirut2", "Lanczos3", "Gauss2", "Bennett5"])
def test_nist_from_a_box_alone(shared_data, tmp_path, name):
    nist = Nist.read(shared_data / "nist" / f"{name}.dat")
    assert nist.misses(smcrun.optimize(nist.config_in(tmp_path, seed=1)).summary) == []


@pytest.mark.parametrize("name", CONSTRAINED)
@pytest.mark.slow
def test_constrained_classics(name):
    config, minimum = CONSTRAINED[name]
    summary = smcrun.optimize(
        config | {"method": {"max_evaluations": 15_000 if name == "G07" else 30_000}, "seed": 1}
    ).summary
    assert summary["optimum"]["value"] == pytest.approx(minimum, rel=1e-6)
