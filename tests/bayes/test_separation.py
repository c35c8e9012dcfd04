"""The prior that keeps states apart: its density, its constant and its evidence."""

import itertools
from dataclasses import replace

import numpy as np
import pytensor
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pmhmm
from pmhmm import Prior
from pmhmm import emissions as em
from pmhmm.bayes.prior_mass import prior_mass
from pmhmm.bayes.specification import Specification
from pmhmm.distribution.tensors import INTERPRETED
from pmhmm.model.description import Description
from pmhmm.model.repulsion import SEPARATION_TERM
from pmhmm.parameters import laws
from tests import oracle
from tests.bayes.models import nuts, prior_draws
from tests.bayes.test_constrained import ALPHA, BETA, Paths, Y, exact
from tests.built import specification
from tests.emissions.cases import CASES
from tests.regression.cases import FAMILIES, MODELS, Model

APART = Prior(4, 1, {"alpha": ALPHA, "beta": BETA}, separation=2)
NORMAL = {"alpha": 3.0, "beta": 2.0, "mean": 1.0, "kappa": 0.2}
BUILT = [name for name in CASES if name != "mixture of tied vectors"]
EVERY = {name: Model(name) for name in CASES} | MODELS
EVERY |= {f"{name} with slopes": model for name, model in FAMILIES.items()}


def factor(squares, separation):
    """From the squared distance of each pair."""
    return np.prod([own**2 / (own**2 + separation**4) for own in squares], axis=0)


def of_rates(mu):
    return [4 * (np.sqrt(a) - np.sqrt(b)) ** 2 for a, b in itertools.combinations(mu.T, 2)]


def of_normals(mu, sigma):
    pairs = itertools.combinations(zip(mu.T, sigma.T, strict=True), 2)
    return [(m - n) ** 2 * (s**-2 + t**-2) / 2 + 2 * np.log(s / t) ** 2 for (m, s), (n, t) in pairs]


def model_for(emission, prior, n_states, **settings):
    return specification(Y, emission, prior, Description(**settings), n_states)


def log_factor(problem, structure, point):
    """The function of the coordinates, as the gap between the two priors' densities."""
    apart, local = (
        Specification(replace(problem, prior=Prior(separation=s)), structure).density(point)
        for s in (4.0, 0.0)
    )
    return apart.coordinates, lambda x: [a - b for a, b in zip(apart(x), local(x), strict=True)]


