"""Mean squared error times CPU time for a log evidence, beside `particles` and BlackJAX.

The model is a logistic regression on scikit-learn's breast cancer data: 30 standardised
predictors and an intercept, each with the prior normal(0, 5). No time includes compilation.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.datasets import load_breast_cancer

import smcrun

TRUTH = -62.79
PRIOR_SD = 5.0
CHAINS, CHAIN_LENGTH = 100, 250
HMC_PARTICLES, HMC_MOVES, LEAPFROGS = 500, 4, 10

Runs = list[tuple[float, float]]


def timed(run, runs: int) -> Runs:
    run(0)
    results = []
    for seed in range(1, runs + 1):
        started = time.process_time()
        results.append((run(seed), time.process_time() - started))
    return results


def ours(folder: Path, runs: int) -> Runs:
    load_breast_cancer(as_frame=True).frame.to_csv(folder / "cancer.csv", index=False)
    problem = {"kind": "logistic", "response": "target", "standardize": True}
    config = {
        "problem": problem | {"prior": f"normal(0, {PRIOR_SD})"},
        "data": {"path": str(folder / "cancer.csv")},
    }
    return timed(
        lambda seed: smcrun.sample(config | {"seed": seed}).summary["log_evidence"]["value"], runs
    )


def signed_design() -> np.ndarray:
    predictors, events = load_breast_cancer(return_X_y=True)
    standard = (predictors - predictors.mean(axis=0)) / predictors.std(axis=0, ddof=1)
    return np.c_[np.ones(len(events)), standard] * (2 * events[:, None] - 1)


def waste_free(folder: Path, runs: int) -> Runs:
    np.save(folder / "signed.npy", signed_design())
    script = Path(__file__).with_name("evidence_peer.py")
    settings = map(str, (folder / "signed.npy", PRIOR_SD, CHAINS, CHAIN_LENGTH, runs))
    command = [os.environ["PARTICLES_PYTHON"], str(script), *settings]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def hamiltonian(folder: Path, runs: int) -> Runs:
    """Each stage's mass matrix is the cloud's covariance, and its step follows the acceptance."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.smc import extend_params, resampling

    signed = jnp.asarray(signed_design())

    def sampler(covariance, step_size):
        tuning = {"step_size": step_size, "inverse_mass_matrix": covariance}
        return blackjax.adaptive_tempered_smc(
            lambda beta: jax.scipy.stats.norm.logpdf(beta, 0, PRIOR_SD).sum(),
            lambda beta: jax.nn.log_sigmoid(signed @ beta).sum(),
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            extend_params(tuning | {"num_integration_steps": LEAPFROGS}),
            resampling.systematic,
            target_ess=0.5,
            num_mcmc_steps=HMC_MOVES,
        )

    @jax.jit
    def stage(key, state, step_size):
        state, info = sampler(jnp.cov(state.particles.T), step_size).step(key, state)
        step_size *= jnp.exp(info.update_info.acceptance_rate.mean() - 0.8)
        return state, step_size, info.log_likelihood_increment

    def run(seed: int) -> float:
        key, first = jax.random.split(jax.random.key(seed))
        draws = PRIOR_SD * jax.random.normal(first, (HMC_PARTICLES, signed.shape[1]))
        step_size, total = jnp.float32(0.1), 0.0
        state = sampler(jnp.eye(signed.shape[1]), step_size).init(draws)
        while state.tempering_param < 1:
            key, this = jax.random.split(key)
            state, step_size, gain = stage(this, state, step_size)
            total += float(gain)
        return total

    return timed(run, runs)


SAMPLERS = {"smcrun": ours, "particles": waste_free, "blackjax": hamiltonian}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    costs = {}
    print(f"{'Sampler':10} {'Mean':>8} {'RMSE':>7} {'Seconds':>8} {'MSE x seconds':>14}")
    for name in arguments.samplers:
        with tempfile.TemporaryDirectory() as folder:
            values, seconds = np.array(SAMPLERS[name](Path(folder), arguments.runs)).T
        error = np.mean((values - TRUTH) ** 2)
        costs[name] = error * seconds.mean()
        figures = f"{values.mean():8.3f} {error**0.5:7.3f} {seconds.mean():8.2f}"
        print(f"{name:10} {figures} {costs[name]:14.2g}", flush=True)
    if "smcrun" in costs and len(costs) > 1:
        own = costs.pop("smcrun")
        print(f"The better peer costs {min(costs.values()) / own:.0f} times as much (goal: 20).")


if __name__ == "__main__":
    main()
