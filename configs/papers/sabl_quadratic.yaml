# Run with: smcrun optimize configs/papers/sabl_quadratic.yaml
# Geweke (2015), section 8: in 10 dimensions the power should grow by 0.562 of itself in a cycle.
problem: {kind: expression, minimize: "sum(x**2)"}
parameters:
  x: {size: 10, bounds: [-5, 5]}
method: {kind: sabl}
seed: 1
