"""Best-subset regression: candidate terms, and quick ways to value subsets of them."""
