"""Forecasts and imputations: their steps, their sequences, and the scale of their values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmhmm
from pmhmm.emissions import Categorical

STICKY = np.array([[0.9, 0.1], [0.2, 0.8]])
MODEL = pmhmm.FrozenHMM(STICKY, "normal", {"mu": [0, 4], "sigma": 1})


def test_the_band_of_a_fit_carries_the_uncertainty_of_its_parameters():
    """For one normal state, the exact band is that of Student's t."""
    y = np.random.default_rng(0).normal(size=12)
    fit = pmhmm.fit(y, 1)
    exact = stats.t(11, y.mean(), y.std(ddof=1) * np.sqrt(1 + 1 / 12)).ppf([0.05, 0.95])
    band = fit.model.forecast(y, 1, random_seed=1).quantile([0.05, 0.95])[:, 0]
    np.testing.assert_allclose(band, exact, atol=0.04 * np.ptp(exact))
    known = pmhmm.FrozenHMM([[1]], "normal", fit.model.params).forecast(y, 1)
    assert known.quantile(0.95)[0] == pytest.approx(y.mean() + y.std() * stats.norm.ppf(0.95))


def test_each_sequence_is_forecast():
    table = pd.DataFrame({"y": [0.0, 4, 0.1, 4.1, -0.1, 3.9], "who": list("ababab")})
    found = MODEL.forecast(pmhmm.Observations(table, groups="who"), 2).to_frame()
    assert found.index.tolist() == [("a", 1), ("a", 2), ("b", 1), ("b", 2)]
    for name, rows in table.groupby("who"):
        np.testing.assert_allclose(found.loc[name], MODEL.forecast(rows["y"], 2).to_frame())


def test_the_circle_is_cut_opposite_the_mean():
    model = pmhmm.FrozenHMM([[1]], "von_mises", {"mu": 3.0, "kappa": 4})
    found = model.forecast(np.array([3.0]), 1).quantile([0.05, 0.5, 0.95])[:, 0]
    np.testing.assert_allclose(found, 3 + stats.vonmises(4).ppf([0.05, 0.5, 0.95]), atol=1e-6)


def test_labels_get_their_probabilities():
    p = np.array([[0.7, 0.2, 0.1], [0.1, 0.1, 0.8]])
    model = pmhmm.FrozenHMM(STICKY, Categorical(categories=["low", "mid", "high"]), {"p": p})
    y, names = pd.Series(["low", None, "high"]), ["P(low)", "P(mid)", "P(high)"]
    ahead, gap = model.forecast(y, 1).to_frame(), model.impute(y).to_frame()
    np.testing.assert_allclose(ahead[names].iloc[0], model.filter(y).iloc[-1] @ STICKY @ p)
    np.testing.assert_allclose(gap[names].iloc[0], model.smooth(y).iloc[1] @ p)
    assert "50%" not in {*ahead, *gap}


@pytest.fixture(scope="module")
def sloped():
    days, x = pd.date_range("2024-01-01", periods=200), np.sin(np.arange(200.0))
    y = pd.Series(MODEL.simulate(200, random_seed=1)[0] + x, days)
    data = pmhmm.Observations(y, covariates={"x": x})
    return pmhmm.fit(data, 2, formula="mu ~ x", random_seed=1)


@pytest.mark.parametrize("steps", [1, 2])
def test_steps_must_agree_with_the_covariates(sloped, steps):
    with pytest.raises(ValueError, match="3 rows"):
        sloped.model.forecast(sloped.data, steps, covariates={"x": [0, 1, 2]})


def test_dated_rows_are_placed_by_their_times(sloped):
    later = sloped.data.index[-1] + pd.to_timedelta([1, 90], "D")
    found = sloped.forecast(covariates=pd.DataFrame({"x": [0.0, 0.0]}, later))
    assert found.steps.tolist() == [1, 90]
    np.testing.assert_allclose(found.state_probabilities[1], sloped.model.stationary, atol=1e-6)
