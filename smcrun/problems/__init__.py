"""The kinds of problem that a config can name."""
