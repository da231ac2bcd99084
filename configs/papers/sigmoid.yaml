# Run with: smcrun optimize configs/papers/sigmoid.yaml --data sigmoid.csv
# First make the data: python problems/sigmoid.py sigmoid.csv
# Akyildiz, Crisan and Míguez, section 5.2. The start is deep in a flat region.
problem: {kind: python, file: ../../problems/sigmoid.py, minimize: cost, vectorized: true}
parameters:
  intercept: {init: "normal(-190, 1e-4)"}
  slope: {init: "normal(0, 1e-4)"}
method: {kind: psmco, algorithm: published, samplers: 25, particles: 40, batch: 100, jitter: 31.62, bandwidth: 1, resampling: multinomial}
seed: 1
