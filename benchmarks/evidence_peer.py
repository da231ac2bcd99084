"""Waste-free tempering from `particles`. `benchmarks.evidence` starts it in its own Python.

Usage: evidence_peer.py FILE PRIOR_SD CHAINS CHAIN_LENGTH RUNS. The file holds the design matrix
with the rows of non-events negated. It prints each run's log evidence and CPU seconds as JSON.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, smc_samplers


class Logistic(smc_samplers.StaticModel):
    def loglik(self, theta, t=None):
        margins = theta["beta"] @ self.data.T
        return (np.minimum(margins, 0) - np.log1p(np.exp(-np.abs(margins)))).sum(axis=1)


def main():
    path, prior_sd, chains, length, runs = sys.argv[1:]
    signed = np.load(path)
    normal = distributions.MvNormal(scale=float(prior_sd), cov=np.eye(signed.shape[1]))
    model = Logistic(data=signed, prior=distributions.StructDist({"beta": normal}))

    def run(seed, length):
        np.random.seed(seed)  # noqa: NPY002 - the package draws from NumPy's global state
        started = time.process_time()
        method = smc_samplers.AdaptiveTempering(model, wastefree=True, len_chain=length)
        smc = particles.SMC(fk=method, N=int(chains))
        smc.run()
        return smc.logLt, time.process_time() - started

    run(0, 10)  # Compiles the resampling.
    print(json.dumps([run(seed, int(length)) for seed in range(1, int(runs) + 1)]))


if __name__ == "__main__":
    main()
