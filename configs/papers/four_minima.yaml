# Run with: smcrun optimize configs/papers/four_minima.yaml
# Akyildiz, Crisan and Míguez, section 5.1. samplers.csv shows which minimum each sampler found.
problem: {kind: python, file: ../../problems/four_minima.py, minimize: cost, vectorized: true}
parameters:
  theta: {size: 2, bounds: [-50, 50]}
data: {path: ../data/four_minima.csv}
method: {kind: psmco, algorithm: published, samplers: 100, particles: 50, batch: 1, jitter: 0.7071, bandwidth: 1, resampling: multinomial}
seed: 1
