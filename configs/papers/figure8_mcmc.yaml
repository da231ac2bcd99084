# Run with: smcrun optimize configs/papers/figure8_mcmc.yaml
# Duan, Li and Xu (2022), Figures 8a and 8b. Each chain is one of their runs.
problem: {kind: bimodal}
method: {kind: mcmc, chains: 500, warmup: 10000, draws: 1000, step: 1}
seed: 1
