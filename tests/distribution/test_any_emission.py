"""Every kind of PyMC distribution as an emission, against SciPy and the enumeration of paths."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmhmm
from pmhmm.distribution.tensors import INTERPRETED
from pmhmm.support.compat import groups_of
from tests import oracle
from tests.bayes.models import as_draws, nuts

P, START, MU = np.array([[0.8, 0.2], [0.35, 0.65]]), np.array([0.3, 0.7]), np.array([1.0, 4.0])
REALS = np.array([np.nan, 0.5, 4.2, np.nan, 1.3, 5.0])
COUNTS = np.array([np.nan, 0, 5, np.nan, 1, 3])
CUT, N_DRAWS = 2.25, 600


class Case(NamedTuple):
    """`density` and `below` take the states' `mu`; the latter is the probability below CUT."""

    emission: Callable
    y: np.ndarray
    density: Callable
    below: Callable


def like(emission, y, law):
    return Case(emission, y, lambda v, m: height(law(m), v), lambda m: law(m).cdf(CUT))


def height(law, v):
    return law.pdf(v) if hasattr(law, "pdf") else law.pmf(v)


def truncated(emission, y, law, upper):
    return Case(
        emission,
        y,
        lambda v, m: height(law(m), v) / law(m).cdf(upper),
        lambda m: law(m).cdf(CUT) / law(m).cdf(upper),
    )


def with_zeros(emission, y, law):
    return Case(
        emission,
        y,
        lambda v, m: 0.3 * (v == 0) + 0.7 * height(law(m), v),
        lambda m: 0.3 + 0.7 * law(m).cdf(CUT),
    )


def censored_normal(v, m):
    inside = np.where(v == 5, stats.norm.sf(5, m), stats.norm.pdf(v, m))
    return np.where(v == 0.5, stats.norm.cdf(0.5, m), inside)


def censor(mu):
    return pm.Censored.dist(pm.Normal.dist(mu), lower=0.5, upper=5)


def student(m, size):
    return pm.StudentT.dist(4, mu=m, size=size)


def normal_logp(value, m):
    return pm.logp(pm.Normal.dist(m), value)


