# Run with: smcrun sample configs/local_level.yaml
problem:
  kind: local-level
  response: volume              # a column, or an expression such as log(volume)
  initial: "normal(1000, 500)"  # the first level; by default, vague
parameters:                     # by default, half-normal priors on the scale of the data
  sigma_obs: {prior: "normal(0, 300)"}
  sigma_level: {prior: "normal(0, 100)"}
data: {path: data/nile.csv}          # the Nile's yearly volume, from Cobb (1978)
seed: 1
