"""The default search reaches the published and best known maxima."""

import numpy as np
import pytest

import pmhmm
from pmhmm.emissions import Normal

MAXIMA = {
    "lamb": ("poisson", "stationary", [-201.044, -177.519, -166.488, -162.552, -160.059]),
    "geyser tied": (
        Normal(tied=True),
        "stationary",
        [-1210.488, -1099.632, -1053.391, -1046.101, -1034.753],
    ),
    "geyser": ("normal", "stationary", [-1210.488, -1092.794, -1051.137, -1038.599]),
    "earthquakes": ("poisson", "stationary", [-391.919, -342.318, -329.460, -327.832]),
    "earthquakes free": ("poisson", "free", [-391.919, -341.879, -328.527]),
    "so2": ("normal", "stationary", [-6974.285, -4320.590, -2801.864, -1794.050]),
    "ozone": ("normal", "stationary", [-147.335, -125.890]),
    "lambda": ("categorical", "stationary", [-67191.38, -66678.91]),
    "speed": ("normal", "free", [-305.33, -88.73]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MAXIMA)
def test_ten_seeds_reach_each_maximum(name, read, data_folder, lamb, geyser):
    y = {
        "lamb": lamb,
        "geyser": geyser,
        "earthquakes": read("earthquakes")["count"],
        "so2": np.log1p(read("marylebone_2003")["so2"]),
        "ozone": np.log(pmhmm.datasets.load("airquality")["ozone"]),
        "lambda": np.array(
            list("".join((data_folder / "lambda_NC_001416.fasta").read_text().split("\n")[1:]))
        ),
        "speed": read("speed")["rt"],
    }[name.split()[0]]
    emission, initial, maxima = MAXIMA[name]
    reached = []
    for seed in range(10):
        fits = pmhmm.select_order(
            y,
            range(1, len(maxima) + 1),
            emission,
            [],
            initial=initial,
            random_seed=seed,
            progressbar=False,
        ).fits
        assert all(fit.converged and not fit.degenerate for fit in fits.values())
        reached.append(
            [fit.loglik > best - 0.01 for fit, best in zip(fits.values(), maxima, strict=True)]
        )
    assert np.all(np.sum(reached, axis=0) >= [10, 10, 10, 10, 8][: len(maxima)])


def test_the_first_em_steps_are_the_textbook_ones(read):
    start = pmhmm.FrozenHMM([[0.9, 0.1], [0.1, 0.9]], "poisson", {"mu": [10, 30]}, "uniform")
    for steps, expected in enumerate([-413.27542, -343.76023, -343.13618]):
        fit = pmhmm.fit(read("earthquakes")["count"], initial="free", start=start, max_iter=steps)
        assert fit.loglik == pytest.approx(expected, abs=1e-5)
        assert not fit.converged
        assert "Not converged" in repr(fit)
        assert "Not converged" in repr(fit.summary())


@pytest.mark.parametrize("method", ["em", "direct"])
def test_the_lamb_criteria_and_estimates(lamb, method):
    fit = pmhmm.fit(lamb, 2, "poisson", method=method, random_seed=1)
    assert (fit.n_params, fit.n_obs) == (4, 240)
    assert (fit.aic, fit.bic) == pytest.approx((363.038, 376.960), abs=1e-3)
    np.testing.assert_allclose(fit.model.params["mu"], [0.25637, 3.11475], rtol=1e-3)
    np.testing.assert_allclose(fit.model.transition[[0, 1], [1, 0]], [0.01128, 0.31034], rtol=1e-3)
