"""The Bayesian workflow: sampling, relabelling, the evidence, pointwise terms and states."""
