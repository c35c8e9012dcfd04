"""The marginal likelihood, by bridge sampling over the labellings of the states."""
