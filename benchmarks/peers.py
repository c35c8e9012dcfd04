"""The same work done by pmhmm and by others, for `benchmarks.speed`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import pmhmm

Gradient = Callable[[], Any]


def pymc_gradients(y: np.ndarray, truth: pmhmm.FrozenHMM) -> tuple[list[Gradient], np.ndarray]:
    """One PyMC model by `pmhmm.HMM`, by the usual `scan` and by a faster one, and their point.

    The usual one works in logarithms, and is exact as the op is. The faster one rescales
    probabilities, and can underflow. Both take all sequences in each step.
    """
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    k = truth.n_states
    point = np.concatenate(
        [np.log(truth.transition).ravel(), truth.params["mu"] + 0.1, np.log(truth.params["sigma"])]
    )

    def by_log_scan(transition: Any, emission: Any) -> None:
        def step(logs: Any, before: Any, log_transition: Any) -> Any:
            return pt.logsumexp(before[..., None] + log_transition, axis=-2) + logs

        logs = pm.logp(emission, y.T[..., None] if len(y) > 1 else y.T)
        first = logs[0] - np.log(k)
        forward = pytensor.scan(step, logs[1:], first, pt.log(transition), return_updates=False)
        pm.Potential("y", pt.logsumexp(forward[-1], axis=-1).sum())

    def by_scaled_scan(transition: Any, emission: Any) -> None:
        def step(density: Any, predicted: Any, transition: Any) -> Any:
            joint = predicted * density
            mass = joint.sum(axis=-1, keepdims=True)
            return (joint / mass) @ transition, pt.log(mass)

        logs = pm.logp(emission, y.T[..., None] if len(y) > 1 else y.T)
        top = pytensor.gradient.disconnected_grad(logs.max(axis=-1, keepdims=True))
        start = pt.zeros_like(logs[0]) + 1 / k
        _, terms = pytensor.scan(
            step, pt.exp(logs - top), [start, None], transition, return_updates=False
        )
        pm.Potential("y", terms.sum() + top.sum())

    def by_op(transition: Any, emission: Any) -> None:
        pmhmm.HMM("y", transition, emission, "uniform", observed=list(y))

    def compiled(likelihood: Callable[[Any, Any], None]) -> Gradient:
        with pm.Model() as model:
            logits, mu, log_sigma = (
                pm.Normal(n, 0, 10, shape=s) for n, s in (("a", (k, k)), ("b", k), ("c", k))
            )
            likelihood(pt.special.softmax(logits, axis=1), pm.Normal.dist(mu, pt.exp(log_sigma)))
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        return lambda: function(point)

    return [compiled(way) for way in (by_op, by_log_scan, by_scaled_scan)], point


def dynamax_gradient(y: np.ndarray, point: np.ndarray) -> Gradient:
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model.inference import hmm_filter
    from jax.scipy.stats import norm

    k = int(np.sqrt(len(point) + 1)) - 1

    def log_density(x: Any, data: Any) -> Any:
        transition = jax.nn.softmax(x[: k * k].reshape(k, k))
        logs = norm.logpdf(data[..., None], x[k * k : -k], jnp.exp(x[-k:]))

        def one(table: Any) -> Any:
            return hmm_filter(jnp.full(k, 1 / k), transition, table).marginal_loglik

        loglik = jax.vmap(one)(logs).sum() if len(data) > 1 else one(logs[0])
        return loglik + norm.logpdf(x, 0, 10).sum()

    function, arguments = (
        jax.jit(jax.value_and_grad(log_density)),
        (jnp.asarray(point), jnp.asarray(y)),
    )
    return lambda: jax.block_until_ready(function(*arguments))


def hmmlearn_steps(y: np.ndarray, start: pmhmm.FrozenHMM, steps: int) -> np.ndarray:
    """The means after that many EM steps."""
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(
        start.n_states,
        n_iter=steps,
        tol=-np.inf,
        init_params="",
        covars_prior=0,
        implementation="scaling",
    )
    model.startprob_, model.transmat_ = start.initial.copy(), start.transition.copy()
    model.means_, model.covars_ = (
        start.params["mu"][:, None].copy(),
        start.params["sigma"][:, None] ** 2,
    )
    return model.fit(y.reshape(-1, 1), [y.shape[1]] * len(y)).means_[:, 0]


def hmmlearn_maximum(y: np.ndarray, n_states: int) -> float:
    from hmmlearn.hmm import GaussianHMM

    settings = {"n_iter": 1000, "tol": 1e-4, "implementation": "scaling"}
    fits = (
        GaussianHMM(n_states, random_state=seed, **settings).fit(y[:, None]) for seed in range(10)
    )
    return max(fit.score(y[:, None]) for fit in fits)


def sampled_evidence(
    y: np.ndarray, n_states: int, prior: pmhmm.Prior, se: float
) -> tuple[float, pmhmm.Evidence]:
    """The time of the shortest run of `pm.sample` that has this error. Earlier tries are free."""
    import pymc as pm

    # The first try fills PyTensor's cache.
    for draws in 50, 100, 200, 400, 800, 1600, 3200:
        start = time.perf_counter()
        with pmhmm.build_model(y, n_states, "normal", prior):
            idata = pm.sample(draws, tune=500, chains=4, cores=1, random_seed=1, progressbar=False)
            found = pmhmm.marginal_likelihood(idata, random_seed=1)
        if draws > 50 and found.se <= 1.1 * se:
            break
    return time.perf_counter() - start, found
