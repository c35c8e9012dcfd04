"""The families that tie, round, censor or relink another, or give one value a probability."""

from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import pmhmm
from pmhmm import emissions as em
from pmhmm.engine.families import runs_without_python
from pmhmm.estimation.result import solution_of
from pmhmm.inference.frozen import definition_of
from pmhmm.model.description import Description
from tests import oracle
from tests.built import specification
from tests.emissions.cases import TRANSITION

NORMAL = {"mu": [0.0, 3.0], "sigma": [0.7, 1.2]}
WIDE = {"mu": 1, "sigma": 9, "nu": 5}


class Case(NamedTuple):
    emission: Any
    params: dict
    n_params: int
    logpdf: Any

    @property
    def model(self):
        return pmhmm.FrozenHMM(TRANSITION, self.emission, self.params)

    def data(self, n, seed=0):
        y = self.model.simulate(n, seed)[0].astype(float)
        y[3::11] = np.nan
        return y


def _censored(y, cdf, pdf):
    return np.log(cdf(-0.5) if y == -0.5 else 1 - cdf(3.5) if y == 3.5 else pdf(y))


def _spoiled(outlier_share, mu, sigma):
    usual, wide = stats.norm(mu, sigma), stats.t(5, 1, 9)
    return [
        lambda y, f=f: (
            (1 - outlier_share) * getattr(usual, f)(y) + outlier_share * getattr(wide, f)(y)
        )
        for f in ("cdf", "pdf")
    ]


