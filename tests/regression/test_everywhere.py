"""Formulas and lags in simulation, forecasts, order methods, draws, files and pictures."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import pmhmm
from pmhmm.emissions import Autoregressive, WithOutliers
from pmhmm.support.compat import groups_of
from tests.emissions.cases import TRANSITION
from tests.regression.cases import (
    FAMILIES,
    MODELS,
    covariates,
    herd,
    switching_autoregression,
    switching_regression,
)
from tests.regression.test_likelihood import QUICK

BOTH, EVERY = ["mu ~ x + shared(g)", "transition ~ z"], MODELS | FAMILIES
HAMILTON = Autoregressive(shared=True, deviations=True)
SHORT = {"draws": 300, "tune": 300, "chains": 2}


@functools.cache
def setting(name):
    table = switching_regression(300, 4)
    table.loc[[20, 21, 150], "y"] = np.nan
    return {
        "formula": (pmhmm.Observations(table["y"], covariates=table), {"formula": BOTH}),
        "lags": (switching_autoregression(300, 4), {"emission": HAMILTON}),
        "random": (herd(8, 40, 4)[0], {"formula": "mu ~ shared(1 | sequence)"}),
    }[name]


@functools.cache
def fitted(name):
    data, options = setting(name)
    return pmhmm.fit(data, 2, random_seed=0, **options)


@functools.cache
def posterior(name):
    data, options = setting(name)
    return pmhmm.sample(data, 2, **SHORT, random_seed=0, progressbar=False, **options)


@pytest.fixture(params=["formula", "lags", pytest.param("random", marks=pytest.mark.slow)])
def name(request):
    return request.param


@pytest.mark.cases(quick=("moves", "deviations and all", "shared lags", *QUICK[2:4]))
@pytest.mark.parametrize("case", [n for n in EVERY if "random" not in n])
def test_simulated_series_have_normal_and_independent_residuals(case):
    model, table = EVERY[case].frozen(), covariates(3000, 5)
    values, states = model.simulate(3000, 1, covariates=table)
    data = pmhmm.Observations(values, covariates=table)
    assert states.shape == (3000,)
    for series in data, model.simulate_like(EVERY[case].data([1500, 1500]), 2):
        for column in np.asarray(model.residuals(series, "one_step", 3)).reshape(3000, -1).T:
            seen = ~np.isnan(column)
            assert stats.kstest(column[seen], "norm").pvalue > 1e-4
            pairs = seen[1:] & seen[:-1]
            assert abs(np.corrcoef(column[1:][pairs], column[:-1][pairs])[0, 1]) < 0.09


def test_outliers_do_not_follow_the_lags_but_feed_them():
    family = WithOutliers(Autoregressive(), wide={"mu": 100, "sigma": 0.01, "nu": 30})
    params = {"mu": [0], "sigma": [0.01], "rho": [0.5], "outlier_share": 0.3}
    y = pmhmm.FrozenHMM([[1]], family, params).simulate(500, 0)[0]
    assert (np.minimum(np.abs(y[1:] - 100), np.abs(y[1:] - y[:-1] / 2)) < 0.1).all()
    assert np.mean(np.abs(y - 100) < 0.1) == pytest.approx(0.3, abs=0.07)


def test_a_forecast_follows_future_covariates():
    fit, future = fitted("formula"), covariates(4, 9)
    found, beta = (
        fit.model.forecast(fit.data, covariates=future, random_seed=0),
        fit.coefficients["estimate"],
    )
    p = np.asarray(fit.model.filter(fit.data))[-1, 1]
    for t, row in future.iterrows():
        up, down = (
            expit(beta["transition", move] @ [1, row["z"]]) for move in ("0 to 1", "1 to 0")
        )
        p = p * (1 - down) + (1 - p) * up
        means = [
            beta["mu", k] @ [1, row["x"]] + beta["mu", "all", "g[T.b]"] * (row["g"] == "b")
            for k in (0, 1)
        ]
        assert found.state_probabilities[t, 1] == pytest.approx(p)
        assert found.mean[t] == pytest.approx(np.dot(means, [1 - p, p]))
    np.testing.assert_allclose(found.draws.mean(axis=0), found.mean, atol=0.4)
    with pytest.raises(ValueError, match="future values of 'x'"):
        fit.model.forecast(fit.data, 4)
    with pytest.raises(ValueError, match=r"'z' is missing at .*forecast step 3"):
        fit.model.forecast(fit.data, covariates=future.assign(z=[0, 0, None, 0]))


@pytest.mark.parametrize("gap", [False, True])
def test_a_forecast_of_deviations_decays_to_the_states_means(gap):
    mu, y = np.array([0.0, 4.0]), np.array([0.2, 3.8, 4.4, 6.0] + [np.nan] * gap)
    model = pmhmm.FrozenHMM(TRANSITION, HAMILTON, {"mu": mu, "sigma": 1.0, "rho": 0.7})
    found, now = model.forecast(y, 5, 4000, random_seed=0), model.filter(y)[3]
    ahead = np.arange(1, 6) + gap
    expected = [
        now @ np.linalg.matrix_power(TRANSITION, h) @ mu + 0.7**h * (6 - now @ mu) for h in ahead
    ]
    np.testing.assert_allclose(found.mean, expected, atol=0.08)
    np.testing.assert_allclose((found.draws < found.quantile(0.9)).mean(axis=0), 0.9, atol=0.02)
    with pytest.raises(ValueError, match="gaps cannot be filled"):
        model.impute(y)


def test_a_forecast_does_not_guess_a_gap_that_later_values_depend_on():
    model = pmhmm.FrozenHMM(
        [[1]], Autoregressive(lags=2), {"mu": [0], "sigma": [1], "rho": [0.5, 0.4]}
    )
    assert model.forecast([0, np.nan, 1, 2]).mean == pytest.approx([1.4])
    with pytest.raises(ValueError, match="2 whole, successive"):
        model.forecast([0, 0, np.nan, 2])


@pytest.mark.slow
def test_a_category_that_training_lacks_is_not_scored():
    rng, site = np.random.default_rng(3), np.repeat(list("aabbc"), 40)
    y = 50.0 * (site == "c") + rng.normal(size=200)
    data = pmhmm.Observations(
        y, np.arange(200) // 40, covariates={"site": site, "id": np.arange(200) // 40}
    )
    settings = {"hold_out": "sequences", "random_seed": 1}
    found = pmhmm.order.vfold(data, [1, 2], formula="mu ~ site", **settings)
    assert "20.0% of the steps" in found.notes[0]
    assert found.table["vfold"][1] == pytest.approx(stats.norm.logpdf(y[:160]).sum(), abs=6)
    with pytest.raises(ValueError, match="training fold lacks"):
        pmhmm.order.vfold(data, [1, 2], formula="mu ~ C(id)", **settings)


def test_a_forecast_is_as_unsure_as_the_sequences_own_level():
    y = list(np.random.default_rng(0).normal(size=(30, 8)) + np.linspace(-4, 4, 30)[:, None])
    fit = pmhmm.fit(y, 1, formula="mu ~ (1 | sequence)", random_seed=0)
    (mu, sigma), sd = (
        (v[0] for v in fit.model.params.values()),
        fit.coefficients["estimate"].iloc[1],
    )
    share = sd**2 / (sd**2 + sigma**2)
    expected = stats.norm(mu + share * (3 - mu), sigma * np.sqrt(1 + share))
    found = fit.model.forecast([3.0], 2, random_seed=0)
    np.testing.assert_allclose(
        found.quantile([0.1, 0.9])[:, 1], expected.ppf([0.1, 0.9]), atol=0.08
    )


def test_gaps_are_filled_at_their_own_covariates():
    fit = fitted("formula")
    filled, beta = fit.model.impute(fit.data, 2000, 0), fit.coefficients["estimate"]
    rows = fit.data.covariates.iloc[filled.steps]
    means = [
        beta["mu", k, "Intercept"]
        + beta["mu", k, "x"] * rows["x"]
        + beta["mu", "all", "g[T.b]"] * (rows["g"] == "b")
        for k in (0, 1)
    ]
    np.testing.assert_allclose(
        filled.mean, (filled.state_probabilities * np.transpose(means)).sum(axis=1)
    )
    np.testing.assert_allclose(filled.draws.mean(axis=0), filled.mean, atol=0.3)


def test_a_saved_fit_opens_whole(name, tmp_path):
    fit = fitted(name)
    pmhmm.save(fit, tmp_path / "fit.nc")
    again = pmhmm.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit)
    assert again.model.loglik(again.data) == pytest.approx(fit.loglik)
    pd.testing.assert_frame_equal(again.coefficients, fit.coefficients)


@pytest.mark.slow
def test_checks_and_pictures_agree_with_the_data(name):
    fit = fitted(name)
    counts, moments = fit.frequencies(6), fit.moments(2)
    assert counts["observed"].sum() == fit.n_obs == pytest.approx(counts["expected"].sum())
    assert stats.chisquare(counts["observed"], counts["expected"]).pvalue > 0.01
    np.testing.assert_allclose(moments["model"], moments["sample"], rtol=0.25, atol=0.1)
    assert fit.icl > fit.bic
    ahead = {"covariates": covariates(5)} if name == "formula" else {}
    for figure in (
        pmhmm.plots.states(fit),
        pmhmm.plots.residuals(fit),
        pmhmm.plots.forecast(fit, **ahead),
    ):
        plt.close(figure)
    figure = pmhmm.plots.densities(fit)
    x, density = figure.axes[0].lines[-1].get_data()
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.03)
    plt.close(figure)


def test_effects_are_drawn_with_their_bands():
    fit = fitted("formula")
    figure, beta = pmhmm.plots.effects(fit), fit.coefficients["estimate"]
    labels = [(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes]
    assert labels == [
        ("x", "mu"),
        ("g", "mu"),
        ("z", "probability of a move"),
        ("z", "stationary share"),
    ]
    (z, up), (_, down) = (line.get_data() for line in figure.axes[2].lines)
    np.testing.assert_allclose(up, expit(beta["transition", "0 to 1"] @ [z**0, z]))
    np.testing.assert_allclose(figure.axes[3].lines[1].get_ydata(), up / (up + down))
    band = figure.axes[2].collections[0].get_paths()[0].vertices
    near_zero = band[band[:, 0] == z[np.abs(z).argmin()], 1]
    ends = expit(fit.coefficients.loc[("transition", "0 to 1", "Intercept"), ["lower", "upper"]])
    np.testing.assert_allclose(np.sort(near_zero), ends, atol=0.02)
    plt.close(figure)
    with pytest.raises(ValueError, match="no covariates"):
        pmhmm.plots.effects(fitted("lags"))


@pytest.mark.slow
def test_draws_agree_with_the_fit_and_keep_their_model(name, tmp_path):
    pmhmm.save(posterior(name), tmp_path / "draws.nc")
    idata, fit = pmhmm.load(tmp_path / "draws.nc"), fitted(name)
    key = "rho" if name == "lags" else "mu_coefficients"
    drawn = groups_of(idata)["posterior"][key].values
    lower, upper = fit.intervals(0.6)[key]
    assert np.all((lower < drawn.mean(axis=(0, 1))) & (drawn.mean(axis=(0, 1)) < upper))
    few = idata.isel(draw=slice(None, None, 3))
    states = groups_of(pmhmm.recover_states(few))["posterior"]["y_state_probabilities"]
    assert (
        np.abs(
            states.mean(["chain", "draw"]).values - np.asarray(fit.model.smooth(fit.data))
        ).mean()
        < 0.01
    )
    ahead = {"covariates": covariates(3)} if name == "formula" else {"steps": 3}
    future = groups_of(pmhmm.forecast(few, random_seed=0, **ahead))["predictions"]["y_forecast"]
    np.testing.assert_allclose(
        future.mean(["chain", "draw"]).values.ravel(),
        fit.model.forecast(fit.data, **ahead).mean,
        atol=0.7,
    )
    checked = groups_of(pmhmm.predictive_check(few, random_seed=0))
    assert (
        checked["log_likelihood"]["y"].shape[-1]
        == checked["posterior_predictive"]["y"].shape[-1]
        == fit.n_obs
    )
    if name == "lags":
        with pytest.raises(ValueError, match="one_step"):
            pmhmm.compute_log_likelihood(few)
    else:
        assert not groups_of(pmhmm.impute(few))["predictions"]["y_imputed"].isnull().any()


@pytest.mark.slow
def test_the_evidence_of_a_regression_equals_its_closed_form():
    table = switching_regression(40, 0)
    hyper = {"mean": 2.0, "kappa": 0.5, "alpha": 3.0, "beta": 8.0}
    data, prior = (
        pmhmm.Observations(table["y"], np.arange(40) // 8, covariates=table),
        pmhmm.Prior(emission=hyper, effect=0.5),
    )
    idata = pmhmm.sample(
        data, 1, prior=prior, formula="mu ~ x + (1 | sequence)", random_seed=0, progressbar=False
    )
    x, unit, same = (
        stats.zscore(table["x"]),
        0.5 * table["y"].std(ddof=0),
        np.kron(np.eye(5), np.ones((8, 8))),
    )
    variances, sds = stats.invgamma(3, scale=8), stats.halfnorm(scale=unit)
    grid = (np.arange(150) + 0.5) / 150
    densities = [
        stats.multivariate_normal.pdf(
            table["y"],
            np.full(40, 2.0),
            v * (np.eye(40) + 2) + unit**2 * np.outer(x, x) + sd**2 * same,
        )
        for v in variances.ppf(grid)
        for sd in sds.ppf(grid[2::5])
    ]
    found = pmhmm.marginal_likelihood(idata, random_seed=0)
    assert found.reliable
    assert found.log_evidence == pytest.approx(np.log(np.mean(densities)), abs=0.08)


@pytest.mark.exhaustive
def test_pymcs_own_draws_give_the_same_evidence_and_the_users_states(name):
    import pymc as pm

    data, options = setting(name)
    model = pmhmm.build_model(data, 2, **options)
    start = {
        rv.name: groups_of(posterior(name))["posterior"][rv.name].values[0, 0]
        for rv in model.free_RVs
    }
    idata = pm.sample(
        **SHORT,
        model=model,
        initvals=start,
        cores=1,
        random_seed=0,
        progressbar=False,
        nuts_sampler="pymc",
    )
    ours, theirs = (
        pmhmm.marginal_likelihood(posterior(name), random_seed=0),
        pmhmm.marginal_likelihood(idata, model, random_seed=0),
    )
    assert ours.log_evidence == pytest.approx(
        theirs.log_evidence, abs=0.2 + 3 * np.hypot(ours.se, theirs.se)
    )
    assert groups_of(pmhmm.recover_states(idata, model))["posterior"]["y_states"].max() == 1


@pytest.mark.cases(slow=["lags"])
def test_every_default_method_finds_the_order_or_says_why_it_cannot(name):
    data, options = setting(name)
    extra = {"mchs": {"repeats": 2}, "evidence": SHORT}
    found = pmhmm.select_order(
        data, [1, 2, 3], **options, options=extra, random_seed=0, progressbar=False
    )
    skipped = {"mscad", "merge"} | ({"pml"} if name != "formula" else set())
    assert {
        note.split()[1].rstrip(",") for note in found.notes if "does not apply" in note
    } == skipped
    assert set(found.choices) >= {"aic", "bic", "icl", "oehs", "mchs"}
    assert found.choices["bic"] == found.recommended == 2
    assert min(found.choices[key] for key in ("aic", "icl", "mchs")) == 2
    assert np.isfinite(found.table[["oehs", "mchs", "log_evidence"]]).all(axis=None)


@pytest.mark.slow
def test_lags_keep_bic_and_cross_validation_from_adding_states():
    y = switching_autoregression(600, 1)
    plain, lagged = (
        pmhmm.select_order(y, [1, 2, 3], family, ["bic", "oehs"], random_seed=0, progressbar=False)
        for family in ("normal", HAMILTON)
    )
    assert (plain.choices["bic"], lagged.choices["bic"]) == (3, 2)
    assert any("stretches of 20 steps" in note for note in lagged.notes)
    assert lagged.table["oehs"][2] == pytest.approx(lagged.table["loglik"][2], rel=0.05)


@pytest.mark.parametrize(
    "method", ["mscad", "merge", "aic_q", "two_step", "min_distance", "loo", "pml"]
)
def test_methods_without_meaning_say_so(method):
    with pytest.raises(ValueError, match=f"{method} does not apply: .*lags"):
        pmhmm.select_order(setting("lags")[0], [1, 2], HAMILTON, [method], progressbar=False)


@pytest.mark.cases(slow=["lags"])
def test_the_bootstrap_agrees_with_the_curvature(name):
    fit, key = fitted(name), "rho" if name == "lags" else "mu_coefficients"
    wald, boot = (
        np.diff(fit.intervals(0.8, m, 150, 0)[key], axis=0) for m in ("wald", "bootstrap")
    )
    np.testing.assert_allclose(boot, wald, rtol=0.3)
