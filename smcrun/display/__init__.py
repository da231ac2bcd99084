"""A run in words, for a terminal, a notebook or a page: its summary, and its progress."""
