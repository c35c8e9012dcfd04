"""Fits, draws and selections with each chain that is more than one matrix."""

import functools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pmhmm
from pmhmm import chains
from pmhmm.emissions import Autoregressive
from pmhmm.support.compat import groups_of
from tests.chains.processes import EMISSION, PROCESSES, RATES

slow = pytest.mark.slow
# Phases can change places, so their parameters have no one true value.
identified = pytest.mark.parametrize("name", [name for name in PROCESSES if name != "phases"])


@pytest.fixture(params=PROCESSES)
def name(request):
    return request.param


@functools.cache
def fitted(name):
    case = PROCESSES[name]
    return pmhmm.fit(case.data([60] * 30), 3, chain=case.chain, random_seed=1, n_starts=8)


@slow
@identified
def test_parameters_are_counted_and_recovered(name):
    case, fit = PROCESSES[name], fitted(name)
    assert fit.converged
    assert not fit.notes
    assert fit.n_params == case.n_params + 6
    assert fit.loglik > case.model().loglik(fit.data)
    assert fit.loglik == pytest.approx(fit.model.loglik(fit.data))
    intervals = fit.intervals(0.9999)
    for key, value in (case.params | {"sojourn_times": case.model().sojourn_times}).items():
        inside = (intervals[key][0] <= value) & (value <= intervals[key][1])
        assert np.all(inside | fit.boundary[key])
        assert fit.boundary[key].sum() <= 1
    assert fit.bic < fit.icl
    assert f"{case.chain.name} chain" in str(fit)


@slow
def test_a_saved_fit_is_whole_and_is_a_start(name, tmp_path):
    fit = fitted(name)
    pmhmm.save(fit, tmp_path / "fit.nc")
    again = pmhmm.load(tmp_path / "fit.nc")
    assert (str(again), again.chain) == (str(fit), fit.chain)
    assert again.model.loglik(again.data) == pytest.approx(fit.loglik, abs=1e-9)
    refit = pmhmm.fit(again.data, start=again.model, max_iter=3)
    assert (refit.chain, refit.loglik) == (fit.chain, pytest.approx(fit.loglik, abs=1e-4))


@pytest.mark.cases(slow=["classes"])
def test_checks_pictures_and_the_bootstrap(name):
    fit = fitted(name)
    moments = fit.moments(3)
    np.testing.assert_allclose(moments["model"], moments["sample"], atol=0.15)
    counts = fit.frequencies()
    assert np.all(
        np.abs(counts["observed"] - counts["expected"]) < 4 * counts["expected"] ** 0.5 + 2
    )
    assert np.nanstd(fit.residuals("one_step")) == pytest.approx(1, abs=0.06)
    for draw in (
        pmhmm.plots.states,
        pmhmm.plots.densities,
        pmhmm.plots.residuals,
        pmhmm.plots.forecast,
    ):
        assert draw(fit).axes
    lower, upper = fit.intervals(method="bootstrap", draws=60, random_seed=1)["sojourn_times"]
    widths = (upper - lower) / (2 * 1.96 * fit.standard_errors["sojourn_times"])
    assert np.all((widths > 0.6) & (widths < 1.5))


@pytest.mark.cases(slow=["rates"])
def test_random_intercepts_are_integrated_on_any_chain(name):
    case, rng = PROCESSES[name], np.random.default_rng(3)
    data = case.data([30] * 8)
    data = data.changed(values=data.values + 0.5 * rng.normal(size=8)[data.sequence, None])
    fit = pmhmm.fit(data, formula="mu ~ shared(1 | sequence)", start=case.model())
    sd, total = fit.coefficients.loc["mu", "all", "sd(1 | sequence)"]["estimate"], 0.0
    bare = pmhmm.FrozenHMM(fit.chain_params, "normal", fit.model.params, chain=fit.chain)
    z = np.linspace(-6, 6, 241)
    for s in range(8):
        own = data.take(np.flatnonzero(data.sequence == s))
        logs = [bare.loglik(own.changed(values=own.values - sd * at)) for at in z]
        total += logsumexp(logs + stats.norm.logpdf(z)) + np.log(z[1] - z[0])
    assert sd > 0.1
    assert fit.loglik == pytest.approx(total, abs=5e-3)
    assert fit.model.loglik(data) == pytest.approx(total, abs=5e-3)


