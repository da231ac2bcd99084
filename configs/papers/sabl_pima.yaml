# Run with: smcrun sample configs/papers/sabl_pima.yaml --data pima532.csv
# Geweke (2015), sections 5 to 7, on a logistic regression whose log evidence is -257.231.
problem: {kind: logistic, response: diabetes, predictors: [npreg, glu, bmi, ped], standardize: true, prior: "normal(0, 10)"}
method: {kind: sabl, two_pass: true}
seed: 1
