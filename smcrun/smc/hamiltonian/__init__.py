"""Hamiltonian Monte Carlo (Neal 2011) over a whole cloud, by part: coordinates, metric, dynamics
and the move."""
