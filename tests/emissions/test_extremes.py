"""Families on data at the edge of what they describe."""

from typing import ClassVar

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pmhmm
from pmhmm import emissions as em
from tests.emissions.cases import CASES

QUIET = {"random_seed": 1, "progressbar": False}


class Geometric(em.Univariate):
    """A user's family that does not say which values it allows."""

    name = "test_geometric"
    parameters: ClassVar = {"p": em.PROBABILITY}
    discrete = True

    def marginal(self, p, exposure):
        return em.Marginal(stats.geom, p=p["p"])

    def from_moments(self, mean, variance):
        return {"p": 1 / (mean + 0.01)}

    def default_prior(self, response):
        return {}

    def priors(self, hyper, p):
        return {"p": em.laws.Beta(1, 1)}


@pytest.mark.parametrize("value", [0, -1, 2.5])
def test_a_family_refuses_values_outside_its_distribution(value):
    with pytest.raises(ValueError, match="distribution can take"):
        pmhmm.fit([1, 2, 7, value, 3], 1, Geometric())


def test_outliers_among_a_users_counts_are_counts():
    waits = np.append(np.random.default_rng(0).geometric(0.5, 200), 500)
    model = pmhmm.fit(waits, 1, em.WithOutliers(Geometric()), random_seed=1).model
    assert model.params["p"] == pytest.approx(1 / waits[:-1].mean(), abs=0.02)
    draws = model.simulate(2000, random_seed=1)[0]
    assert np.all(draws == np.floor(draws))


def test_the_prior_of_a_beta_binomial_has_a_uniform_mean():
    family = em.BetaBinomial(n=10)

    def density(size, mean):
        p = {"alpha": mean * size, "beta": (1 - mean) * size}
        laws = family.priors(family.default_prior(None), p)
        return size * np.exp(sum(laws[name].logpdf(p[name]) for name in p))

    for mean in 0.02, 0.5, 0.9:
        assert integrate.quad(density, 0, np.inf, args=(mean,))[0] == pytest.approx(1)


@pytest.mark.slow
def test_the_prior_of_a_beta_binomial_allows_states_as_narrow_as_a_binomial():
    truth = pmhmm.FrozenHMM([[0.9, 0.1], [0.1, 0.9]], em.Binomial(n=5000), {"p": [0.3, 0.34]})
    y = truth.simulate(200, random_seed=1)[0]
    selection = pmhmm.select_order(y, [1, 2], em.BetaBinomial(n=5000), ["evidence"], **QUIET)
    assert selection.table["log_evidence"].idxmax() == 2


def test_a_skew_t_keeps_its_far_tail():
    model = pmhmm.FrozenHMM([[1]], "skew_t", {"mu": [0], "sigma": [1], "a": [3], "b": [0.8]})
    far = 1e9

    def on_log_scale(x):
        return np.exp(x + model.loglik([np.exp(x)]))

    tail = integrate.quad(on_log_scale, np.log(far), np.log(far) + 25, epsabs=0)[0]
    assert model.residuals([far])[0] == pytest.approx(stats.norm.isf(tail), rel=1e-4)


def with_outliers(name, gross):
    """Two states, a dozen moderate outliers and one gross value."""
    y, rng = np.array(CASES[name].model.simulate(600, random_seed=1)[0]), np.random.default_rng(1)
    y[rng.choice(600, 12, replace=False)] = rng.integers(20, 100, (12, *y.shape[1:]))
    if name != "poisson":
        y[y >= 20] *= rng.choice([-1, 1], np.sum(y >= 20))
    y[300] = gross
    return y


@pytest.mark.parametrize(
    ("name", "gross"),
    [
        ("normal", 10**7),
        pytest.param("poisson", 10**6, marks=pytest.mark.slow),
        pytest.param("mvnormal", 10**5, marks=pytest.mark.slow),
    ],
)
def test_one_gross_value_does_not_turn_moderate_outliers_into_a_state(name, gross, tmp_path):
    y = with_outliers(name, gross)
    selection = pmhmm.select_order(y, [2, 3], em.WithOutliers(name), "bic", **QUIET)
    assert selection.table["bic"].idxmin() == 2
    fit = selection.fits[2]
    # The wide distribution has some of its mass among the usual values, too.
    assert 12 < 600 * fit.model.params["outlier_share"][0] < 26
    np.testing.assert_allclose(fit.model.params["mu"], CASES[name].params["mu"], atol=0.5)
    assert np.isfinite(fit.residuals(random_seed=1)).all()
    pmhmm.save(fit, tmp_path / "fit.nc")
    assert pmhmm.load(tmp_path / "fit.nc").model.loglik(y) == pytest.approx(fit.loglik)


