"""Maxima against other programs', and what a fit says of its coefficients."""

import numpy as np
import pytest

import pmhmm
from pmhmm.emissions import Autoregressive, Gamma, Normal
from tests.regression.cases import switching_autoregression, switching_regression

TIED, BOTH = Normal(tied=True), ["mu ~ x", "transition ~ z"]


def observed(table, y="y", groups=None):
    return pmhmm.Observations(table[y], groups and table[groups], covariates=table)


def published(read):
    """The data, the model, and the peer's log-likelihood, parameter count and some coefficients."""
    funds, growth, speed = read("fedfunds"), read("hamilton_gnp")["rgnp"], read("speed")
    speed, free = speed.assign(left=speed.groupby("series")["Pacc"].shift()), {"initial": "free"}
    track = {"step": Gamma(zero_mass=True), "angle": "von_mises"}
    return {
        "funds": (
            funds["fedfunds"],
            Autoregressive(TIED, given=1),
            {},
            -264.7107,
            7,
            [0.7245, -0.0989, 0.7631, 1.0612],
        ),
        "taylor": (
            observed(funds[3:], "fedfunds"),
            Autoregressive(TIED, given=1),
            {"formula": "mu ~ ogap + inf"},
            -229.2561,
            11,
            [0.1355, 0.0343, -0.0274, 0.2125],
        ),
        "hamilton": (
            growth,
            Autoregressive(TIED, 4, shared=True, deviations=True, given=4),
            {},
            -181.2634,
            9,
            [-0.3588, 1.1635, 0.0135, -0.0575, -0.247, -0.2129],
        ),
        "own lags": (
            growth,
            Autoregressive(TIED, 2, deviations=True, given=2),
            {},
            -179.3235,
            9,
            [],
        ),
        "speed": (
            observed(speed, "rt", "series"),
            "normal",
            free | {"formula": "transition ~ left"},
            -38.1219,
            9,
            [-3.8347, 7.9887],
        ),
        "accuracy": (
            observed(speed, ["rt", "corr"], "series"),
            {"rt": "normal", "corr": "bernoulli"},
            free | {"formula": "corr_p ~ Pacc"},
            -294.3840,
            11,
            [0.2173, -0.5676, 1.1527, 2.1450],
        ),
        "elk": (
            observed(read("elk"), ["step", "angle"], "ID"),
            track,
            free | {"formula": "transition ~ scale(dist_water)"},
            -1884.7466,
            15,
            [-2.0369, -0.3664],
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["funds", "taylor", "hamilton", "own lags", "speed", "accuracy", "elk"]
)
def test_the_default_search_reaches_published_maxima(read, name):
    data, emission, options, loglik, count, coefficients = published(read)[name]
    for seed in range(2):
        fit = pmhmm.fit(data, 2, emission, random_seed=seed, **options)
        assert (fit.loglik, fit.n_params) == (pytest.approx(loglik, abs=1e-3), count)
    found = fit.coefficients["estimate"].to_numpy()
    assert fit.converged
    assert all(np.abs(found - value).min() < 1e-3 for value in coefficients)


@pytest.fixture(scope="module")
def table():
    return switching_regression(400, 1)


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e6), (1e3, 1.7e9)])
def test_the_unit_and_origin_of_covariates_change_nothing(table, unit, origin):
    formula = ["mu ~ x * g", "transition ~ z"]
    moved = table.assign(x=table["x"] * unit + origin, z=table["z"] * unit + origin)
    first, second = (
        pmhmm.fit(observed(t), 2, formula=formula, random_seed=0) for t in (table, moved)
    )
    assert (second.loglik, second.n_params) == (
        pytest.approx(first.loglik, abs=1e-5),
        first.n_params,
    )
    for term in "x", "z", "x:g[T.b]":
        a, b = (fit.coefficients.xs(term, level="term") for fit in (first, second))
        np.testing.assert_allclose(b * unit, a, atol=1e-3)


