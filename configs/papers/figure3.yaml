# Run with: smcrun optimize configs/papers/figure3.yaml --data credit_default.csv
# Duan, Li and Xu (2022), Figure 3: 1,000 batches of 30 rows of Yeh and Lien's (2009) credit data.
# The paper moves the cloud at every batch: add --set method.move=every_batch, which is far slower.
problem: {kind: logistic, response: default}
method: {kind: expanding, particles: 1000, batch: 30}
seed: 1
