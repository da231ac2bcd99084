"""The Python calls, which the commands use too."""
