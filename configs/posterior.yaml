# Run with: smcrun sample configs/posterior.yaml
# A hierarchical model for simulated counts of defects on twelve production lines. Each line has a
# rate of its own, and the rates are drawn from one population, so small lines borrow from the rest.
problem:
  kind: likelihood
  model: "defects ~ poisson(exp(log_rate[line]) * units / 1000)"
parameters:
  log_rate: {size: 12, prior: "normal(mean_log_rate, spread)"}
  mean_log_rate: {prior: "normal(1, 2)"}
  spread: {prior: "normal(0, 1)", bounds: [0, .inf]}
data: {path: data/defects.csv}
seed: 1
