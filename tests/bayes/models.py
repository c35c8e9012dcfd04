"""Models as a user would write them, and exact draws from some."""

import itertools

import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import betaln, gammaln, logsumexp

import pmhmm
from pmhmm.distribution.tensors import INTERPRETED
from pmhmm.support.compat import inference_data


def coords(n_states):
    return {"state": range(n_states), "next_state": range(n_states)}


def sticky_transition(n_states):
    return pm.Dirichlet("P", 1 + 3 * np.eye(n_states), dims=("state", "next_state"))


def poisson_model(
    y, n_states, alpha=1.0, beta=0.5, ordered=False, initial="stationary", dims="state"
):
    with pm.Model(coords=coords(n_states) | {"time": range(len(y))}) as model:
        order = {
            "transform": pm.distributions.transforms.ordered,
            "initval": np.arange(n_states) + 0.5,
        }
        mu = pm.Gamma("mu", alpha, beta, dims=dims, shape=n_states, **(order if ordered else {}))
        pm.Deterministic("gap", mu[1] - mu[0])
        pmhmm.HMM(
            "y", sticky_transition(n_states), pm.Poisson.dist(mu), initial, observed=y, dims="time"
        )
    return model


def nuts(model, draws=1000, **settings):
    defaults = {"chains": 2, "cores": 1, "tune": 500, "nuts_sampler": "pymc", "random_seed": 1}
    return pm.sample(
        draws,
        model=model,
        progressbar=False,
        compute_convergence_checks=False,
        **defaults | settings,
    )


SHORT = np.array([0, 1, 0, 0, 12, 9, 11, 14, np.nan, 1, 0, 10])


def as_draws(**variables):
    """Independent draws, as two chains."""
    arrays = {name: value.reshape(2, -1, *value.shape[1:]) for name, value in variables.items()}
    dims = {
        name: ("chain", "draw", *(f"{name}{i}" for i in range(a.ndim - 2)))
        for name, a in arrays.items()
    }
    return inference_data(
        {"posterior": xr.Dataset({name: (dims[name], arrays[name]) for name in arrays})}
    )


def prior_draws(model, count=2000):
    values = pm.draw(model.free_RVs, count, random_seed=1, mode=INTERPRETED)
    return {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}


def conjugate_posterior(y, alpha, beta, initial):
    """By summing over all paths: the evidence, and exact draws with each one's path."""
    paths = np.array(list(itertools.product(range(2), repeat=len(y))))
    member = (paths[:, :, None] == np.arange(2)) & ~np.isnan(y)[:, None]
    shape, rate = (
        alpha + np.einsum("ptk,t->pk", member, np.nan_to_num(y)),
        beta + member.sum(axis=1),
    )
    moves = (
        1
        + 3 * np.eye(2)
        + np.einsum("pti,ptj->pij", np.eye(2)[paths[:, :-1]], np.eye(2)[paths[:, 1:]])
    )
    logs = (alpha * np.log(beta) - gammaln(alpha) + gammaln(shape) - shape * np.log(rate)).sum(
        axis=1
    )
    logs += (betaln(moves[..., 0], moves[..., 1]) - betaln(4, 1)).sum(axis=1) + np.log(initial)[
        paths[:, 0]
    ]
    rng = np.random.default_rng(0)
    picks = rng.choice(len(paths), 8000, p=np.exp(logs - logsumexp(logs)))
    rows = rng.gamma(moves[picks])
    draws = {
        "P": rows / rows.sum(axis=-1, keepdims=True),
        "mu": rng.gamma(shape[picks]) / rate[picks],
    }
    return logsumexp(logs) - np.nansum(gammaln(y + 1)), draws
