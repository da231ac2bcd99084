# Run with: smcrun optimize configs/papers/figure2.yaml
# Duan, Li and Xu (2022), Figure 2: density-tempered SMC on the two-peaked function.
problem: {kind: bimodal}
method: {kind: tempered, power: 1, particles: 1000}
seed: 1
