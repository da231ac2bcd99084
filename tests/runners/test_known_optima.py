import pytest

import smcrun
from benchmarks.problems import CONSTRAINED, Nist

LOWER_DIFFICULTY = "Misra1a Chwirut2 Chwirut1 Lanczos3 Gauss1 Gauss2 DanWood Misra1b"


@pytest.mark.parametrize("name", [*LOWER_DIFFICULTY.split(), "MGH10", "BoxBOD"])
def test_nist_from_a_box_alone(shared_data, tmp_path, name):
    nist = Nist.read(shared_data / "nist" / f"{name}.dat")
    assert nist.misses(smcrun.optimize(nist.config_in(tmp_path, seed=1)).summary) == []


@pytest.mark.parametrize("name", CONSTRAINED)
def test_constrained_classics(name):
    config, minimum = CONSTRAINED[name]
    summary = smcrun.optimize(config | {"method": {"max_evaluations": 30_000}, "seed": 1}).summary
    assert summary["optimum"]["value"] == pytest.approx(minimum, rel=1e-6)
