# Run with: smcrun optimize configs/python.yaml
problem:
  kind: python
  file: ../problems/tank.py # a config of this kind runs the code in this file
  minimize: cost        # or maximize: or log_likelihood:
  vectorized: false     # true: each argument has a row for each point, which is much faster
parameters:             # the function receives these by name
  radius: {bounds: [0.1, 5]}
  height: {bounds: [0.1, 10]}
  material: {choices: [steel, aluminium]}
constraints: ["pi * radius**2 * height >= 20"]
seed: 1
