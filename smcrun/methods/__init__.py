"""The methods that a config can name: one file or folder for each."""
