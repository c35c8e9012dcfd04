"""Parts that are written apart work together, and agree with a likelihood that is written out."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.special import expit, logsumexp

import pmhmm
from pmhmm import chains
from pmhmm import emissions as em
from pmhmm.bayes.attach import attach
from tests import oracle

MATRIX = np.array([[0.9, 0.1], [0.3, 0.7]])
QUICK = {"random_seed": 1, "progressbar": False}


def by_enumeration(logs, start, matrices):
    """The log-likelihood of one sequence, with a matrix for each step."""
    paths = np.array([*itertools.product(range(logs.shape[1]), repeat=len(logs))])
    steps = np.arange(len(logs))
    moves = np.log(matrices[steps[1:], paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    return logsumexp(np.log(start[paths[:, 0]]) + moves + logs[steps, paths].sum(axis=1))


def logp_of(transition, emission, **arguments):
    import pymc as pm

    with pm.Model() as model:
        pmhmm.HMM("y", transition, emission(pm), **arguments)
    return float(model.compile_logp(mode="FAST_COMPILE")({}))


def normals(pm):
    return pm.Normal.dist([0.0, 2.0], 1.0)


Y = np.array([0.1, 1.7, 2.2, -0.4, 0.9, 2.5])
LOGS = stats.norm.logpdf(Y[:, None], [0, 2])
SAME = np.tile(MATRIX, (6, 1, 1))


def test_each_sequence_starts_in_the_stationary_distribution_of_its_first_matrix():
    matrices = np.random.default_rng(0).dirichlet([1, 1], (6, 2))
    parts = slice(4), slice(4, 6)
    expected = sum(
        by_enumeration(LOGS[part], oracle.stationary(matrices[part][0]), matrices[part])
        for part in parts
    )
    assert logp_of(matrices, normals, lengths=[4, 2], observed=Y) == pytest.approx(expected)


def test_in_continuous_time_the_stationary_start_is_that_of_the_rates():
    rates, times = np.array([[0, 0.2], [0.6, 0]]), [0, 1, 1.5, 4, 4.2, 7]
    found, expected = (
        logp_of(pmhmm.continuous_time(rates, times), normals, initial=start, observed=Y)
        for start in ("stationary", [0.75, 0.25])
    )
    assert found == pytest.approx(expected)


def test_a_pymc_model_takes_known_states():
    known = np.array([-1, 0, -1, -1, 1, -1])
    allowed = (known[:, None] < 0) | (known[:, None] == [0, 1])
    expected = by_enumeration(np.where(allowed, LOGS, -np.inf), np.array([0.75, 0.25]), SAME)
    for arguments in (
        {"observed": Y, "known_states": known},
        {"observed": Y, "known_states": allowed},
        {"observed": pmhmm.Observations(Y, known_states=known)},
    ):
        assert logp_of(MATRIX, normals, **arguments) == pytest.approx(expected)
    with pytest.raises(ValueError, match="names state 2"):
        logp_of(MATRIX, normals, observed=Y, known_states=2 * abs(known))


def test_a_pymc_model_takes_an_exposure():
    counts, exposure, mu = np.array([0, 5, 9, 1, 2, 30]), np.array([1, 2, 3, 1, 0.5, 6]), [1.0, 4.0]
    data, means = pmhmm.Observations(counts, exposure=exposure), np.outer(exposure, mu)
    cases = [
        (lambda pm: pm.Poisson.dist(mu), stats.poisson(means)),
        (lambda pm: [pm.Poisson.dist(own) for own in mu], stats.poisson(means)),
        (
            lambda pm: pm.NegativeBinomial.dist(mu=np.array(mu), alpha=3),
            stats.nbinom(3, 3 / (3 + means)),
        ),
    ]
    for emission, law in cases:
        expected = by_enumeration(law.logpmf(counts[:, None]), np.array([0.75, 0.25]), SAME)
        assert logp_of(MATRIX, emission, observed=data) == pytest.approx(expected)
    with pytest.raises(ValueError, match="only to Poisson"):
        logp_of(MATRIX, normals, observed=data)


def labelled(n=120):
    """The higher state is state 0, so sorting the states would contradict the labels."""
    y, states = pmhmm.FrozenHMM(MATRIX, "poisson", {"mu": [9, 1]}).simulate(n, 0)
    return y, np.where(np.arange(n) % 4, -1, states)


@pytest.mark.slow
def test_draws_keep_the_labels_of_known_states(tmp_path):
    y, known = labelled()
    idata = pmhmm.sample(pmhmm.Observations(y, known_states=known), 2, "poisson", **QUICK)
    assert idata.posterior["mu"].mean(["chain", "draw"]).values == pytest.approx([9, 1], abs=0.7)
    pmhmm.save(idata, tmp_path / "draws.nc")
    paths = pmhmm.recover_states(pmhmm.load(tmp_path / "draws.nc")).posterior["y_states"].values
    assert (paths[..., known >= 0] == known[known >= 0]).all()


@pytest.mark.slow
def test_the_evidence_with_every_state_known_has_its_closed_form():
    from scipy.special import betaln, gammaln

    y, states = pmhmm.FrozenHMM(MATRIX, "poisson", {"mu": [9, 1]}).simulate(60, 0)
    prior = pmhmm.Prior(stay=1, move=1, emission={"alpha": 1, "beta": 0.2})
    data = pmhmm.Observations(y, known_states=states)
    idata = pmhmm.sample(data, 2, "poisson", prior, "uniform", **QUICK)
    moves = pd.crosstab(states[:-1], states[1:]).to_numpy()
    sums, sizes = np.bincount(states, y), np.bincount(states)
    rates = np.log(0.2) + gammaln(1 + sums) - (1 + sums) * np.log(0.2 + sizes)
    exact = np.log(0.5) + betaln(*(1 + moves.T)).sum() + rates.sum() - gammaln(y + 1).sum()
    found = pmhmm.marginal_likelihood(idata, random_seed=1)
    assert found.reliable
    assert found.log_evidence == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("term", ["(1 | sequence)", "shared(1 | sequence)"])
def test_the_sd_of_a_random_intercept_can_be_fixed(term):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(8, 1)) + rng.normal(size=(8, 6))
    name = "mu_shared_sd" if "shared" in term else "mu_sd"
    fit = pmhmm.fit(list(y), 1, formula=f"mu ~ {term}", fixed={name: 0.4})
    (mu,), (sigma,) = fit.model.params.values()
    law = stats.multivariate_normal(np.full(6, mu), sigma**2 * np.eye(6) + 0.4**2)
    assert fit.loglik == pytest.approx(law.logpdf(y).sum(), abs=1e-3)
    assert mu == pytest.approx(y.mean(), abs=0.01)
    assert (fit.n_params, fit.standard_errors[name].max()) == (2, 0)


def test_classes_take_lags_of_the_deviations():
    family = em.Autoregressive(deviations=True)
    params = {"mu": [0, 3], "sigma": [1, 0.6], "rho": [0.5, -0.3]}
    matrices, shares = [MATRIX, np.array([[0.4, 0.6], [0.5, 0.5]])], np.array([0.3, 0.7])
    chain = {"class_transition": matrices, "class_shares": shares}
    model = pmhmm.FrozenHMM(chain, family, params, chain=chains.Classes(2))
    alone = [pmhmm.FrozenHMM(matrix, family, params) for matrix in matrices]
    y = [alone[i % 2].simulate(40, i)[0] for i in range(8)]
    joint = np.log(shares) + [[own.loglik(sequence) for own in alone] for sequence in y]
    each = logsumexp(joint, axis=1)
    assert model.loglik(y) == pytest.approx(each.sum())
    np.testing.assert_allclose(model.class_probabilities(y), np.exp(joint - each[:, None]))
    fit = pmhmm.fit(y, start=model)
    assert fit.converged
    assert each.sum() < fit.loglik < each.sum() + 15


def test_the_start_has_a_formula_under_phases():
    x = np.repeat([-1.0, 0.5, 1.0, 0.0] * 5, 6)
    y = np.random.default_rng(0).normal(3 * (np.arange(120) // 4 % 2))
    data = pmhmm.Observations(y, np.arange(120) // 6, covariates={"x": x})
    fit = pmhmm.fit(data, 2, chain=chains.Phases([0]), formula="initial ~ x", random_seed=1)
    intercept, slope = fit.coefficients.loc["initial", "estimate"]
    logs = stats.norm.logpdf(y[:, None], *fit.model.params.values())[:, [0, 1, 0]]
    matrices, expected = np.tile(fit.chain_params["phase_transition"], (6, 1, 1)), 0.0
    for first in range(0, 120, 6):
        odds = np.exp(intercept + slope * x[first])
        start = np.array([0.5, odds, 0.5]) / (1 + odds)
        expected += by_enumeration(logs[first : first + 6], start, matrices)
    assert fit.loglik == pytest.approx(expected)
    assert fit.converged
    assert fit.loglik >= pmhmm.fit(data, 2, chain=chains.Phases([0]), initial="free").loglik - 0.01


def test_a_gamma_with_zeros_can_be_rounded_or_have_a_log_link():
    zeros, y = em.Gamma(zero_mass=True), np.array([0, 1, 3, 0, 2.0])
    law = stats.gamma(4, scale=0.5)
    rounded = pmhmm.FrozenHMM([[1]], em.Rounded(zeros, 0.5), {"psi": 0.7, "mu": 2, "sigma": 1})
    chances = 0.7 * (law.cdf(y + 0.25) - law.cdf(y - 0.25)) / 0.5
    assert rounded.loglik(y) == pytest.approx(np.log(np.where(y, chances, 0.3)).sum())
    assert rounded.loglik([0.5]) == pytest.approx(np.log(0.7 * law.cdf(0.75) / 0.5))
    linked = pmhmm.FrozenHMM([[1]], em.LogLink(zeros), {"psi": 0.7, "mu": np.log(2), "cv": 0.5})
    assert linked.loglik(y) == pytest.approx(np.log(np.where(y, 0.7 * law.pdf(y), 0.3)).sum())
    for model in rounded, linked:
        values = model.simulate(2000, 0)[0]
        fitted = pmhmm.fit(values, 1, model.emission).model.params
        assert fitted["psi"] == pytest.approx(np.mean(values > 0), abs=1e-3)
        assert fitted["mu"] == pytest.approx(model.params["mu"], rel=0.05)
        assert stats.kstest(model.residuals(values, random_seed=0), "norm").pvalue > 0.01
    lagged = pmhmm.fit(values, 1, em.Autoregressive(linked.emission))
    assert lagged.model.params["rho"] == pytest.approx(0, abs=0.08)


def test_wrappers_that_commute_can_be_nested_in_either_order():
    for given, usual in [
        (em.Rounded(em.Mixture("normal", 2), 0.5), em.Mixture(em.Rounded("normal", 0.5), 2)),
        (em.LogLink(em.WithOutliers("gamma")), em.WithOutliers(em.LogLink("gamma"))),
        (
            em.Tied(em.Autoregressive("student_t", 2), "nu"),
            em.Autoregressive(em.Tied("student_t", "nu"), 2),
        ),
        (
            em.Censored(em.WithPointMass(em.Autoregressive(), at=1), upper=5),
            em.Autoregressive(em.WithPointMass(em.Censored("normal", upper=5), at=1)),
        ),
    ]:
        assert given == usual


def built_cases():
    rng = np.random.default_rng(0)
    z = np.arange(40) // 10 % 2
    y = rng.normal(3 * z)
    y[[5, 17]] = np.nan
    pair = np.column_stack([y, rng.normal(-2 * z)])
    table = pd.DataFrame({"a": y, "b": rng.poisson(2 + 5 * z)})
    often_zero = np.where(rng.random(40) < 0.3, 0.0, np.exp(y / 3))
    lagged, sequences = em.Autoregressive(deviations=True), [*pair[:, 1].reshape(4, 10)]
    known = np.where(np.arange(40) % 7, -1, z)
    return {
        "rounded": (y.round(), em.Rounded("normal", 1), {}),
        "rounded gamma": (np.ceil(np.exp(y / 3)), em.Rounded("gamma", 1), {}),
        "rounded with zeros": (np.ceil(often_zero), em.Rounded(em.Gamma(zero_mass=True), 1), {}),
        "log link with zeros": (often_zero, em.LogLink(em.Gamma(zero_mass=True)), {}),
        "censored": (y.clip(-0.5, 3.5), em.Censored("normal", -0.5, 3.5), {}),
        "mass at a limit": (y.clip(0), em.WithPointMass(em.Censored("normal", 0)), {}),
        "mixture with an exposure": (
            pmhmm.Observations(table, exposure=1 + rng.random(40)),
            em.Mixture({"a": "normal", "b": "poisson"}, 2),
            {},
        ),
        "point mass": (often_zero, em.WithPointMass("lognormal"), {}),
        "point mass round a mixture": (often_zero, em.WithPointMass(em.Mixture("normal", 2)), {}),
        "outliers round zeros": (often_zero, em.WithOutliers(em.Gamma(zero_mass=True)), {}),
        "mixture of streams": (table, em.Mixture({"a": "normal", "b": "poisson"}, 2), {}),
        "mixture of partial vectors": (pair, em.Mixture(em.MvNormal(tied=True), 2), {}),
        "outliers round partial vectors": (pair, em.WithOutliers("mvnormal"), {}),
        "lags round a point mass": (often_zero, em.Autoregressive(em.WithPointMass("normal")), {}),
        "classes with lags": (sequences, lagged, {"chain": chains.Classes(2)}),
        "phases with lags": (sequences, lagged, {"chain": chains.Phases([0])}),
        "known states": (pmhmm.Observations(y, known_states=known), "normal", {}),
        "known states with lags": (pmhmm.Observations(y, known_states=known), lagged, {}),
    }


@pytest.mark.cases(slow=["censored", "mixture of streams", "known states with lags"])
@pytest.mark.parametrize("name", built_cases())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_built_model_has_the_likelihood_of_the_kernels(name):
    y, emission, options = built_cases()[name]
    idata = pmhmm.sample(y, 2, emission, draws=4, tune=30, chains=1, **options, **QUICK)
    model = pmhmm.build_model(y, 2, emission, **options)
    kernels, graph = attach(idata, None), attach(idata, model, state_dims=())
    expected = [
        trellis.loglik() for trellis in kernels.series(None)[0].model.trellises(kernels.draws)
    ]
    np.testing.assert_allclose(graph.log_likelihood(graph.to_x(graph.draws)), expected, rtol=1e-7)
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")(model.initial_point())).all()
    drawn = pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE")
    assert drawn.shape == idata.observed_data["y"].shape
    assert np.isfinite(drawn).all()


COUNTS, EXPOSURE = np.array([0, 5, 9, 1, 2, 30]), np.array([1, 2, 3, 1, 0.5, 6])
KNOWN = np.array([-1, 0, -1, -1, 1, -1])


def written_logp(observed, streams=False, **options):
    counts = pm.Poisson.dist([1.0, 4.0])
    with pm.Model() as model:
        pmhmm.HMM("y", MATRIX, {"a": counts} if streams else counts, observed=observed, **options)
    return float(model.compile_logp(mode="FAST_COMPILE")({}))


def built_in_logp(values=COUNTS, **extras):
    model = pmhmm.FrozenHMM(MATRIX, "poisson", {"mu": [1, 4]})
    return pytest.approx(model.loglik(pmhmm.Observations(values, **extras)))


@pytest.mark.parametrize("extras", [{"exposure": EXPOSURE}, {"known_states": KNOWN}])
def test_a_stream_keeps_its_exposure_and_its_known_states(extras):
    observed = {"a": pmhmm.Observations(COUNTS, **extras)}
    assert written_logp(observed, streams=True) == built_in_logp(**extras)


def test_known_states_are_read_as_observations_read_them():
    expected = built_in_logp(known_states=KNOWN)
    masked = np.ma.masked_array(np.abs(KNOWN), KNOWN < 0)
    assert written_logp(COUNTS, known_states=masked) == expected
    assert written_logp(pd.Series(COUNTS), known_states=pd.Series(KNOWN)[::-1]) == expected
    for cut in 2, 3:
        values, known = np.split(COUNTS, [cut]), np.split(KNOWN, [cut])
        assert written_logp(values, known_states=known) == built_in_logp(values, known_states=known)


def test_a_gap_needs_its_exposure_for_it_can_be_drawn():
    data = pmhmm.Observations([1, np.nan, 2], exposure=[1, 0, 1])
    with pytest.raises(ValueError, match="exposure at the gaps"):
        written_logp(data)


@pytest.mark.parametrize("at", [0, 1])
def test_a_point_mass_at_or_beyond_a_limit_adds_to_the_censored_tail(at):
    family = em.Censored(em.WithPointMass("normal", at=at), lower=1)
    model = pmhmm.FrozenHMM([[1]], family, {"mu": 2, "sigma": 2, "mass": 0.3})
    at_limit = 0.3 + 0.7 * stats.norm.cdf(1, 2, 2)
    assert model.loglik([1.0, 3.0]) == pytest.approx(
        np.log(at_limit * 0.7 * stats.norm.pdf(3, 2, 2))
    )
    y = model.simulate(3000, random_seed=1)[0]
    assert y.min() == 1
    assert np.mean(y == 1) == pytest.approx(at_limit, abs=0.03)

    def loss(x):
        mass, normal = expit(x[0]), stats.norm(x[1], np.exp(x[2]))
        chance = np.where(y == 1, mass + (1 - mass) * normal.cdf(1), (1 - mass) * normal.pdf(y))
        return -np.log(chance).sum()

    best = optimize.minimize(loss, [0, 2, 0.7])
    assert pmhmm.fit(y, 1, family, random_seed=1).loglik == pytest.approx(-best.fun, abs=1e-3)


def test_the_quantiles_of_rounded_values_lie_on_their_grid():
    model = pmhmm.FrozenHMM([[1]], em.Rounded("gamma", 1), {"mu": 2, "sigma": 1})
    found = model.forecast([1.0, 2.0], 1).quantile(0.5)
    np.testing.assert_allclose(found, np.rint(stats.gamma.median(4, scale=0.5)), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_changed_model_does_not_pass_off_its_hidden_states_as_the_users():
    y, emission, options = built_cases()["classes with lags"]
    idata = pmhmm.sample(y, 2, emission, draws=3, tune=20, chains=1, **options, **QUICK)
    with pmhmm.build_model(y, 2, emission, **options) as model:
        pm.Potential("penalty", -(model["mu"] ** 2).sum())
    with pytest.raises(ValueError, match="changed after build_model"):
        pmhmm.recover_states(idata, model)
