"""Order by the marginal likelihood, with a check of the prior."""
