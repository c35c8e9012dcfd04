"""Models as a user would write them."""

import numpy as np
import pymc as pm

import pmhmm


def coords(n_states):
    return {"state": range(n_states), "next_state": range(n_states)}


def sticky_transition(n_states):
    return pm.Dirichlet("P", 1 + 3 * np.eye(n_states), dims=("state", "next_state"))


def poisson_model(y, n_states, alpha=1.0, beta=0.5, ordered=False, initial="stationary", dims="state"):
    with pm.Model(coords=coords(n_states) | {"time": range(len(y))}) as model:
        order = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(n_states) + 0.5}
        mu = pm.Gamma("mu", alpha, beta, dims=dims, shape=n_states, **(order if ordered else {}))
        pm.Deterministic("gap", mu[1] - mu[0])
        pmhmm.HMM("y", sticky_transition(n_states), pm.Poisson.dist(mu), initial, observed=y, dims="time")
    return model


def nuts(model, draws=1000, **settings):
    defaults = {"chains": 2, "cores": 1, "tune": 500, "nuts_sampler": "pymc", "random_seed": 1}
    return pm.sample(draws, model=model, progressbar=False, compute_convergence_checks=False, **defaults | settings)
