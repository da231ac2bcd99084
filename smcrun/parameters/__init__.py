"""What is unknown: the parameters, their space, their constraints and their priors."""