@pytest.mark.parametrize("deviations", [False, True])
@pytest.mark.parametrize("prior", [None, pmhmm.Prior()])
def test_nor_do_those_of_lagged_values(deviations, prior):
    y, family = switching_autoregression(300, 0), Autoregressive(deviations=deviations)
    first, second = (
        pmhmm.fit(v, 2, family, prior=prior, random_seed=0) for v in (y, 1e7 + 100 * y)
    )
    assert second.loglik + 300 * np.log(100) == pytest.approx(first.loglik, abs=1e-3)
    a, b = (np.sort(fit.standard_errors["rho"].ravel()) for fit in (first, second))
    np.testing.assert_allclose(a, b, rtol=1e-2)


def test_states_with_lags_are_in_order_of_their_levels():
    params = {"mu": [0, 1.0], "sigma": [1, 0.3], "rho": [0.2, 0.8]}
    y = pmhmm.FrozenHMM([[0.97, 0.03], [0.03, 0.97]], Autoregressive(), params).simulate(400, 1)[0]
    fit = pmhmm.fit(y + 20, 2, Autoregressive(), fixed={"rho": [None, None]}, random_seed=0)
    np.testing.assert_allclose(fit.model.params["rho"].ravel(), [0.2, 0.8], atol=0.15)


@pytest.mark.parametrize("slope", [0.001, 0.08])
def test_an_angle_can_wind_round_and_its_intercept_lie_at_the_cut(slope):
    t, noise = np.arange(-120, 121), np.random.default_rng(0).vonmises(0, 10, 241)
    data = pmhmm.Observations(
        (slope * t + noise - noise.mean()) % (2 * np.pi) - np.pi, covariates={"t": t}
    )
    fit = pmhmm.fit(data, 1, "von_mises", formula="mu ~ t")
    assert fit.coefficients["estimate"].iloc[1] == pytest.approx(slope, abs=0.001)
    lower, upper = fit.intervals(method="bootstrap", draws=40, random_seed=0)["mu_coefficients"]
    assert upper[0, 0] - lower[0, 0] < 0.15


def test_a_few_values_that_lie_on_a_line_are_no_state():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200))
    y[5:200:22] = 1 + 2 * x[5:200:22] + rng.normal(0, 0.002, 9)
    fit = pmhmm.fit(
        pmhmm.Observations(y, covariates={"x": x}), 2, formula="mu ~ x", n_starts=150, random_seed=0
    )
    assert fit.model.params["sigma"].min() > 0.05
    assert fit.n_collapsed


def test_numbers_of_lags_can_be_scored_on_the_same_steps():
    y = switching_autoregression(300, 0)
    fits = [
        pmhmm.fit(y, 2, Autoregressive(lags=n, deviations=True, given=2), random_seed=0)
        for n in range(3)
    ]
    assert [(fit.n_obs, fit.n_params, fit.notes) for fit in fits] == [
        (298, k, ()) for k in (6, 8, 10)
    ]
    assert fits[0].loglik == pytest.approx(pmhmm.fit(y[2:], 2, random_seed=0).loglik)
    assert np.argmin([fit.bic for fit in fits]) == 1
    y[[50, 51, 200]] = np.nan
    fit = pmhmm.fit(y, 2, Autoregressive(lags=2, given=2), random_seed=0)
    assert fit.n_obs == 300 - 2 - 3 - 4


def test_collinear_terms_are_named_and_not_counted(table):
    doubled = table.assign(w=2 * table["x"] - table["z"] + 1e4, one=3.3)
    full = pmhmm.fit(observed(doubled), 2, formula="mu ~ x + z + w + one", random_seed=0)
    plain = pmhmm.fit(observed(table), 2, formula="mu ~ x + z", random_seed=0)
    assert (full.loglik, full.n_params) == (pytest.approx(plain.loglik), plain.n_params)
    assert "the term(s) 'w', 'one' are" in full.notes[-1]
    assert full.coefficients["se"].isna().groupby("term").mean().to_dict() == {
        "Intercept": 0,
        "x": 0,
        "z": 0,
        "w": 1,
        "one": 1,
    }


