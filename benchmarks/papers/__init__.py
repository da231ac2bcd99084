"""The published experiments, each beside our result. `make papers` runs them."""
