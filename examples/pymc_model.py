"""A hand-written PyMC model of ozone with real gaps, from sampling to the evidence."""

import arviz as az
import numpy as np
import pymc as pm

import pmhmm

y = np.log(pmhmm.datasets.load("airquality")["ozone"])

with pm.Model(coords={"state": range(2), "next_state": range(2), "day": y.index}):
    P = pm.Dirichlet("P", 1 + 3 * np.eye(2), dims=("state", "next_state"))
    mu = pm.Normal("mu", 3.5, 1, dims="state")
    sigma = pm.Gamma("sigma", 2, 3, dims="state")
    pmhmm.HMM("y", transition=P, emission=pm.Normal.dist(mu, sigma), observed=y, dims="day")

    idata = pmhmm.relabel(pm.sample(chains=2, random_seed=1, progressbar=False))
    print(az.summary(idata))
    print(pmhmm.marginal_likelihood(idata, random_seed=1))
    print(az.loo(pmhmm.compute_log_likelihood(idata)))
    filled = pmhmm.impute(idata, random_seed=1).predictions["y_imputed"]

print("Median ozone on the first days with a gap:")
print(np.exp(filled.median(("chain", "draw")).to_series())[y.isna()].head())
