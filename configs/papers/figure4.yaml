# Run with: smcrun optimize configs/papers/figure4.yaml
# Duan, Li and Xu (2022), Figure 4: the same with a square cut out around the higher peak.
problem: {kind: constrained}
method: {kind: tempered, power: 1, particles: 1000}
seed: 1
