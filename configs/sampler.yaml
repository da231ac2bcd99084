# Run with: smcrun sample configs/sampler.yaml
problem: {kind: expression, maximize: "-sum(x**2) / 2"} # the log evidence is -1.5 log 2 = -1.0397
parameters:
  x: {size: 3, prior: "normal(0, 1)"}
method:
  kind: sampler
  file: ../problems/kernels.py
  forward: Autoregression
  backward: Reversal      # or optimal, or same
  power: "n / 5"
  iterations: 5
seed: 1
