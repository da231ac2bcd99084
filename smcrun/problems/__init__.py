"""The kinds of problem that a config can name: one file or folder for each."""
