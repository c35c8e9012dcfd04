"""A user's program, written against the first release. It must never need an edit."""

import numpy as np
import pandas as pd
from scipy import stats

import pmhmm
from pmhmm import order
from pmhmm.emissions import (
    POSITIVE,
    PROBABILITY,
    REAL,
    Gamma,
    Marginal,
    MvNormal,
    Normal,
    Univariate,
    laws,
)


class Logistic(Univariate):
    name = "logistic"
    parameters = {"mu": REAL, "s": POSITIVE}  # noqa: RUF012

    def marginal(self, p, exposure):
        return Marginal(stats.logistic, loc=p["mu"], scale=p["s"])

    def from_moments(self, mean, variance):
        return {"mu": mean, "s": np.sqrt(3 * variance) / np.pi}

    def default_prior(self, sample):
        return {"mean": sample.centre, "sd": 2 * sample.scale, "rate": 2 / sample.scale}

    def priors(self, hyper, p):
        return {"mu": laws.Normal(hyper["mean"], hyper["sd"]), "s": laws.Gamma(2, hyper["rate"])}

    def pymc(self, p, exposure):
        import pymc as pm

        return pm.Logistic.dist(p["mu"], p["s"])


class Geometric(Univariate):
    name = "geometric"
    parameters = {"p": PROBABILITY}  # noqa: RUF012
    discrete = True
    rule = "waits must be whole numbers of at least 1"

    def allows(self, y, exposure):
        return (y >= 1) & (y % 1 == 0)

    def marginal(self, p, exposure):
        return Marginal(stats.geom, p=p["p"])

    def from_moments(self, mean, variance):
        return {"p": 1 / (mean + 0.01)}

    def default_prior(self, sample):
        return {"a": 2.0, "b": 2.0}

    def priors(self, hyper, p):
        return {"p": laws.Beta(hyper["a"], hyper["b"])}

    def pymc(self, p, exposure):
        import pymc as pm

        return pm.Geometric.dist(p["p"])


def table():
    """Two plain states in every column. The legacy generator's stream never changes."""
    rng, on = np.random.RandomState(0), np.arange(120) // 12 % 2
    columns = {
        "level": rng.normal(4 * on, 1),
        "other": rng.normal(-3 * on, 1),
        "step": rng.gamma(3, 1 + 6 * on) * (rng.rand(120) > 0.1),
        "angle": rng.vonmises(2 * on, 3),
        "wait": rng.geometric(0.7 - 0.62 * on),
        "count": rng.poisson(1 + 8 * on),
        "word": np.where(rng.rand(120) < 0.1 + 0.8 * on, "up", "down"),
    }
    frame = pd.DataFrame(columns, pd.date_range("2020-01-01", periods=120))
    return frame.mask(np.broadcast_to(np.arange(120)[:, None] % 17 == 5, frame.shape))


def fits():
    data, seed = table(), {"random_seed": 1}
    known = pmhmm.Observations(
        data["count"], np.arange(120) // 60, np.tile([1, 1.5], 60), [0] + [-1] * 119
    )
    streams = {"step": Gamma(zero_mass=True), "angle": "von_mises", "wait": Geometric()}
    return {
        "logistic": pmhmm.fit(data["level"], 2, Logistic(), **seed),
        "geometric_map": pmhmm.fit(data["wait"], 2, Geometric(), prior=pmhmm.Prior(6, 1), **seed),
        "streams": pmhmm.fit(data[list(streams)], 2, streams, "free", **seed),
        "vectors": pmhmm.fit(data[["level", "other"]], 2, MvNormal("diagonal", True), **seed),
        "words": pmhmm.fit(data["word"], 2, "categorical", "uniform", method="direct", **seed),
        "known_states": pmhmm.fit(known, 2, "poisson", fixed={"mu": [1, None]}, **seed),
        "change_point": pmhmm.fit(
            data["level"][:24], 2, Normal(True), [1, 0], forbidden=np.eye(2, k=-1) > 0, **seed
        ),
    }


def draws():
    settings = {"draws": 250, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}
    return pmhmm.sample(table()["wait"], 2, Geometric(), **settings)


def others():
    """The kinds of result that a saved selection does not hold."""
    counts, idata = table()["count"], draws()
    test = order.merge_test(pmhmm.fit(counts, 3, "poisson", random_seed=1), [[0], [1, 2]])
    return {
        "merge_test": test,
        "reduced_model": test.model,
        "clustering": order.cluster_states(test),
        "modified_test": order.modified_lrt(counts, "poisson", 3, 19, random_seed=1),
        "draws": idata,
        "evidence": pmhmm.marginal_likelihood(idata, random_seed=1),
    }


def readings(result):
    """The numbers that a user would take from a result, as one list."""
    kind = type(result).__name__
    if kind == "Fit":
        numbers = [result.loglik, result.n_params, result.bic, result.icl]
        numbers += [result.model.loglik(result.data), *result.model.transition.ravel()]
        numbers += [x for value in result.model.params.values() for x in value.ravel()]
    elif kind == "FrozenHMM":
        numbers = [result.loglik(table()["count"])]
    elif kind == "Clustering":
        numbers = [*result.steps["entropy"], *np.bincount(result.labels)]
    elif kind == "Evidence":
        numbers = [result.log_evidence, result.se, result.reliable]
    elif kind in ("MergeTest", "ModifiedTest"):
        numbers = [result.statistic, result.p_value]
    else:
        terms = pmhmm.compute_log_likelihood(result)["log_likelihood"]["y"]
        numbers = [*result["posterior"]["p"].values.mean(axis=(0, 1)), terms.values.mean()]
    return [float(number) for number in numbers]
