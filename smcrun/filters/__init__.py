"""State-space models, the particle filter and the smoother."""
