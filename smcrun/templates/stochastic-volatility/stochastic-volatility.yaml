# Run with: smcrun sample stochastic-volatility.yaml
problem:
  kind: stochastic-volatility
  prices: close         # or returns: COLUMN, with units: percent if they are in percent
  variant: leverage     # or basic, student-t, skewed, ar2
  forecast: 10          # steps past the data in states.csv
data: {path: prices.csv}  # simulated with alpha -0.45, phi 0.95, sigma_v 0.25, rho -0.5
seed: 1
