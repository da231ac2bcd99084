"""What the commands and the Python calls do: config to problem to runner to results."""
