"""The particle filter and the smoother, for any state-space model."""
