# Run with: smcrun optimize configs/censored.yaml
# Lifetimes of pumps, some of which were still running when the test ended.
problem:
  kind: model
  model: |
    scale = exp(a + b_load*load + b_new*(seal == "new"))
    hours ~ censored(weibull(shape, scale), right=(failed == 0))
    hazard_ratio = exp(-b_new*shape)
parameters:
  a: [0, 15]
  b_load: [-1, 1]
  b_new: [-5, 5]
  shape: [0.1, 10]
data: {path: data/pumps.csv}   # simulated, from a = 8, b_load = -0.04, b_new = 0.5 and shape = 1.8
seed: 1