@pytest.mark.exhaustive
def test_pymc_gets_the_same_wide_distribution():
    y = with_outliers("normal", 10**7)
    model = pmhmm.fit(y, 2, em.WithOutliers("normal"), random_seed=1).model
    built = pmhmm.build_model(y, 2, em.WithOutliers("normal"))
    values = dict(model.params) | {"transition": model.transition}
    values["outlier_share"] = values["outlier_share"][0]
    (term,) = built.observed_RVs
    logp = pm.logp(term, y).eval({built[name]: value for name, value in values.items()})
    assert logp == pytest.approx(model.loglik(y))


def test_gross_values_do_not_keep_a_state_for_themselves():
    y = np.array(CASES["normal"].model.simulate(600, random_seed=1)[0])
    y[::50] = np.random.default_rng(1).uniform(-1e7, 1e7, 12)
    model = pmhmm.fit(y, 2, em.WithOutliers("normal"), random_seed=1).model
    np.testing.assert_allclose(model.params["mu"], [-1, 3], atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["von_mises", "wrapped_cauchy", em.WithOutliers("von_mises")])
@pytest.mark.parametrize("bins", [4, np.linspace(0, 2 * np.pi, 5), [-4, 0, 4], [2, 4]])
def test_frequencies_of_angles_go_round_the_circle(family, bins):
    angles = np.random.default_rng(0).vonmises(3.0, 2, 300)
    fit = pmhmm.fit(angles, 1, family, random_seed=1)
    table = fit.frequencies(bins)
    edges = np.append(table.index.left, table.index.right[-1])
    if np.ptp(edges) > 7:
        edges = edges.clip(-np.pi, np.pi)
    turned = (angles - edges[0]) % (2 * np.pi) + edges[0]
    assert table["observed"].tolist() == np.histogram(turned, edges)[0].tolist()
    for expected, left, right in zip(table["expected"], edges, edges[1:], strict=False):
        grid = np.linspace(left, right, 41)
        heights = np.exp([fit.model.loglik([angle]) for angle in grid])
        assert expected == pytest.approx(300 * integrate.simpson(heights, x=grid), rel=1e-3)


TWO = [[0.9, 0.1], [0.1, 0.9]]
PAIRS = em.Mixture("poisson", 2)


@pytest.mark.parametrize(
    ("mistake", "cure"),
    [
        (lambda: pmhmm.FrozenHMM(TWO, "wrapped_cauchy", {"mu": [0, 1], "rho": [1, 0]}), "below 1"),
        (lambda: pmhmm.fit([0, 1, 2], 1, "wrapped_cauchy", fixed={"rho": 1}), "below 1"),
        (lambda: pmhmm.FrozenHMM(TWO, PAIRS, {"mu": [1, 5], "weights": [1, 0]}), "or for each"),
        (lambda: pmhmm.fit(range(9), 2, PAIRS, fixed={"mu": [1, None]}), "or for each"),
        (lambda: pmhmm.fit(range(9), 2, fixed={"mu": {0: 1}}), "None where"),
        (lambda: em.WithOutliers("normal", 0.05), "fixed={'outlier_share'"),
    ],
)
def test_values_that_mean_nothing_or_two_things_are_refused(mistake, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        mistake()


@pytest.mark.parametrize(
    ("family", "tails"), [("skew_t", {"a": 0.8, "b": 3}), ("student_t", {"nu": 1.5})]
)
def test_tails_too_heavy_for_a_variance_have_no_autocorrelation(family, tails):
    y = np.random.default_rng(0).standard_t(2, 200)
    table = pmhmm.fit(y, 1, family, fixed=tails).moments(lags=1)
    assert table["sample"]["variance"] == pytest.approx(y.var())
    assert table["model"]["variance"] == np.inf
    assert np.isnan(table["model"]["acf 1"])


def test_a_gamma_state_that_a_lag_has_carried_far_off_keeps_its_distribution_function():
    p = {"mu": np.array([1e200, 1.0]), "sigma": np.array([1.0, 1e200])}
    below = em.Gamma().marginal(p, np.ones(1)).cdf(np.array([[2.0]]))
    np.testing.assert_allclose(below, [[0, 1]], atol=1e-12)
