"""IBIS from `particles` on a logistic model. `benchmarks.expanding` starts it in its own Python.

Usage: ibis_peer.py FILE BATCH PRIOR_SD KIND PARTICLES CHAIN_LENGTH SEED. The response is the last
column. KIND is `waste-free`, the package's default, or `independent`, the proposal of Chopin
(2002). It prints the CPU seconds and the posterior means and sds as JSON.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, smc_samplers

BLOCK = 32


def log_likelihood(theta, signed):
    margins = np.ascontiguousarray(theta["beta"]) @ signed.T
    return (np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins)))).sum(axis=1)


class BatchedLogistic(smc_samplers.StaticModel):
    """`data` has an axis for batches, one for their rows and one for the columns."""

    def logpyt(self, theta, t):
        return log_likelihood(theta, self.data[t])

    def loglik(self, theta, t=None):
        """By blocks of rows, which is much quicker than the package's loop over small batches."""
        rows = self.data[: t + 1].reshape(-1, self.data.shape[2])
        blocks = (rows[start : start + BLOCK] for start in range(0, len(rows), BLOCK))
        return sum((log_likelihood(theta, block) for block in blocks), np.zeros(len(theta)))


def main():
    path, batch, prior_sd, kind, count, length, seed = sys.argv[1:]
    np.random.seed(int(seed))  # noqa: NPY002 - the package draws from NumPy's global state
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    predictors = table[:, :-1]
    predictors = (predictors - predictors.mean(axis=0)) / predictors.std(axis=0, ddof=1)
    signed = np.column_stack([np.ones(len(table)), predictors]) * (2 * table[:, -1:] - 1)
    normal = distributions.MvNormal(scale=float(prior_sd), cov=np.eye(signed.shape[1]))
    model = BatchedLogistic(
        data=signed.reshape(-1, int(batch), signed.shape[1]),
        prior=distributions.StructDist({"beta": normal}),
    )
    started = time.process_time()
    count, length = int(count), int(length)
    if kind == "waste-free":
        run = particles.SMC(fk=smc_samplers.IBIS(model, len_chain=length), N=count // length)
    else:
        move = smc_samplers.AdaptiveMCMCSequence(smc_samplers.ArrayIndependentMetropolis(), length)
        run = particles.SMC(fk=smc_samplers.IBIS(model, wastefree=False, move=move), N=count)
    run.run()
    draws = run.X.theta["beta"]
    mean = run.W @ draws
    sd = np.sqrt(run.W @ (draws - mean) ** 2)
    seconds = time.process_time() - started
    print(json.dumps({"seconds": seconds, "mean": mean.tolist(), "sd": sd.tolist()}))


if __name__ == "__main__":
    main()
