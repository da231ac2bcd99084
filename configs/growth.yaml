# Run with: smcrun sample configs/growth.yaml
problem: {kind: state-space, file: ../problems/growth.py, model: Ricker}
parameters:
  rate: {bounds: [0, 3]}
  capacity: {prior: "lognormal(6, 1)", scale: log}
  sigma_growth: {bounds: [0.01, 1]}
  sigma_survey: {bounds: [0.05, 1]}
data: {path: data/surveys.csv}  # simulated with 1.8, 500, 0.15 and 0.2; three years are missing
seed: 1
