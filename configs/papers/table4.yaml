# Run with: smcrun optimize configs/papers/table4.yaml
# Duan, Li and Xu (2022), Table 4, on other data with the same fault: NV has no finite estimate.
problem: {kind: logistic, response: HG, predictors: [NV, PI, EH]}
parameters:
  NV: {bounds: [-30, 30]}
data: {path: ../data/endometrial.csv}
method: {kind: cloning, stop: paper, duplicate: {fold: 4, rounds: 3}}
seed: 1
