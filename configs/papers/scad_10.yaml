# Run with: smcrun optimize configs/papers/scad_10.yaml
# Akyildiz, Crisan and Míguez, Figure 5.3. Their single sampler has samplers: 1, particles: 100.
problem: {kind: python, file: ../../problems/scad.py, minimize: cost, vectorized: true}
parameters:
  theta: {size: 10, bounds: [-5, 5]}
data: {path: ../data/scad.csv}
method: {kind: psmco, algorithm: published, samplers: 5, particles: 20, batch: 1, jitter: 0.1, bandwidth: 1, resampling: multinomial}
seed: 1
