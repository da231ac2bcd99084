"""The numerics of logistic regression."""
