"""Global optimisation and statistical inference by Sequential Monte Carlo."""
