# Run with: smcrun optimize configs/papers/harmonic_optimum.yaml
# Del Moral and Doucet (2002), Table 1: one run of the annealed sampler.
problem: {kind: python, file: ../../problems/harmonic.py, maximize: log_posterior, vectorized: true}
parameters:
  omega: {size: 6, bounds: [0, 3.141592653589793]}
constraints: ["min(diff(omega)) > 0"]
data: {path: ../data/harmonic.csv}
method: {kind: sampler, particles: 1000, forward: walk, backward: same, step: 0.1, update: in_turn, power: "n", iterations: 50}
seed: 1
