"""The methods that a config can name."""
