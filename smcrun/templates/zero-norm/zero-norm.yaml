# Run with: smcrun optimize zero-norm.yaml
problem:
  kind: zero-norm
  response: target                     # a column, or a formula such as log(target)
  size: 5                              # terms besides the intercept, or cv to cross-validate
  interactions: true                   # also offer every square and product of two columns
  force: [bmi]                         # in every subset; these count toward the size
  exclude: [s6]                        # never offered
data: {path: diabetes.csv}             # Efron, Hastie, Johnstone and Tibshirani (2004)
seed: 1
