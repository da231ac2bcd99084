# Run with: smcrun sample model.yaml
problem:
  kind: model
  model: |
    # A name before ~ that is no column is a parameter, and this is its prior.
    mu ~ normal(0, 10)
    tau ~ half_normal(2)
    sigma ~ half_normal(2)
    b ~ normal(0, 5)
    # One parameter for each label in the column `farm`.
    level[farm] ~ normal(mu, tau)
    # A column before ~ is an observation.
    harvest ~ normal(level[farm] + b*nitrogen, sigma)
    # A definition that does not vary by row is reported.
    share_between = tau**2 / (tau**2 + sigma**2)
data: farms.csv   # simulated, from mu = 5, tau = 0.8, sigma = 0.6 and b = 1.2
seed: 1
