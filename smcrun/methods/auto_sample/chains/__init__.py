"""The default sampler where there are gradients, by phase: tempering finds the posterior, ascents
find its modes, chains are tuned in each, and their draws and bridge sampling measure it."""
