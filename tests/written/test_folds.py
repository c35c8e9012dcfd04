"""Scores of held-out steps, where a written model makes them delicate."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pmhmm
from pmhmm.estimation.pymc_model.series import has_lags
from tests.written import models

Y = models.two_normals(80)
QUIET = {"random_seed": 1, "progressbar": False}


def selected(build, states, methods, **options):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return pmhmm.select_order(
            model=build, states=states, methods=methods, options=options, **QUIET
        )


@pytest.mark.slow
def test_folds_refuse_parameters_that_only_held_out_steps_inform():
    sequence = np.repeat([0, 1], 40)

    def emission(k):
        return pm.Normal.dist(pm.Normal("mu", shape=(2, k))[sequence], 2)

    selection = selected(
        models.around(emission, Y, lengths=[40, 40]),
        [1],
        ["vfold", "loo"],
        vfold={"folds": 2, "hold_out": "sequences"},
        loo={"draws": 100, "tune": 50, "chains": 2},
    )
    assert "informed by held-out steps alone" in " ".join(selection.notes)
    assert selection.table["elpd_loo"][1] == pytest.approx(selection.fits[1].loglik - 2, abs=1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("by_group", [True, False])
def test_only_a_start_that_follows_a_covariate_is_kept(by_group):
    rng, group = np.random.default_rng(1), np.arange(24) % 2
    first = np.where(rng.random(24) < 0.8, group, 1 - group)
    states = (first[:, None] + np.cumsum(rng.random((24, 4)) < 0.15, axis=1)) % 2
    y = rng.poisson(np.where(states, 12, 2)).ravel()

    def build(k):
        with pm.Model(coords={"state": range(k), "next_state": range(k), "g": [0, 1]}) as model:
            own = pm.Dirichlet("start", np.ones((2, k)), dims=("g", "state"))
            emission, start = pm.Poisson.dist(models.rates(k)), own[group if by_group else 0]
            pmhmm.HMM("y", models.rows(k), emission, start, lengths=[4] * 24, observed=y)
        return model

    selection = selected(build, [2], ["oehs"])
    assert ("a stationary or even one" in " ".join(selection.notes)) != by_group
    if by_group:
        covariates = pd.DataFrame({"g": group.repeat(4)})
        data = pmhmm.Observations(y, np.arange(96) // 4, covariates=covariates)
        twin = pmhmm.select_order(data, [2], "poisson", ["oehs"], formula="initial ~ g", **QUIET)
        assert selection.table["oehs"][2] == pytest.approx(twin.table["oehs"][2], abs=0.1)


@pytest.mark.parametrize(
    ("covariate", "expected"),
    [
        (lambda: Y[1:-1], True),
        (lambda: np.exp(Y[:-2]), True),
        (lambda: pm.Data("all", Y)[1:-1], True),
        (lambda: np.arange(78.0), False),
        (lambda: Y[1:-1] + np.random.default_rng(1).normal(size=78), False),
    ],
)
def test_lags_are_recognised(covariate, expected):
    def emission(k):
        return pm.Normal.dist(models.means(k) * covariate()[:, None])

    model = models.around(emission, Y[2:])(2)
    assert has_lags(model, model.observed_RVs[0], Y[2:]) == expected


@pytest.mark.exhaustive
def test_lags_rule_out_what_conditions_on_later_steps():
    build = models.regression(Y[1:41], Y[:40])
    selection = selected(build, [2], ["oehs"])
    assert "serves as the lag of later steps" in " ".join(selection.notes)
    fit = selection.fits[2]
    np.testing.assert_array_equal(fit.residuals(), fit.residuals("one_step"))
    with pytest.raises(ValueError, match="with lags, later steps depend"):
        selected(build, [1], ["loo"])
