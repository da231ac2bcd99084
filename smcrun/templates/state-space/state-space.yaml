# Run with: smcrun sample state-space.yaml
problem:
  kind: state-space
  file: counts.py       # a config of this kind runs the code in this file
  model: Cases
parameters:             # the model's functions receive these by name
  intercept: {prior: "normal(0, 5)"}
  slope: {prior: "normal(0, 0.5)"}
  phi: {bounds: [-1, 1]}
  sigma: {prior: "normal(0, 1)", bounds: [0, .inf]}
data: {path: cases.csv}  # simulated; the last rows have no cases, and are forecast
seed: 1
