# Run with: smcrun sample configs/hidden_markov.yaml
# Weekly counts of tremors, from a fault that is either quiet or active.
problem:
  kind: model
  model: |
    quiet ~ gamma(2, 0.5)
    active ~ gamma(2, 0.2)
    wakes ~ beta(1, 3)
    settles ~ beta(1, 3)
    tremors ~ hidden_markov([[1 - wakes, wakes], [settles, 1 - settles]],
                            [poisson(quiet), poisson(active)])
constraints: ["quiet < active"]
data: {path: data/tremors.csv}   # simulated, from rates of 2 and 9, wakes = 0.05 and settles = 0.2
seed: 1
