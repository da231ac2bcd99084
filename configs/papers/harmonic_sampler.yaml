# Run with: smcrun sample configs/papers/harmonic_sampler.yaml
# Del Moral and Doucet (2002), section 4.2: the homogeneous sampler. Each group is one of their runs.
problem: {kind: python, file: ../../problems/harmonic.py, log_likelihood: log_posterior, vectorized: true}
parameters:
  omega: {size: 6, bounds: [0, 3.141592653589793]}
constraints: ["min(diff(omega)) > 0"]
data: {path: ../data/harmonic.csv}
method: {kind: sampler, groups: 50, particles: 1000, forward: walk, backward: same, step: 0.1, update: in_turn, power: "1", iterations: 100}
seed: 1
