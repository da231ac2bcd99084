# Run with: smcrun optimize command.yaml
problem:
  kind: command         # a config of this kind runs the program; no shell is used
  minimize: [python3, pendulum.py, "{length}", "{damping}"] # its last line is the value
  timeout: 60           # seconds for one call
  on_error: stop        # or infeasible: pass over points where it crashes, hangs or prints no number
parameters:             # also sent as JSON on standard input
  length: {bounds: [0.1, 2]}
  damping: {bounds: [0, 5]}
method: {max_evaluations: 600}
seed: 1
