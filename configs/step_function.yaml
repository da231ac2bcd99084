# Run with: smcrun optimize configs/step_function.yaml
# Eight cutoffs for nine grades, on a simulated panel. The target is the matrix that known cutoffs
# give there, so the loss can reach zero. For S&P's seven grades, add
# --set problem.target=data/sp_migration_1y_1981_2016.csv
problem: {kind: step-function}
seed: 1
