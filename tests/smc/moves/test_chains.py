import numpy as np

from smcrun.smc.cloud import Cloud, Stage
from smcrun.smc.loop import run_to_end
from smcrun.smc.moves.chains import Chains
from smcrun.smc.seeds import Seed


def test_chains_tune_themselves_to_a_skewed_and_badly_scaled_target():
    scale = np.array([0.05, 20.0])

    def target(points, stage, rng):
        x = points / scale
        with np.errstate(all="ignore"):
            return Cloud.of(points, {"value": np.where(x > 0, np.log(x) - x, -np.inf).sum(axis=1)})

    chains = Chains(target, warmup=1000, draws=1500)
    first = Stage(target(np.tile(scale, (30, 1)), None, None), {"value": 1.0})
    stage = run_to_end(chains.start(first, np.eye(2)), chains.algorithm, Seed(1))
    kept = chains.kept(stage)
    assert [len(one) for one in kept] == [1500] * 30
    assert 0.1 < stage.report["acceptance"] < 0.4
    for power, exact in ((1, 2), (2, 6)):
        moments = np.array([((one.points / scale) ** power).mean(axis=0) for one in kept])
        error = moments.std(axis=0, ddof=1) / np.sqrt(len(kept))
        assert (np.abs(moments.mean(axis=0) - exact) < 4 * error).all()
        assert (error < 0.05 * exact).all()
