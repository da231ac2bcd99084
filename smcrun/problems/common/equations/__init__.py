"""What a `model` and a `curve` with differential equations share: keys, checks and trajectories."""
