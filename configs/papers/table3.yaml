# Run with: smcrun replicate configs/papers/table3.yaml --command sample --runs 50 --data FILE
# Duan, Li and Xu (2022), Table 3. FILE has the Straits Times Index's daily closes from 2016 to 2021
# in the columns date and close. The default prior is the paper's, and is also the initial sampler.
problem: {kind: stochastic-volatility, prices: close, variant: leverage}
data: {path: ../data/prices.csv}  # simulated prices, where no FILE is given
# The paper does not give its sizes. Method auto is more precise in a fraction of the time.
method: {kind: smc2, groups: 2, particles: 500, state_particles: 300}
seed: 1
