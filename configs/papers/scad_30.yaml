# Run with: smcrun optimize configs/papers/scad_30.yaml --data scad_30.csv
# First make the data: python problems/scad.py scad_30.csv 10000 30
# Akyildiz, Crisan and Míguez, Figure 5.4.
problem: {kind: python, file: ../../problems/scad.py, minimize: cost, vectorized: true}
parameters:
  theta: {size: 30, bounds: [-5, 5]}
method: {kind: psmco, algorithm: published, samplers: 25, particles: 40, batch: 1, jitter: 0.03162, bandwidth: 1, resampling: multinomial}
seed: 1
