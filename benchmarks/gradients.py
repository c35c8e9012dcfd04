"""Five models, each as a compiled PyMC model with `pmhmm.HMM` and as dynamax under `jax.jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import pmhmm

KINDS = ("normal", "poisson", "gamma", "regression", "varying")
Gradient = Callable[[], Any]


class Case(NamedTuple):
    """A series, its covariate, and the unconstrained parameters at which to differentiate."""

    kind: str
    y: np.ndarray
    x: np.ndarray
    point: dict[str, np.ndarray]

    @property
    def flat(self) -> np.ndarray:
        return np.concatenate([value.ravel() for value in self.point.values()])


def case(kind: str, n_steps: int, k: int) -> Case:
    rng, transition = np.random.default_rng(k), 0.8 * np.eye(k) + 0.2 / k
    centre, x = 2.5 * np.arange(k), rng.normal(size=n_steps)
    chain = pmhmm.FrozenHMM(transition, "normal", {"mu": centre, "sigma": 1}, "uniform")
    y, states = chain.simulate(n_steps, k)
    point = {"logits": np.log(transition), "centre": centre + 0.1, "log_scale": np.full(k, 0.1)}
    if kind == "poisson":
        rates = (1.5 + 1.25 * np.arange(k)) ** 2
        y, point = rng.poisson(rates[states]), {"logits": point["logits"], "centre": np.log(rates)}
    elif kind == "gamma":
        shapes = (2 + 1.25 * np.arange(k)) ** 2
        y, point["centre"] = rng.gamma(shapes[states]), np.log(shapes)
    elif kind == "regression":
        point["slopes"] = rng.normal(0, 0.5, k)
        y = y + point["slopes"][states] * x
    elif kind == "varying":
        point["slopes"] = rng.normal(0, 0.3, (k, k))
    return Case(kind, y, x, point)


def pymc_model(given: Case, likelihood: Callable[[Any, Any], Any] | None = None) -> Any:
    """Written as a user would. A `likelihood` of the transitions and emission replaces ours."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        p = {name: pm.Normal(name, 0, 10, shape=v.shape) for name, v in given.point.items()}
        logits, centre = p["logits"], p["centre"]
        if given.kind == "varying":
            logits = logits + given.x[:, None, None] * p["slopes"]
        if given.kind == "regression":
            centre = centre + given.x[:, None] * p["slopes"]
        if given.kind == "poisson":
            emission = pm.Poisson.dist(pt.exp(centre))
        elif given.kind == "gamma":
            emission = pm.Gamma.dist(pt.exp(centre), pt.exp(p["log_scale"]))
        else:
            emission = pm.Normal.dist(centre, pt.exp(p["log_scale"]))
        transition = pt.special.softmax(logits, axis=-1)
        if likelihood:
            likelihood(transition, emission)
        else:
            pmhmm.HMM("y", transition, emission, "uniform", observed=given.y)
    return model


def by_pymc(given: Case, likelihood: Callable[[Any, Any], Any] | None = None) -> Gradient:
    function, point = (
        pymc_model(given, likelihood).logp_dlogp_function(ravel_inputs=True),
        given.flat,
    )
    function.set_extra_values({})
    return lambda: function(point)


def by_dynamax(given: Case) -> Gradient:
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model.inference import hmm_filter
    from jax.scipy import stats

    ends = np.cumsum([value.size for value in given.point.values()])

    def log_density(flat: Any, y: Any, x: Any) -> Any:
        parts = zip(given.point.items(), jnp.split(flat, ends[:-1]), strict=True)
        p = {name: part.reshape(value.shape) for (name, value), part in parts}
        logits, centre, y = p["logits"], p["centre"], y[:, None]
        if given.kind == "varying":  # its matrix t leads out of step t, and ours into it
            logits = logits + x[1:, None, None] * p["slopes"]
        if given.kind == "regression":
            centre = centre + x[:, None] * p["slopes"]
        if given.kind == "poisson":
            logs = stats.poisson.logpmf(y, jnp.exp(centre))
        elif given.kind == "gamma":
            logs = stats.gamma.logpdf(y, jnp.exp(centre), scale=jnp.exp(-p["log_scale"]))
        else:
            logs = stats.norm.logpdf(y, centre, jnp.exp(p["log_scale"]))
        start = jnp.full(logs.shape[1], 1 / logs.shape[1])
        loglik = hmm_filter(start, jax.nn.softmax(logits), logs).marginal_loglik
        return loglik + stats.norm.logpdf(flat, 0, 10).sum()

    function = jax.jit(jax.value_and_grad(log_density))
    arguments = [jnp.asarray(array) for array in (given.flat, given.y, given.x)]
    return lambda: jax.block_until_ready(function(*arguments))
