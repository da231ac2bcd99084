# Run with: smcrun optimize likelihood.yaml
problem:
  kind: likelihood
  model: "visits ~ poisson(exp(a + b*age + c*smoker))"   # names are columns or parameters
parameters:                  # `sample` uses the priors; `optimize` only starts from them
  a: {prior: "normal(0, 5)"}
  b: {prior: "normal(0, 0.1)"}
  c: {prior: "normal(0, 2)"}
data: {path: visits.csv}     # simulated, from a = -0.5, b = 0.025 and c = 0.4
seed: 1
