# Run with: smcrun optimize configs/papers/table2.yaml
# Duan, Li and Xu (2022), Table 2: one run of cloning. `smcrun replicate --runs 500` gives the table.
problem: {kind: bimodal}
method: {kind: cloning, reinitialize: true, rounds: 4}
seed: 1
