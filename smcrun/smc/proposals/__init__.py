"""Metropolis-Hastings proposals: one file for each family."""