CASES = {
    "tied": Case(
        em.Tied("student_t", "nu"),
        NORMAL | {"nu": 3.0},
        7,
        lambda y, mu, sigma, nu: stats.t.logpdf(y, nu, mu, sigma),
    ),
    "rounded": Case(
        em.Rounded("normal", 1.5),
        NORMAL,
        6,
        lambda y, mu, sigma: np.log(
            np.diff(stats.norm.cdf([y - 0.75, y + 0.75], mu, sigma))[0] / 1.5
        ),
    ),
    "point mass": Case(
        em.WithPointMass("lognormal", 0),
        {"mass": [0.6, 0.1]} | NORMAL,
        8,
        lambda y, mass, mu, sigma: np.log(
            mass if y == 0 else (1 - mass) * stats.lognorm.pdf(y, sigma, 0, np.exp(mu))
        ),
    ),
    "censored": Case(
        em.Censored(em.WithOutliers("normal", WIDE), -0.5, 3.5),
        {"outlier_share": 0.1} | NORMAL,
        7,
        lambda y, **p: _censored(y, *_spoiled(**p)),
    ),
    "gamma in logs": Case(
        em.LogLink("gamma"),
        {"mu": [0.0, 2.0], "cv": [0.6, 0.3]},
        6,
        lambda y, mu, cv: stats.gamma.logpdf(y, cv**-2, scale=np.exp(mu) * cv**2),
    ),
    "Weibull in logs": Case(
        em.LogLink("weibull"),
        {"mu": [0.0, 2.0], "alpha": [2.0, 4.0]},
        6,
        lambda y, mu, alpha: stats.weibull_min.logpdf(y, alpha, scale=np.exp(mu)),
    ),
    "counts in logs": Case(
        em.LogLink("poisson"),
        {"mu": [0.0, 2.3]},
        4,
        lambda y, mu: stats.poisson.logpmf(y, np.exp(mu)),
    ),
    "proportions in odds": Case(
        em.LogitLink("beta"),
        {"mu": [-1.0, 0.8], "nu": [40.0, 60.0]},
        6,
        lambda y, mu, nu: stats.beta.logpdf(y, nu * expit(mu), nu * expit(-mu)),
    ),
    "successes in odds": Case(
        em.LogitLink(em.Binomial(12)),
        {"mu": [-1.0, 1.5]},
        4,
        lambda y, mu: stats.binom.logpmf(y, 12, expit(mu)),
    ),
    "spread successes in odds": Case(
        em.LogitLink(em.BetaBinomial(30)),
        {"mu": [-1.0, 1.5], "nu": [12.0, 20.0]},
        6,
        lambda y, mu, nu: stats.betabinom.logpmf(y, 30, nu * expit(mu), nu * expit(-mu)),
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def test_the_likelihood_equals_enumeration_with_scipys_density(case):
    y, model = case.data(12, seed=3), case.model
    states = [{key: value[k] for key, value in model.params.items()} for k in range(2)]
    logs = np.array([[0 if np.isnan(v) else case.logpdf(v, **p) for p in states] for v in y])
    due = oracle.enumerated(logs, TRANSITION, [2 / 3, 1 / 3], [12])[0]
    assert model.loglik(y) == pytest.approx(due)


@pytest.mark.cases(quick=["tied"])
@pytest.mark.parametrize("name", CASES)
def test_a_fit_recovers_the_parameters_and_is_saved(name, tmp_path):
    case = CASES[name]
    fit = pmhmm.fit(case.data(2000), 2, case.emission, n_starts=4, random_seed=1)
    assert (fit.converged, fit.n_params) == (True, case.n_params)
    for key, value in case.model.params.items():
        assert np.all(np.abs(fit.model.params[key] - value) < 4 * fit.standard_errors[key]), key
        assert np.all(fit.standard_errors[key] < 0.3 * np.abs(value).max()), key
    pmhmm.save(fit, tmp_path / "fit.nc")
    assert pmhmm.load(tmp_path / "fit.nc").model.loglik(fit.data) == pytest.approx(fit.loglik)


def test_residuals_and_moments_agree_with_a_simulation(case):
    model, y = case.model, case.data(4000)
    residuals = model.residuals(y, "one_step", random_seed=1)
    assert stats.kstest(residuals[~np.isnan(y)], "norm").pvalue > 0.001
    ahead = model.forecast(y[:20], 1, draws=20_000, random_seed=1)
    error = ahead.draws.std() / np.sqrt(20_000)
    assert ahead.mean[0] == pytest.approx(ahead.draws.mean(), abs=4 * error)


@pytest.mark.cases(quick=["censored"])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("formula", [None, "mu ~ step_number"])
def test_the_gradient_of_the_posterior(name, formula):
    case = CASES[name]
    description = Description.from_arguments("markov", "stationary", None, None, 2, formula)
    spec = specification(case.data(60), case.emission, None, description, 2)
    density = spec.density(spec.structure.point(definition_of(case.model).estimate))
    x = density.coordinates.origin + 0.1 * np.random.default_rng(0).normal(
        size=density.coordinates.size
    )
    slopes = oracle.finite_differences(lambda at: density(at)[0], x)
    np.testing.assert_allclose(density(x)[1], slopes, atol=1e-5)


def test_states_narrower_than_the_grid_get_their_width():
    rng = np.random.default_rng(0)
    y = rng.normal(3.0 * (np.arange(400) // 20 % 2), 0.25).round()
    assert pmhmm.fit(y, 2, n_starts=4, random_seed=1).loglik > 0  # which no probability gives
    fit = pmhmm.fit(y, 2, em.Rounded("normal", 1), n_starts=4, random_seed=1)
    assert fit.loglik < -100
    np.testing.assert_allclose(fit.model.params["sigma"], 0.25, atol=0.05)


@pytest.mark.parametrize(
    ("family", "values", "atoms"),
    [
        (em.Rounded("normal", 0.5, 0.2), np.arange(-9.8, 12, 0.5), []),
        (em.Rounded("gamma", 0.5), np.arange(0.5, 30, 0.5), []),
        (em.Censored(em.Rounded("normal", 0.5), 0, 2), np.arange(0, 2.5, 0.5), [0, 2]),
    ],
)
def test_the_probabilities_on_a_grid_sum_to_one(family, values, atoms):
    model = pmhmm.FrozenHMM([[1]], family, {"mu": 1, "sigma": 1})
    chances = [np.exp(model.loglik([y])) * (1 if y in atoms else 0.5) for y in values]
    assert sum(chances) == pytest.approx(1)
    drawn = model.simulate(4000, 1)[0]
    np.testing.assert_allclose([np.isclose(drawn, y).mean() for y in values], chances, atol=0.025)


def test_lagged_counts_are_taken_for_each_unit_of_exposure():
    family = em.Autoregressive(em.LogLink("poisson"), given=1)
    model = pmhmm.FrozenHMM([[1]], family, {"mu": 1, "rho": 0.5})
    y, exposure = np.array([3.0, 20, 0, 9]), np.array([1.0, 4, 0.5, 2])
    means = exposure[1:] * np.e * np.sqrt((y[:-1] + 0.5) / exposure[:-1])
    due = stats.poisson.logpmf(y[1:], means).sum()
    assert model.loglik(pmhmm.Observations(y, exposure=exposure)) == pytest.approx(due)


def test_counts_lag_their_logarithms():
    family = em.Autoregressive(em.LogLink("poisson"), shared=True, deviations=True, given=1)
    model = pmhmm.FrozenHMM(TRANSITION, family, {"mu": [1.0, 3.0], "rho": 0.5})
    y, mu = np.array([3.0, 0, 5, 22, 18, 2]), np.array([1.0, 3.0])
    paths, logs = oracle.every_path(np.zeros((6, 2)), TRANSITION, [2 / 3, 1 / 3], [6])
    means = np.exp(mu[paths[:, 1:]] + 0.5 * (np.log(y[:-1] + 0.5) - mu[paths[:, :-1]]))
    due = np.logaddexp.reduce(logs + stats.poisson.logpmf(y[1:], means).sum(axis=1))
    assert model.loglik(y) == pytest.approx(due)


def test_successes_lag_their_log_odds():
    family = em.Autoregressive(em.LogitLink("binomial"), given=1)
    model = pmhmm.FrozenHMM([[1]], family, {"mu": 0.3, "rho": 0.5})
    y, trials = np.array([3.0, 20, 0, 9]), np.array([10.0, 20, 4, 11])
    chances = expit(0.3 + 0.5 * np.log((y + 0.5) / (trials - y + 0.5))[:-1])
    due = stats.binom.logpmf(y[1:], trials[1:], chances).sum()
    assert model.loglik(pmhmm.Observations(y, exposure=trials)) == pytest.approx(due)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["counts in logs", "proportions in odds", "successes in odds"])
def test_lagged_values_are_simulated_from_their_own_law(name):
    family = em.Autoregressive(CASES[name].emission, shared=True, deviations=True)
    model = pmhmm.FrozenHMM(TRANSITION, family, CASES[name].params | {"rho": 0.5})
    residuals = model.residuals(model.simulate(1500, 1)[0], random_seed=1)[1:]
    assert stats.kstest(residuals, "norm").pvalue > 0.001
    assert abs(np.corrcoef(residuals[1:], residuals[:-1])[0, 1]) < 0.08


def test_a_lagged_proportion_is_drawn_around_its_shifted_mean():
    family = em.Autoregressive(em.LogitLink("beta"))
    model = pmhmm.FrozenHMM([[1]], family, {"mu": 0, "nu": 8, "rho": 0.5})
    draws = model.forecast([0.5, 0.9], 1, draws=4000, random_seed=1).draws
    assert stats.kstest(draws.ravel(), stats.beta(6, 2).cdf).pvalue > 0.001


def test_an_ignored_value_gives_way_to_the_one_before():
    family = em.Autoregressive(ignore=[50], given=1)
    model = pmhmm.FrozenHMM([[1]], family, {"mu": 1, "sigma": 20, "rho": 0.5})
    sequences = [[2, 4, 50, 50, 6], [50, 8]]
    due = stats.norm.logpdf([4, 50, 50, 6, 8], 1 + 0.5 * np.array([2, 4, 4, 4, 50]), 20).sum()
    assert model.loglik(sequences) == pytest.approx(due)
    assert model.forecast([2, 4, 50], 1, random_seed=1).mean[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: em.Tied("normal", "nu"), "some of the parameters"),
        (lambda: em.Tied("mvnormal", "mu"), "plain family of single values"),
        (lambda: em.Rounded("poisson", 1), "real or a positive family"),
        (lambda: em.WithPointMass(em.Rounded("normal", 1)), "need no point mass"),
        (lambda: em.Rounded("normal", 0), "positive number"),
        (lambda: em.LogLink("normal"), "needs a Weibull"),
        (lambda: em.LogitLink("gamma"), "needs a beta"),
        (lambda: em.WithPointMass("poisson"), "continuous family"),
        (lambda: em.Censored("normal"), "finite lower or upper"),
        (lambda: em.WithOutliers(em.WithPointMass("normal")), "no wide distribution"),
        (lambda: pmhmm.fit([1, 2, 2.5], 1, em.Rounded("normal", 1)), "multiples of 1"),
        (lambda: pmhmm.fit([1, 2, 4], 1, em.Censored("normal", upper=3)), "lie from -inf to 3"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("family", ["normal", "lognormal", "weibull"])
@pytest.mark.parametrize("wrap", [lambda f: em.Rounded(f, 0.5), lambda f: em.Censored(f, 1, 6)])
def test_tails_that_have_a_formula_are_compiled_and_agree_with_scipy(family, wrap):
    p = {"alpha": [1.5, 30], "beta": [1, 5]} if family == "weibull" else NORMAL
    model = pmhmm.FrozenHMM(TRANSITION, wrap(family), p)
    y = model.simulate(12, 1)[0]
    y[:2] = 1, 6
    problem, _, estimate = solution_of(pmhmm.fit(y, start=model, max_iter=0))
    assert runs_without_python(problem.family, problem.response)
    (marginal,) = model.emission.marginals(problem.response, estimate.params)
    masses = np.broadcast_to(marginal.mass(y[:, None]), (12, 2))
    is_rounded, has_mass = isinstance(model.emission, em.Rounded), masses > 1e-250
    np.testing.assert_allclose(
        problem.table(estimate)[has_mass], np.log(masses[has_mass] * (1 + is_rounded)), atol=1e-9
    )


class _Laplace:
    def logpdf(self, y, p, exposure):
        return -abs(y - p["mu"]) / p["sigma"] - np.log(2 * p["sigma"])

    def marginal(self, p, exposure):
        return em.Marginal(stats.laplace, loc=p["mu"], scale=p["sigma"])


class _MixedIn(_Laplace, em.Normal):
    name = "mixed_in"


class _OtherScale(em.Normal):
    name = "other_scale"

    def working(self, y):
        return np.arcsinh(y)


@pytest.mark.parametrize(("family", "law"), [(_MixedIn, stats.laplace), (_OtherScale, stats.norm)])
def test_a_subclass_is_rounded_by_its_own_tails(family, law):
    y = np.array([0.0, 1, 2, 6, 3])
    model = pmhmm.FrozenHMM([[1.0]], em.Rounded(family(), 1), {"mu": [1], "sigma": [1.5]})
    due = np.log(law.cdf(y + 0.5, 1, 1.5) - law.cdf(y - 0.5, 1, 1.5)).sum()
    assert model.loglik(y) == pytest.approx(due)


@pytest.mark.parametrize(
    ("family", "params"),
    [
        ("weibull", {"alpha": [1e6, 1], "beta": [5.1, 10]}),
        ("normal", {"mu": [5, 9], "sigma": [1e-10, 9]}),
    ],
)
def test_a_rounded_state_on_one_value_has_a_gradient(family, params):
    y = np.where(np.arange(60) < 30, 5.0, 1 + np.arange(60) * 7 % 23)
    model = pmhmm.FrozenHMM(TRANSITION, em.Rounded(family, 1), params)
    assert pmhmm.fit(y, start=model, method="direct").loglik > model.loglik(y) + 1
