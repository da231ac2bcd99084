"""The leverage model in `particles`, as a peer. Reads a task as JSON and writes the timing."""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions as dists
from particles import smc_samplers, state_space_models

task = json.load(sys.stdin)
RETURNS = np.array(task["returns"])


class Leverage(state_space_models.StateSpaceModel):
    def PX0(self):
        return dists.Normal(self.alpha / (1 - self.phi), self.sigma_v / np.sqrt(1 - self.phi**2))

    def PX(self, t, xp):
        shock = self.rho * RETURNS[t - 1] * np.exp(-xp / 2)
        mean = self.alpha + self.phi * xp + self.sigma_v * shock
        return dists.Normal(mean, self.sigma_v * np.sqrt(1 - self.rho**2))

    def PY(self, t, xp, x):
        return dists.Normal(scale=np.exp(x / 2))


def one_filter(count):
    model = state_space_models.Bootstrap(ssm=Leverage(**task["theta"]), data=RETURNS)
    run = particles.SMC(fk=model, N=count, collect="off")
    run.run()
    return run.logLt


def smc2():
    prior = {
        "alpha": dists.Normal(0, 1),
        "phi": dists.TruncNormal(0.9, 0.1**0.5, -1, 1),
        "sigma_v": dists.TruncNormal(0.5, 0.5**0.5, 0, 100),
        "rho": dists.TruncNormal(0, 0.2**0.5, -1, 1),
    }
    model = smc_samplers.SMC2(
        ssm_cls=Leverage,
        prior=dists.StructDist(prior),
        data=RETURNS,
        init_Nx=task["state_particles"],
        wastefree=False,
        len_chain=task["moves"] + 1,
    )
    run = particles.SMC(fk=model, N=task["particles"])
    run.run()
    return run.logLt


np.random.seed(1)  # noqa: NPY002 (the package draws from NumPy's global generator)
one_filter(10)  # It compiles its resampler on first use.
started = time.process_time()
with np.errstate(all="ignore"):
    value = smc2() if "moves" in task else one_filter(task["state_particles"])
json.dump({"seconds": time.process_time() - started, "value": value}, sys.stdout)
