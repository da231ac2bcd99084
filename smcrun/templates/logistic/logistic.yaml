# Run with: smcrun optimize logistic.yaml
problem:
  kind: logistic
  response: default                      # two values, such as 0/1 or yes/no
  predictors: [income, age, housing]     # leave out for all other columns; text becomes indicators
  # For `smcrun sample`, add:
  # standardize: true
  # prior: "normal(0, 5)"
data: {path: loans.csv}                  # simulated
seed: 1
