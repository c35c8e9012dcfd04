"""Zero steps and covariates, which most tracks have, take no rival away."""

import numpy as np
import pytest
from scipy import signal

import pmhmm


@pytest.fixture(scope="module")
def steps():
    """Two lognormal states, whose deviations follow one another."""
    rng = np.random.default_rng(0)
    noise = signal.lfilter([0.5], [1, -0.8], rng.normal(size=600))
    return np.exp(3.0 * (np.arange(600) // 25 % 2) + noise)


@pytest.mark.slow
def test_a_few_zeros_leave_a_gamma_its_lags_and_its_other_shapes(steps):
    y = np.where(np.arange(600) % 100 == 5, 0, steps)
    family = pmhmm.emissions.Gamma(zero_mass=True)
    found = pmhmm.order.rivals(y, [1, 2, 3], family, random_seed=1)
    assert found.n_states == 2
    assert "a lognormal shape" in found.explanation
    assert "one lag" in found.explanation
    again = pmhmm.fit(y, 2, **found.arguments, random_seed=1)
    assert again.loglik == pytest.approx(found.fit.loglik, abs=0.01)


@pytest.mark.slow
def test_a_formula_on_the_moves_leaves_the_other_shapes(steps):
    data = pmhmm.Observations(steps, covariates={"x": np.random.default_rng(1).normal(size=600)})
    found = pmhmm.order.rivals(data, [2], "gamma", formula="transition ~ x", random_seed=1)
    assert "a lognormal shape" in found.explanation
    assert found.fit.formula[0].startswith("transition ~ x")
