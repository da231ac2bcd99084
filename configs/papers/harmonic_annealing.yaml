# Run with: smcrun optimize configs/papers/harmonic_annealing.yaml
# Del Moral and Doucet (2002), Table 1: simulated annealing. Each chain is one of their runs.
problem: {kind: python, file: ../../problems/harmonic.py, maximize: log_posterior, vectorized: true}
parameters:
  omega: {size: 6, bounds: [0, 3.141592653589793]}
constraints: ["min(diff(omega)) > 0"]
data: {path: ../data/harmonic.csv}
method: {kind: annealing, chains: 50, step: 0.1, update: in_turn, power: "n / 1200", iterations: 60000}
seed: 1