CASES = {
    "normal": like(pm.Normal.dist, REALS, stats.norm),
    "poisson": like(pm.Poisson.dist, COUNTS, stats.poisson),
    "truncated": truncated(
        lambda mu: pm.Truncated.dist(pm.Logistic.dist(mu), upper=5.5), REALS, stats.logistic, 5.5
    ),
    "truncated normal": truncated(
        lambda mu: pm.Truncated.dist(pm.Normal.dist(mu), upper=5.5), REALS, stats.norm, 5.5
    ),
    "truncated counts": truncated(
        lambda mu: pm.Truncated.dist(pm.Geometric.dist(1 / (1 + mu)), upper=6),
        COUNTS + 1,
        lambda m: stats.geom(1 / (1 + m)),
        6,
    ),
    "censored": Case(censor, REALS, censored_normal, lambda m: stats.norm.cdf(CUT, m)),
    "censored list": Case(
        lambda mu: [censor(mu[0]), censor(mu[1])],
        REALS,
        censored_normal,
        lambda m: stats.norm.cdf(CUT, m),
    ),
    "censored counts": Case(
        lambda mu: pm.Censored.dist(pm.Poisson.dist(mu), lower=None, upper=5),
        COUNTS,
        lambda v, m: np.where(v == 5, stats.poisson.sf(4, m), stats.poisson.pmf(v, m)),
        lambda m: stats.poisson.cdf(CUT, m),
    ),
    "mixture": Case(
        lambda mu: pm.Mixture.dist([0.6, 0.4], pm.Normal.dist(mu[:, None], [1, 3])),
        REALS,
        lambda v, m: 0.6 * stats.norm.pdf(v, m) + 0.4 * stats.norm.pdf(v, m, 3),
        lambda m: 0.6 * stats.norm.cdf(CUT, m) + 0.4 * stats.norm.cdf(CUT, m, 3),
    ),
    "mixture of a list": Case(
        lambda mu: pm.Mixture.dist([0.6, 0.4], [pm.Normal.dist(mu), pm.Laplace.dist(mu, 2)]),
        REALS,
        lambda v, m: 0.6 * stats.norm.pdf(v, m) + 0.4 * stats.laplace.pdf(v, m, 2),
        lambda m: 0.6 * stats.norm.cdf(CUT, m) + 0.4 * stats.laplace.cdf(CUT, m, 2),
    ),
    "zero-inflated": with_zeros(
        lambda mu: pm.ZeroInflatedPoisson.dist(0.7, mu), COUNTS, stats.poisson
    ),
    "hurdle": with_zeros(
        lambda mu: pm.HurdleLogNormal.dist(0.7, pt.log(mu), 1),
        COUNTS,
        lambda m: stats.lognorm(1, scale=m),
    ),
    "off and on": Case(
        lambda mu: [pm.DiracDelta.dist(0.0), pm.Gamma.dist(mu[1], 1)],
        COUNTS,
        lambda v, m: np.hstack([v == 0, stats.gamma.pdf(v, m[1])]),
        lambda m: np.array([1, stats.gamma.cdf(CUT, m[1])]),
    ),
    "off and large counts": Case(
        lambda mu: [pm.DiracDelta.dist(0), pm.Poisson.dist(64 * mu[1])],
        np.array([np.nan, 0, 256, np.nan, 250, 0]),
        lambda v, m: np.hstack([v == 0, stats.poisson.pmf(v, 64 * m[1])]),
        lambda m: np.array([1, 0]),
    ),
    "custom": like(lambda mu: pm.CustomDist.dist(mu, dist=student), REALS, lambda m: stats.t(4, m)),
    "custom list": like(
        lambda mu: [pm.CustomDist.dist(mu[0], dist=student), student(mu[1], None)],
        REALS,
        lambda m: stats.t(4, m),
    ),
    "custom expression": like(
        lambda mu: pm.CustomDist.dist(mu, dist=lambda m, size: m * pm.Normal.dist(size=size).exp()),
        REALS,
        lambda m: stats.lognorm(1, scale=m),
    ),
    "custom shifted counts": like(
        lambda mu: pm.CustomDist.dist(mu, dist=lambda m, size: 1 + pm.Poisson.dist(m, size=size)),
        COUNTS + 1,
        lambda m: stats.poisson(m, loc=1),
    ),
    "custom functions": like(
        lambda mu: pm.CustomDist.dist(
            mu, logp=normal_logp, random=lambda m, rng, size: rng.normal(m, size=size)
        ),
        REALS,
        stats.norm,
    ),
}


def build(emission, y):
    """The prior is far from MU, so that a stray draw from it would show."""
    with pm.Model() as model:
        mu = pm.Uniform("mu", 0.1, 60, shape=2, default_transform=None)
        pmhmm.HMM("y", P, emission(mu), START, observed=y)
    return model


@np.errstate(divide="ignore")
def exact(case, mu=MU, y=None):
    y = case.y if y is None else y
    logs = np.where(np.isnan(y)[:, None], 0, np.log(case.density(y[:, None], mu)))
    return oracle.enumerated(logs, P, START, [len(y)])


def at_mu(count):
    return as_draws(mu=np.tile(MU, (count, 1)))


@pytest.fixture(scope="module", params=CASES)
def built(request):
    case = CASES[request.param]
    return case, build(case.emission, case.y)


@pytest.mark.cases(quick=["normal", "censored", "hurdle", "custom"])
def test_logp_and_its_gradient(built):
    check_logp(built, INTERPRETED)


@pytest.mark.exhaustive
def test_they_are_the_same_when_compiled(built):
    check_logp(built, "NUMBA")


def check_logp(built, mode):
    case, model = built
    mu, logp = model.value_vars[0], model.observedlogp
    value, gradient = model.compile_fn([logp, pytensor.grad(logp, mu)], inputs=[mu], mode=mode)(
        {"mu": MU}
    )
    assert value == pytest.approx(exact(case)[0])
    slopes = oracle.finite_differences(lambda m: exact(case, m)[0], MU)
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)


