# Run with: smcrun sample configs/papers/harmonic_mcmc.yaml
# Del Moral and Doucet (2002), section 4.2: 12,000 iterations of MCMC. Each chain is one of their runs.
problem: {kind: python, file: ../../problems/harmonic.py, log_likelihood: log_posterior, vectorized: true}
parameters:
  omega: {size: 6, bounds: [0, 3.141592653589793]}
constraints: ["min(diff(omega)) > 0"]
data: {path: ../data/harmonic.csv}
method: {kind: mcmc, chains: 50, warmup: 6000, draws: 6000, step: 0.1, update: in_turn}
seed: 1
