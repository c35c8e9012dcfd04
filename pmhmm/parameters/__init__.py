"""What families and chains share: the kinds of parameter, and their priors."""