@pytest.mark.cases(quick=["normal"], slow=["custom", "censored list", "hurdle", "mixture"])
def test_states_and_pointwise_terms(built):
    case, model = built
    total, smoothed = exact(case)
    posterior = groups_of(pmhmm.recover_states(at_mu(2), model))["posterior"]
    np.testing.assert_allclose(posterior["y_state_probabilities"][1, 0], smoothed, atol=1e-9)
    terms = groups_of(pmhmm.compute_log_likelihood(at_mu(2), model))["log_likelihood"]["y"]
    without = [exact(case, y=np.where(np.arange(6) == t, np.nan, case.y))[0] for t in (1, 2, 4, 5)]
    np.testing.assert_allclose(terms[1, 0], total - np.array(without), rtol=1e-6)


@pytest.mark.cases(
    quick=["normal"], slow=["censored list", "hurdle", "custom", "off and on", "mixture"]
)
def test_imputed_and_future_values(built):
    case, model = built
    smoothed, gaps = exact(case)[1], np.isnan(case.y)
    idata = pmhmm.impute(at_mu(N_DRAWS), model, random_seed=1)
    drawn = groups_of(pmhmm.forecast(idata, 8, model, random_seed=2))["predictions"]
    assert (drawn["y_imputed"][..., ~gaps] == case.y[~gaps]).all()
    ahead = np.array([smoothed[-1] @ np.linalg.matrix_power(P, h) for h in range(1, 9)])
    for values, states in (
        (drawn["y_imputed"][..., gaps], smoothed[gaps]),
        (
            drawn["y_forecast"],
            ahead,
        ),
    ):
        share = (values < CUT).mean(["chain", "draw"])
        np.testing.assert_allclose(share, states @ case.below(MU), atol=2 / np.sqrt(N_DRAWS))
    # The horizon is longer than the series, and must not repeat its draws.
    future = drawn["y_forecast"].values.reshape(N_DRAWS, 8)
    assert np.mean(future[:, 0] == future[:, 6]) < 0.6


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["censored", "custom expression"])
def test_nuts_samples_them(name):
    case, grid = CASES[name], np.linspace(0.5, 6, 30)
    with pm.Model() as model:
        mu = pt.stack([1.0, pm.Uniform("high", 0.5, 6)])
        pmhmm.HMM("y", P, case.emission(mu), START, observed=case.y)
    weights = np.exp([exact(case, np.array([1, high]))[0] for high in grid])
    drawn = groups_of(nuts(model))["posterior"]["high"]
    assert drawn.mean() == pytest.approx(np.average(grid, weights=weights), abs=0.2)


def test_an_emission_without_draws_still_has_states():
    model = build(lambda mu: pm.CustomDist.dist(mu, logp=normal_logp), REALS)
    posterior = groups_of(pmhmm.recover_states(at_mu(2), model))["posterior"]
    np.testing.assert_allclose(posterior["y_state_probabilities"][0, 0], exact(CASES["normal"])[1])
    for function in pmhmm.impute, pmhmm.forecast:
        with pytest.raises(ValueError, match="cannot be drawn from"):
            function(at_mu(2), model=model)


@pytest.mark.slow
def test_a_truncation_that_rejects_every_draw_names_the_cure():
    def far_tail(mu):
        return pm.Truncated.dist(pm.Poisson.dist(mu), lower=10, max_n_steps=5)

    model = build(far_tail, np.array([11, np.nan, 10, 12]))
    for function in pmhmm.impute, pmhmm.forecast:
        with pytest.raises(ValueError, match="raise its max_n_steps"):
            function(at_mu(2), model=model)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"dist": lambda m, size: pm.Normal.dist(m)}, "size=size"),
        ({"dist": lambda m, size: m + pm.Normal.dist(size=size).sin()}, "no log density"),
        ({"dist": lambda m, size: student(m, size) + student(0, size)}, "no log density"),
        ({"dist": lambda m, size: student(student(m, size), size)}, "no log density"),
        ({"logp": lambda value, m: normal_logp(value, m).sum()}, "a term for each value"),
        ({"random": lambda m, rng, size: rng.normal(m, size=size)}, "no log density"),
    ],
)
def test_what_cannot_work_is_refused_when_the_model_is_built(functions, message):
    with pytest.raises(ValueError, match=message):
        build(lambda mu: pm.CustomDist.dist(mu, **functions), REALS)


def test_fractions_are_refused_for_censored_counts():
    with pytest.raises(ValueError, match="whole numbers"):
        build(CASES["censored counts"].emission, REALS)
