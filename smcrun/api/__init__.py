"""What the commands and the Python calls do, from config to results: one file for each action."""
