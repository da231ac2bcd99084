# Run with: smcrun optimize configs/constrained.yaml
# The two-peaked example with the square from (-3, -3) to (0, 0) cut out. Its top is at (0, -1.8451).
problem: {kind: constrained}
method: {kind: auto}    # or, as published: tempered, cloning
