"""Local optimisers that polish a best point: one file for each technique."""