def test_a_category_that_predicts_a_move_perfectly_is_named(table):
    stays = (table["state"] == 0) & (table["state"].shift() == 0) & (table.index % 3 == 0)
    own = table.assign(y=table["y"] + 20 * table["state"], site=np.where(stays, "den", "open"))
    own.loc[(table["state"].shift() == 1) & (table.index % 3 == 0), "site"] = "den"
    settings = {"formula": "transition ~ C(site, 'open') + z", "random_seed": 0}
    fit = pmhmm.fit(observed(own), 2, **settings)
    (note,) = (note for note in fit.notes if "Perfect" in note)
    assert '[T.den]" can predict a move from state 0' in note
    assert "'z'" not in note.split('z",')[1]
    errors = fit.coefficients["se"].droplevel(0)
    assert list(errors.index[errors.isna()]) == [("0 to 1", "C(site, 'open')[T.den]")]
    assert not pmhmm.fit(observed(own), 2, prior=pmhmm.Prior(), **settings).coefficients.attrs[
        "notes"
    ]


def test_a_move_that_never_happens_is_on_the_boundary_and_not_predicted(table):
    y = np.random.default_rng(0).normal(size=400) + 9 * np.resize([0, 0, 1, 1, 1, 2, 2], 400)
    fit = pmhmm.fit(observed(table.assign(y=y)), 3, formula="transition ~ z", random_seed=0)
    assert not any("Perfect" in note for note in fit.notes)
    errors = fit.summary()["se"]
    assert np.isnan(errors["transition[0 to 2]: z"]) and errors["transition[0 to 1]: z"] < 1


def test_a_category_without_events_is_named():
    counts = np.random.default_rng(0).poisson(3, 90) * np.resize([1, 1, 0], 90)
    data = pmhmm.Observations(counts, covariates={"g": np.resize(["a", "b", "c"], 90)})
    assert (
        "'g[T.c]' can predict the values"
        in pmhmm.fit(data, 1, "poisson", formula="mu ~ g").notes[0]
    )


def test_a_start_keeps_its_coefficients_on_other_data(table):
    fit = pmhmm.fit(
        observed(table),
        2,
        formula=["mu ~ x + shared(g)", "transition ~ shared(x) + z"],
        initial="free",
        random_seed=0,
    )
    other = observed(table[100:].assign(x=table["x"] + 0.3))
    more = ["mu~x+z+shared(g)", "transition ~ x + z"]
    held = pmhmm.fit(other, start=fit.model, formula=more, initial="free", max_iter=0)
    assert held.loglik == pytest.approx(fit.model.loglik(other))
    assert pmhmm.fit(other, start=fit.model, initial="free").loglik > held.loglik + 1


def test_a_formula_for_the_start_is_a_logistic_regression_where_states_are_plain():
    rng = np.random.default_rng(0)
    treated = np.arange(200) % 2
    first = rng.random(200) < np.where(treated, 0.8, 0.3)
    y = 30.0 * np.column_stack([first, rng.random((200, 2)) < 0.5]) + rng.normal(size=(200, 3))
    data = pmhmm.Observations(list(y), covariates={"treated": treated.repeat(3)})
    fit = pmhmm.fit(data, 2, formula="initial ~ treated", random_seed=0)
    counts = np.bincount(2 * treated + first)
    row = fit.coefficients.loc["initial", 1, "treated"]
    assert (fit.n_params, len(fit.coefficients)) == (8, 2)
    assert row["estimate"] == pytest.approx(np.log(counts) @ [1, -1, -1, 1], abs=1e-3)
    assert row["se"] == pytest.approx(np.sqrt((1 / counts).sum()), rel=1e-3)


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers(table):
    one, two = (
        pmhmm.fit(observed(table), 3, formula=BOTH, random_seed=0, n_jobs=n) for n in (1, 2)
    )
    assert one.loglik == two.loglik
