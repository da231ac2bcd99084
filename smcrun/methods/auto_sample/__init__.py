"""`sample` by `auto`: independent groups that start from a fitted approximation."""
