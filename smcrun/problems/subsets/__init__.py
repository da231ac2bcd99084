"""Best-subset regression: the problem, its terms, and quick ways to value subsets of them."""
