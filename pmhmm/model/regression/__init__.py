"""Parameters that change from step to step, by covariates, by lags or with the sequence.

All three add a *shift* to a parameter on the scale of its link. The parameter itself is then the
value at the average covariates, in an average sequence.
"""
