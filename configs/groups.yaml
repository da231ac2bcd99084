# Run with: smcrun sample configs/groups.yaml
problem:
  kind: model
  model: |
    mu ~ normal(0, 10)
    tau ~ half_normal(2)
    sigma ~ half_normal(2)
    b ~ normal(0, 5)
    level[farm] ~ normal(mu, tau)
    harvest ~ normal(level[farm] + b*nitrogen, sigma)
    share_between = tau**2 / (tau**2 + sigma**2)
data: {path: data/farms.csv}   # simulated, from mu = 5, tau = 0.8, sigma = 0.6 and b = 1.2
seed: 1
