# Run with: smcrun optimize configs/logistic.yaml
# Every patient with NV = 1 has HG = 1, so that coefficient has no finite estimate. The run says
# so, and gives the limits of the others.
problem: {kind: logistic, response: HG}
data: {path: data/endometrial.csv}
seed: 1
