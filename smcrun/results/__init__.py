"""Run folders: writing them and reading them, with one file for each format."""
