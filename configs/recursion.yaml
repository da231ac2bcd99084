# Run with: smcrun sample configs/recursion.yaml
# Daily orders, raised by advertising whose effect fades from day to day.
problem:
  kind: model
  model: |
    a ~ normal(0, 5)
    b ~ normal(0, 1)
    kept ~ uniform(0, 1)
    size ~ lognormal(2, 1.5)
    stock[0] = spend[0]
    stock[t] = spend[t] + kept*stock[t-1]
    orders ~ negative_binomial(exp(a + b*stock), size)
    half_life = log(0.5) / log(kept)
data: {path: data/adverts.csv}   # simulated, from a = 2, b = 0.3, kept = 0.7 and size = 12
seed: 1
