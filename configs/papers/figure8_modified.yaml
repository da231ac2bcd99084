# Run with: smcrun optimize configs/papers/figure8_modified.yaml
# Duan, Li and Xu (2022), Figures 8c and 8d: SMC-modified MCMC. Each chain is one of their runs.
problem: {kind: bimodal}
method: {kind: mcmc, chains: 500, warmup: 10000, draws: 500, step: 1, duplicate: {fold: 2}, moves: 5}
seed: 1
