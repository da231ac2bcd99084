# Run with: smcrun optimize configs/bimodal.yaml
# The two-peaked example of Duan, Li and Xu (2022). Its top is 0.274807, at (-0.9972, -1.9990).
problem: {kind: bimodal}
method: {kind: auto}    # or, as published: tempered, cloning
