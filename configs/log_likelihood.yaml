# Run with: smcrun optimize configs/log_likelihood.yaml
# The Nile's yearly volume as an autoregression, whose rows are not independent.
problem:
  kind: python
  file: ../problems/autoregression.py
  log_likelihood: log_likelihood
  vectorized: true
parameters:
  mean: {bounds: [0, 2000]}
  phi: {bounds: [-1, 1]}
  sigma: {bounds: [1, 1000], scale: log}
data: {path: data/nile.csv}
seed: 1
