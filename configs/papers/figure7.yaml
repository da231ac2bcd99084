# Run with: smcrun optimize configs/papers/figure7.yaml
# Duan, Li and Xu (2022), Figure 7b; `smcrun evt` then shows the fit. Figure 7a has kind: tempered.
problem: {kind: bimodal}
method: {kind: cloning, particles: 2000, rounds: 1}
seed: 1
