"""The models of benchmarks/stan.py as CmdStan and NumPyro take them, and how each is run."""
