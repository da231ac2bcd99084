"""Logistic regression: the problem, its likelihood, and its maximum."""
