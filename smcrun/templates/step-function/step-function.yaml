# Run with: smcrun optimize step-function.yaml
problem:
  kind: step-function
  target: sp_migration_1y_1981_2016.csv   # S&P's published average one-year rates
  horizon: 1                              # years
  buffer: 0.25                            # odds must pass a cutoff by 25% to change a rating
# With no data, a simulated panel is used. Yours needs columns firm, date, probability, default:
# data: {path: panel.csv}
seed: 1
