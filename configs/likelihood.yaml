# Run with: smcrun optimize configs/likelihood.yaml
problem:
  kind: likelihood
  model: "visits ~ poisson(exp(a + b*age + c*smoker))"
parameters:
  a: {prior: "normal(0, 5)"}
  b: {prior: "normal(0, 0.1)"}
  c: {prior: "normal(0, 2)"}
data: {path: data/visits.csv}
seed: 1