def test_the_factor_is_the_documented_one():
    problem, structure, point = Model("normal").model_for(Prior(), 3)
    coordinates, gap = log_factor(problem, structure, point)
    p = structure.named(point)
    expected = np.log(factor(of_normals(p["mu"], p["sigma"]), 4))
    assert expected < -5
    assert gap(coordinates.origin)[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.cases(
    quick=["poisson", "own", "lags", "normal with slopes"],
    slow=["normal", "gamma", "mvnormal", "streams", "von_mises"],
)
@pytest.mark.parametrize("name", EVERY)
def test_the_factor_has_the_right_slopes(name):
    n_states = 2 if EVERY[name].settings else 3
    coordinates, gap = log_factor(*EVERY[name].model_for(Prior(), n_states))
    value, slopes = gap(coordinates.origin)
    assert -np.inf < value < 0
    expected = oracle.finite_differences(lambda x: gap(x)[0], coordinates.origin, 1e-5)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.cases(quick=["gamma"])
@pytest.mark.parametrize("name", CASES)
def test_the_prior_vanishes_where_states_meet(name):
    problem, structure, point = Model(name).model_for(Prior())
    for value in map(structure.named(point).get, structure.family_layout):
        value[1] = value[0]
    coordinates, gap = log_factor(problem, structure, point)
    assert gap(coordinates.origin)[0] < -50


@pytest.mark.cases(quick=["gamma"], slow=["normal", "poisson", "mvnormal", "streams"])
@pytest.mark.parametrize("name", [*BUILT, "lags", "shared lags", "lagged vectors", "random"])
def test_the_built_model_has_a_factor_whose_mean_is_one(name):
    """PyMC draws the states and evaluates the factor, so it checks the constant too."""
    own = EVERY[name]
    data, prior = own.data([25, 1, 34]), Prior(separation=3)
    model = pmhmm.build_model(data, 3, own.emission, prior, formula=own.formula)
    term = model[SEPARATION_TERM]
    one = pytensor.function(model.free_RVs, term, mode=INTERPRETED, on_unused_input="ignore")
    draws = prior_draws(model, 1500).values()
    with np.errstate(all="ignore"):
        factors = np.exp([one(*values) for values in zip(*draws, strict=True)])
    assert np.nanmean(factors) == pytest.approx(1, abs=0.03 + 4 * np.nanstd(factors) / 1500**0.5)


def test_the_constant_of_two_rates_equals_its_integral():
    rates = stats.gamma.ppf((np.arange(1500) + 0.5) / 1500, ALPHA, scale=1 / BETA)
    pairs = np.stack(np.meshgrid(rates, rates), axis=-1)
    mass = model_for("poisson", APART, 2).prior_mass
    assert mass.log_mass == pytest.approx(np.log(factor(of_rates(pairs), 2).mean()), abs=0.04)
    assert 0 < mass.se < 0.015


def test_the_constant_allows_for_a_fixed_state():
    rates = np.random.default_rng(0).gamma(ALPHA, 1 / BETA, (200_000, 3))
    rates[:, 1] = 30
    mass = model_for("poisson", APART, 3, fixed={"mu": [np.nan, 30, np.nan]}).prior_mass
    assert mass.log_mass == pytest.approx(np.log(factor(of_rates(rates), 2).mean()), abs=0.04)


@pytest.mark.slow
def test_the_constant_of_a_crowd_equals_mehtas_integral():
    """Under a vast separation, the factor is the fourth power of Vandermonde's determinant."""
    k, separation, kappa = 8, 300.0, 0.2
    spec = model_for(em.Normal(tied=True), Prior(emission=NORMAL, separation=separation), k)
    expected = (gammaln(1 + 2 * np.arange(1, k + 1)) - gammaln(3)).sum()
    expected -= k * (k - 1) * np.log(kappa * separation**2)
    mass = prior_mass(spec.problem, spec.structure)
    assert mass.log_mass == pytest.approx(expected, abs=3.5 * mass.se)
    assert mass.se < 0.12


@pytest.mark.cases(quick=["normal"])
@pytest.mark.parametrize("emission", ["normal", "gamma", "mvnormal", "beta"])
def test_moving_the_particles_changes_no_constant(emission, monkeypatch):
    prior = Prior(separation=6)
    spec = specification(CASES[emission].data(50), emission, prior, Description(), 4)
    direct = prior_mass(spec.problem, spec.structure)
    monkeypatch.setattr("pmhmm.bayes.prior_mass._CROWDED", 0)
    monkeypatch.setattr("pmhmm.bayes.prior_mass._ROOMY", 0.02)
    monkeypatch.setattr("pmhmm.bayes.prior_mass._WANTED_WITH_MOVES", 0.02)
    moved = prior_mass(spec.problem, spec.structure)
    assert moved != direct
    assert moved.log_mass == pytest.approx(direct.log_mass, abs=0.08)


def test_the_evidence_of_counts_equals_a_sum_over_paths():
    found = pmhmm.order.evidence(
        Y, [2, 3], "poisson", False, initial="uniform", prior=APART, random_seed=1
    )
    rng, count = np.random.default_rng(0), 400_000
    for k in 2, 3:
        logs, member = exact(k), Paths(k).member
        picks = rng.choice(len(logs), count, p=np.exp(logs - logsumexp(logs)))
        shape, rate = ALPHA + np.nan_to_num(Y) @ member, BETA + ~np.isnan(Y) @ member
        after, before = (
            rng.gamma(shape[picks]) / rate[picks],
            rng.gamma(ALPHA, 1 / BETA, (count, k)),
        )
        gain = np.log(factor(of_rates(after), 2).mean() / factor(of_rates(before), 2).mean())
        assert gain > 0.5
        assert found.estimates[k].log_evidence == pytest.approx(logsumexp(logs) + gain, abs=0.1)
    assert found.table["reliable"].all()


@pytest.mark.slow
@pytest.mark.parametrize("k", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_the_evidence_of_normals_equals_a_mean_over_the_prior(k):
    y, rng, count = np.array([0.3, -0.2, 3.1, np.nan, 2.6, 0.1]), np.random.default_rng(0), 400_000
    sigma = np.sqrt(NORMAL["beta"] / rng.gamma(NORMAL["alpha"], size=(count, k)))
    mu = rng.normal(NORMAL["mean"], sigma / np.sqrt(NORMAL["kappa"]))
    rows = rng.gamma(1 + 3 * np.eye(k), size=(count, k, k))
    rows /= rows.sum(axis=2, keepdims=True)
    forward = np.full((count, k), 1 / k)
    for value in y:
        forward *= 1 if np.isnan(value) else stats.norm.pdf(value, mu, sigma)
        forward = np.einsum("di,dij->dj", forward, rows)
    expected = np.log(np.average(forward.sum(axis=1), weights=factor(of_normals(mu, sigma), 2)))
    prior = Prior(emission=NORMAL, separation=2)
    idata = pmhmm.sample(y, k, prior=prior, initial="uniform", random_seed=1, progressbar=False)
    found = pmhmm.marginal_likelihood(idata, random_seed=1)
    assert found.log_evidence == pytest.approx(expected, abs=0.1)


@pytest.mark.exhaustive
def test_pymcs_sampler_gives_the_same_evidence():
    model = pmhmm.build_model(Y, 3, "poisson", APART)
    theirs = pmhmm.marginal_likelihood(nuts(model, target_accept=0.9), model, random_seed=1)
    ours = pmhmm.order.evidence(Y, [3], "poisson", False, prior=APART, random_seed=1).estimates[3]
    assert theirs.reliable, theirs
    assert theirs.log_evidence == pytest.approx(ours.log_evidence, abs=0.12)


def test_a_map_fit_is_the_maximum_with_the_factor():
    y = np.random.default_rng(0).poisson(6, 200)
    prior = Prior(4, 2, {"alpha": 6, "beta": 1}, separation=3)
    model = pmhmm.fit(y, 2, "poisson", prior=prior, random_seed=1).model

    def log_posterior(mu):
        loglik = pmhmm.FrozenHMM(model.transition, "poisson", {"mu": mu}).loglik(y)
        return loglik + stats.gamma.logpdf(mu, 6).sum() + np.log(factor(of_rates(mu), 3))

    slopes = oracle.finite_differences(log_posterior, model.params["mu"])
    np.testing.assert_allclose(slopes, 0, atol=0.02)


@pytest.mark.parametrize("separation", [-1, np.nan, np.inf, "3", None])
def test_a_separation_must_be_a_size(separation):
    with pytest.raises(ValueError, match="separation must be 0 or a positive number"):
        Prior(separation=separation)


def test_a_vectors_log_density_adds_up_over_its_cells():
    mu, cov = np.array([1.0, -2]), np.array([[2, 0.7], [0.7, 0.5]])
    x = np.random.default_rng(0).normal(size=(5, 2))
    logs = laws.MvNormal(mu, cov[None]).logpdf(x).sum(axis=1)
    np.testing.assert_allclose(logs, stats.multivariate_normal.logpdf(x, mu, cov))
