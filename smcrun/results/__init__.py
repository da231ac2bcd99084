"""Run folders: writing them, reading them and showing them."""
