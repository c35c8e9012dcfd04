"""Forecasts of one step, the running filter and the backtest."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pmhmm
from pmhmm.emissions import Autoregressive, Normal
from tests import oracle

RNG = np.random.default_rng(9)
MONTHS = pd.date_range("2000-01-01", periods=200, freq="MS")
Y = pd.Series(RNG.normal(3 * oracle.persistent(200, RNG, stay=10)), MONTHS)


@pytest.fixture(scope="module")
def fit():
    return pmhmm.fit(Y[:150], 2, random_seed=1)


def test_each_log_score_is_what_its_value_adds_to_the_likelihood(fit):
    model, table = fit.model, fit.one_step()
    logs = stats.norm.logpdf(Y.to_numpy()[:, None], model.params["mu"], model.params["sigma"])
    so_far = [oracle.in_logs(logs[:n], model.transition, model.initial)[0] for n in range(1, 9)]
    np.testing.assert_allclose(table["log_score"][:8].cumsum(), so_far)
    before = fit.filter().to_numpy()[:-1] @ model.transition
    np.testing.assert_allclose(table["mean"][1:], before @ model.params["mu"])


def test_the_scores_of_the_federal_funds_rate_equal_those_of_statsmodels(read):
    family = Autoregressive(Normal(tied=True), 1, given=1)
    table = pmhmm.fit(read("fedfunds")["fedfunds"], 2, family, random_seed=1).one_step()
    # MarkovRegression(y[1:], 2, exog=y[:-1]): llf_obs, llf, and predict(probabilities="predicted").
    np.testing.assert_allclose(table["log_score"][1:3], [-0.61778, -0.67326], atol=1e-4)
    assert table["log_score"].sum() == pytest.approx(-264.7107, abs=1e-4)
    np.testing.assert_allclose(table["mean"][1:3], [1.1310, 1.0779], atol=1e-3)


def test_a_filter_goes_on_over_dated_rows_absent_ones_and_bare_values(fit):
    running, whole = pmhmm.Filter(fit), fit.model.filter(Y.mask(Y.index == MONTHS[152]))
    first = running.update(Y[150:155].drop(MONTHS[152]))
    np.testing.assert_allclose(first, whole.loc[first.index])
    np.testing.assert_allclose(running.update(Y.to_numpy()[155:160]), whole[155:160])
    assert running.forecast(2).to_frame().index.equals(MONTHS[160:162])
    with pytest.raises(ValueError, match="comes before the last one"):
        running.update(Y[155:156])


def test_a_backtest_never_sees_the_future():
    options = {"emission": Autoregressive("normal", 1), "start": 150, "every": 20, "random_seed": 1}
    table, changed = (
        pmhmm.backtest(y, 2, **options) for y in (Y, Y + 50.0 * (Y.index >= MONTHS[180]))
    )
    assert table.index.equals(MONTHS[150:])
    pd.testing.assert_frame_equal(table[:30], changed[:30])
    assert table["mean"].iloc[30] == changed["mean"].iloc[30]
    assert table["log_score"].iloc[30] > changed["log_score"].iloc[30] + 100


def test_a_backtests_scores_equal_those_of_the_mixture_and_of_one_normal_on_its_window():
    row = pmhmm.backtest(Y, 2, start=150, every=10, window=100, level=0.8, random_seed=1).iloc[10]
    past, y = Y[60:160], Y.iloc[160]
    model = pmhmm.fit(past, 2, random_seed=1).model
    weights = model.filter(past).to_numpy()[-1] @ model.transition

    def cdf(x):
        return weights @ stats.norm.cdf(x, model.params["mu"], model.params["sigma"])

    crps = integrate.quad(lambda x: cdf(x) ** 2, -20, y)[0]
    crps += integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, 20)[0]
    assert row["crps"] == pytest.approx(crps, rel=2e-3)
    np.testing.assert_allclose([cdf(row["lower"]), cdf(row["upper"])], [0.1, 0.9], atol=1e-3)
    assert row["covered"] == (row["lower"] <= y <= row["upper"])
    assert row["log_score_one_state"] == pytest.approx(
        stats.norm.logpdf(y, past.mean(), past.std(ddof=0))
    )


def test_a_backtest_keeps_each_state_in_its_column():
    returns = pmhmm.datasets.load("sp500")["return"]
    table = pmhmm.backtest(returns, 2, start=1000, every=250, window=500, random_seed=1)
    blocks = table.assign(width=table["upper"] - table["lower"]).groupby(table.index // 250)
    assert len({np.sign(rows["P(state 0)"].corr(rows["width"])) for _, rows in blocks}) == 1


def test_a_backtest_begins_at_a_date_and_gives_one_state_the_terms_of_all():
    data = pmhmm.Observations(Y, covariates={"x": np.cos(np.arange(200))})
    formula = ["mu[1] ~ x", "transition[0, 1] ~ x"]
    table = pmhmm.backtest(data, 2, start="2015-01-01", formula=formula, random_seed=1)
    plain = pmhmm.backtest(data, 1, start=180, formula="mu ~ x")
    pd.testing.assert_series_equal(
        table["log_score_one_state"], plain["log_score"], check_names=False
    )


def test_a_forecasts_table_is_valid_latex(fit):
    assert r"95\%" in fit.forecast(2).to_frame().to_latex()


def test_the_benchmark_of_a_backtest_is_estimated_as_the_model_is():
    table = pmhmm.backtest(Y, 1, start=10, estimate="map")
    np.testing.assert_allclose(table["log_score_one_state"], table["log_score"])


def test_a_backtest_with_exact_entries_says_why_it_has_no_benchmark():
    data = pmhmm.Observations(np.sin(np.arange(40.0)), times=np.arange(40.0) ** 1.1)
    with pytest.raises(ValueError, match="no benchmark"):
        pmhmm.backtest(data, 2, start=30, chain=pmhmm.chains.ContinuousTime(exact=(1,)))
