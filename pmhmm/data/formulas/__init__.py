"""From a formula's text and a table of covariates to a design matrix."""