@pytest.mark.cases(slow=["rates"])
@identified
def test_draws_serve_everything_that_takes_them(name, tmp_path):
    case = PROCESSES[name]
    data, quiet = case.data([50] * 12), {"random_seed": 1, "progressbar": False}
    idata = pmhmm.sample(data, 3, chain=case.chain, draws=300, tune=300, chains=2, **quiet)
    pmhmm.save(idata, tmp_path / "draws.nc")
    idata = pmhmm.load(tmp_path / "draws.nc")
    posterior = groups_of(idata)["posterior"]
    for key, value in case.params.items():
        lower, upper = np.quantile(posterior[key].values, [0.001, 0.999], axis=(0, 1))
        inside = [(lower <= own) & (own <= upper) for own in (value, value[::-1])]
        assert max(own.mean() for own in inside[: 1 + (name == "classes")]) > 0.85
    few = idata.isel(draw=slice(0, 20))
    states = groups_of(pmhmm.recover_states(few, random_seed=1))["posterior"]
    assert (states["y_states"].values == case.model().viterbi(data)).mean() > 0.75
    terms = groups_of(pmhmm.compute_log_likelihood(few, kind="one_step"))["log_likelihood"]["y"]
    assert terms.values.sum(axis=2).mean() == pytest.approx(case.model().loglik(data), abs=15)
    for done in pmhmm.forecast(few, 3, random_seed=1), pmhmm.impute(few, random_seed=1):
        assert all(np.isfinite(v).all() for v in groups_of(done)["predictions"].values())
    replicas = groups_of(pmhmm.predictive_check(few, random_seed=1))["posterior_predictive"]["y"]
    assert replicas.values.mean() == pytest.approx(np.nanmean(data.values), abs=0.3)


@pytest.mark.cases(slow=["stays"])
@identified
def test_the_evidence_is_the_likelihood_averaged_over_the_prior(name):
    """For two fixed emissions, by plain Monte Carlo with the prior written out."""
    case, rng, emission = PROCESSES[name], np.random.default_rng(0), {"mu": [0, 3], "sigma": 1.0}
    data = case.data([12] * 4)
    chain = chains.ContinuousTime(interval=0.5) if name == "rates" else case.chain

    def rows(*shape):
        stay = rng.beta(4, 1, (*shape, 2, 1))
        return np.where(np.eye(2), stay, 1 - stay)

    draw = {
        "transition": rows,
        "dwell_alpha": lambda: 1 / rng.random(2) - 1,
        "rates": lambda: rng.exponential(1 / (4 * 0.5), (2, 2)) * (1 - np.eye(2)),
        "class_transition": lambda: rows(2),
        "class_shares": lambda: rng.dirichlet([1, 1]),
    }
    models = (
        pmhmm.FrozenHMM({k: draw[k]() for k in case.params}, "normal", emission, chain=chain)
        for _ in range(4000)
    )
    logs = np.array([model.loglik(data) for model in models])
    idata = pmhmm.sample(data, 2, chain=chain, fixed=emission, random_seed=1, progressbar=False)
    evidence = pmhmm.marginal_likelihood(idata, random_seed=1)
    assert evidence.log_evidence == pytest.approx(logsumexp(logs) - np.log(4000), abs=0.12)


@pytest.mark.cases(slow=["rates"])
def test_the_order_is_selected_with_the_chain(name):
    case = PROCESSES[name]
    methods = ["bic", "icl", "pml", "oehs", "vfold", "bic_q", "merge"]
    with pytest.raises(ValueError, match="needs the Markov chain"):
        pmhmm.select_order(case.data([9] * 3), [2, 3], "normal", ["merge"], chain=case.chain)
    data, settings = case.data([50] * 10), {"random_seed": 1, "progressbar": False}
    found = pmhmm.select_order(
        data, range(1, 5), "normal", methods[:-1], chain=case.chain, **settings
    )
    assert found.choices["bic"] == 3
    assert found.choices["oehs"] >= 3
    assert found.fits[3].n_params == case.n_params + 6
    assert "equal steps" not in str(found)


@pytest.mark.parametrize("name", ["stays", "classes"])
def test_what_a_chain_cannot_do_is_refused(name):
    case = PROCESSES[name]
    data = case.data([20] * 3)
    if name == "stays":
        with pytest.raises(ValueError, match="remembers only 1"):
            pmhmm.fit(data, 2, Autoregressive(lags=2, deviations=True), chain=case.chain)
        with pytest.raises(ValueError, match="can have no formula"):
            pmhmm.fit(data, 2, formula="dwell_alpha ~ x", chain=case.chain)
    with pytest.raises(ValueError, match="takes no times"):
        case.model().simulate(2, times=[1, 2])
    with pytest.raises(ValueError, match="have no times"):
        case.model().forecast(data, times=[1, 2])
    with pytest.raises(ValueError, match="has the params"):
        pmhmm.FrozenHMM(case.params | {"rates": RATES}, "normal", EMISSION, chain=case.chain)
