"""A whole script that tempers to the bimodal target with `particles`, for timing as a process."""

import numpy as np
import particles
from particles import distributions, smc_samplers

PEAKS = (([-1, -2], [[4, 0.6], [0.6, 1]]), ([2.5, 2], [[2.25, -0.45], [-0.45, 2.25]]))


class Bimodal(smc_samplers.TemperingBridge):
    def logtarget(self, theta):
        points = np.column_stack([theta["x1"], theta["x2"]])
        logs = [
            -0.5 * ((points - mean) @ np.linalg.inv(shape) * (points - mean)).sum(axis=1)
            - np.log(np.linalg.det(shape))
            for mean, shape in PEAKS
        ]
        return np.logaddexp(*logs)


start = distributions.StructDist({name: distributions.Normal(scale=5) for name in ("x1", "x2")})
model = smc_samplers.AdaptiveTempering(Bimodal(base_dist=start), wastefree=False, len_chain=6)
run = particles.SMC(fk=model, N=1000)
run.run()
print(run.X.theta[run.X.lpost.argmax()])
