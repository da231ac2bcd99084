# Run with: smcrun optimize configs/expression.yaml
problem:
  kind: expression
  minimize: "(x - 1)**2 + 100*(y - x**2)**2 + abs(k - 3)"   # or maximize:
parameters:
  x: {bounds: [-5, 5]}
  y: {init: "normal(0, 5)"}            # where the search starts; not a limit
  k: {type: integer, bounds: [0, 9]}   # also: choices, size, fixed, scale: log
constraints: ["x + y <= 1"]            # optional
method: {kind: auto}                   # takes max_evaluations and max_seconds
seed: 1                                # leave out for a fresh one
