"""What is too large is refused before any of it is made."""

import numpy as np
import pytest

import pmhmm
from pmhmm import order
from pmhmm.emissions import MvNormal

HUGE = 10**10
HMM = pmhmm.FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 8]})
Y = HMM.simulate(60, random_seed=1)[0]


def fitted():
    return pmhmm.fit(Y, start=HMM)


def selected(method, **options):
    return pmhmm.select_order(
        Y, [1, 2], "poisson", [method], options={method: options}, progressbar=False
    )


TOO_MANY = {
    "draws": lambda: pmhmm.sample(Y, 2, draws=HUGE),
    "tune": lambda: pmhmm.sample(Y, 2, tune=HUGE),
    "chains": lambda: pmhmm.sample(Y, 2, chains=HUGE),
    "chains of draws": lambda: pmhmm.sample(Y, 2, chains=1000, draws=10**6),
    "draws of many parameters": lambda: selected("evidence", draws=10**8),
    "loo draws": lambda: selected("loo", draws=HUGE),
    "starts": lambda: pmhmm.fit(Y, 2, n_starts=HUGE),
    "workers": lambda: pmhmm.fit(Y, 2, n_jobs=HUGE),
    "repeats": lambda: order.mchs(Y, [1], repeats=HUGE),
    "folds": lambda: order.vfold(Y, [1], folds=HUGE),
    "repeated folds": lambda: order.vfold(Y, [1], folds=50, repeats=10**6),
    "bootstrap tests": lambda: order.bootstrap_lrt(Y, [1, 2], draws=HUGE),
    "modified test": lambda: order.modified_lrt(Y, draws=HUGE),
    "merge test": lambda: order.merge_test(fitted(), [[0, 1]], bootstrap=HUGE),
    "merging": lambda: selected("merge", bootstrap=HUGE),
    "blocks": lambda: order.quasi_likelihood(Y, [1], block=10**30),
    "intervals": lambda: fitted().intervals(method="bootstrap", draws=HUGE),
    "lags": lambda: fitted().moments(HUGE),
    "bins": lambda: fitted().frequencies(HUGE),
    "plotted lags": lambda: pmhmm.plots.residuals(fitted(), lags=HUGE),
    "plotted bins": lambda: pmhmm.plots.densities(fitted(), bins=HUGE),
    "paths": lambda: HMM.sample_states(Y, np.int64(2**62)),
    "forecasts": lambda: HMM.forecast(Y, 10**5, 10**5),
    "imputations": lambda: HMM.impute(Y, HUGE),
}


@pytest.mark.parametrize("name", TOO_MANY)
def test_every_count_has_a_limit(name):
    with pytest.raises(ValueError, match="above the limit"):
        TOO_MANY[name]()


@pytest.mark.parametrize(
    ("width", "emission"),
    [(40_000, "mvnormal"), (40_000, MvNormal("diagonal")), (40_000, "normal"), (400, "mvnormal")],
    ids=str,
)
@pytest.mark.parametrize("function", [pmhmm.fit, pmhmm.sample])
def test_a_table_on_its_side_is_told_to_turn(function, width, emission):
    with pytest.raises(ValueError, match="pass its transpose"):
        function(np.random.default_rng(0).normal(size=(50, width)), 2, emission)


def test_a_prior_or_a_diagonal_still_allows_more_columns_than_steps():
    y = np.random.default_rng(0).normal(size=(8, 12))
    assert pmhmm.fit(y, 1, "mvnormal", prior=pmhmm.Prior()).converged
    assert pmhmm.fit(y, 1, MvNormal("diagonal")).converged
