"""Models written in PyMC. Each function returns a `build`."""

import numpy as np
import pymc as pm

import pmhmm


def around(emission, y, transition=None, coords=(), **arguments):
    """`emission` and `transition` are functions of the number of states."""

    def build(k):
        with pm.Model(coords={"state": range(k), "next_state": range(k), **dict(coords)}) as model:
            pmhmm.HMM("y", (transition or rows)(k), emission(k), observed=y, **arguments)
        return model

    return build


def rows(k):
    return pm.Dirichlet("P", np.ones((k, k)) + 3 * np.eye(k), dims=("state", "next_state"))


def rates(k):
    return pm.Gamma("mu", 1, 0.2, dims="state")


def poisson(y, **arguments):
    return around(lambda k: pm.Poisson.dist(rates(k)), y, **arguments)


def means(k):
    return pm.Normal("mu", 0, 100, dims="state")


def sds(k):
    return pm.HalfNormal("sigma", 20, dims="state")


def normal(y, **arguments):
    return around(lambda k: pm.Normal.dist(means(k), sds(k)), y, **arguments)


def regression(y, x, **arguments):
    def emission(k):
        slope = pm.Normal("slope", 0, 10, dims="state")
        return pm.Normal.dist(means(k) + slope * x[:, None], sds(k))

    return around(emission, y, **arguments)


def two_normals(n_steps=120, seed=1):
    truth = pmhmm.FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "normal", {"mu": [0, 4], "sigma": [1, 0.7]})
    return truth.simulate(n_steps, random_seed=seed)[0]


def crossing_lines(n_steps=200, seed=2):
    """The states differ in slope alone, on a covariate far from 0."""
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random(n_steps) < 0.15) % 2
    x = rng.normal(size=n_steps)
    y = np.where(states, 1.5, -1) * x + rng.normal(0, 0.5, n_steps)
    y[[3, 50, 51]] = np.nan
    return y, 1990 + 5 * x
