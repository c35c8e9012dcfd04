"""The same work done by pmhmm and by others, for `benchmarks.speed`."""

import time
from typing import Any

import numpy as np

import pmhmm


def log_scan(y: np.ndarray, transition: Any, emission: Any) -> None:
    """The usual hand-written likelihood in PyMC. It is exact, as the op is."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    def log_sum(terms: Any) -> Any:
        # With pt.logsumexp, the gradient of this scan is NaN under PyMC 5.
        top = pytensor.gradient.disconnected_grad(terms.max(axis=0))
        return top + pt.log(pt.exp(terms - top).sum(axis=0))

    def step(logs: Any, before: Any, log_transition: Any) -> Any:
        return log_sum(before[:, None] + log_transition) + logs

    logs = pm.logp(emission, y[:, None])
    first = logs[0] - pt.log(logs.shape[1].astype(float))
    forward = pytensor.scan(step, logs[1:], first, pt.log(transition), return_updates=False)
    pm.Potential("y", log_sum(forward[-1]))


def scaled_scan(y: np.ndarray, transition: Any, emission: Any) -> None:
    """A faster one, which rescales probabilities and can underflow."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt

    def step(density: Any, predicted: Any, transition: Any) -> Any:
        joint = predicted * density
        return (joint / joint.sum()) @ transition, pt.log(joint.sum())

    logs = pm.logp(emission, y[:, None])
    top = pytensor.gradient.disconnected_grad(logs.max(axis=-1, keepdims=True))
    start = pt.zeros_like(logs[0]) + 1 / logs.shape[1].astype(float)
    _, terms = pytensor.scan(
        step, pt.exp(logs - top), [start, None], transition, return_updates=False
    )
    pm.Potential("y", terms.sum() + top.sum())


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
