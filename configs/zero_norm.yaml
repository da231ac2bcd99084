# Run with: smcrun optimize configs/zero_norm.yaml
# Which of ten measurements, their squares and their products predict the progress of diabetes?
problem: {kind: zero-norm, response: target, size: cv, max_size: 12, interactions: true}
data: {path: data/diabetes.csv}
seed: 1
