"""Data on which a careless default would mislead."""

import numpy as np
import pytest

import pmhmm
from pmhmm.emissions import Autoregressive, Normal, WithPointMass
from tests.oracle import persistent


def select(y, states=None, emission="normal", methods=("rivals",), **settings):
    given = {} if states is None else {"states": states}
    return pmhmm.select_order(
        y, **given, emission=emission, methods=methods, random_seed=1, progressbar=False, **settings
    )


def panel(transition, initial):
    model = pmhmm.FrozenHMM(transition, "normal", {"mu": [0, 3], "sigma": 1}, initial)
    return [model.simulate(8, random_seed=seed)[0] for seed in range(200)]


def test_patients_who_all_enter_in_one_stage_get_a_free_start():
    patients = panel([[0.8, 0.2], [0, 1]], [1, 0])
    fit = pmhmm.fit(patients, 2, random_seed=1)
    assert fit.loglik == pytest.approx(pmhmm.fit(patients, 2, initial="free").loglik, abs=0.01)
    assert fit.model.transition[1, 0] < 0.02
    assert "from a free start" in repr(fit)
    assert select(patients, [1, 2], methods=["bic"]).fits[2].n_params == fit.n_params == 7


def test_a_stationary_panel_keeps_its_start():
    fit = pmhmm.fit(panel([[0.8, 0.2], [0.1, 0.9]], "stationary"), 2, random_seed=1)
    assert (fit.initial, fit.n_params) == ("stationary", 6)


@pytest.mark.slow
def test_the_range_grows_until_the_winner_is_inside():
    rng = np.random.default_rng(0)
    y = 10.0 * persistent(700, rng, 7, stay=8) + rng.normal(size=700)
    found = select(y, methods=["bic"])
    assert (found.recommended, max(found.fits)) == (7, 8)
    assert max(select(y, range(1, 6), methods=["bic"]).fits) == 5


@pytest.mark.parametrize("seed", [10, 17, 22, 26, 38, 41])
def test_a_narrow_state_of_chance_values_is_degenerate(seed):
    rng = np.random.default_rng(seed)
    y = 4.0 * persistent(600, rng) + rng.normal(size=600)
    y[300:305] = y[300]
    fit = pmhmm.fit(y, 3, random_seed=1)
    sigma = np.sort(fit.model.params["sigma"])
    assert fit.degenerate or sigma[0] > 0.09 * sigma[1]


def test_a_narrow_state_that_is_real_is_kept():
    rng = np.random.default_rng(0)
    y = 4.0 * persistent(600, rng) + rng.normal(size=600)
    y[300:315] = 0.5 + rng.normal(size=15) / 30
    fit = pmhmm.fit(y, 3, random_seed=1)
    assert not fit.degenerate
    assert fit.model.params["sigma"].min() == pytest.approx(1 / 30, rel=0.4)


def test_a_state_that_is_all_mass_has_no_other_parameters():
    rng = np.random.default_rng(0)
    z = persistent(400, rng)
    y = z * (5 + rng.normal(size=400))
    fit = pmhmm.fit(y, 2, WithPointMass(Normal(), 0), fixed={"mass": [1, 0]}, random_seed=1)
    assert fit.n_params == 4
    assert fit.standard_errors["mu"][1] == pytest.approx(y[z == 1].std() / z.sum() ** 0.5, rel=0.01)


@pytest.mark.slow
def test_a_filter_under_random_intercepts_uses_the_past_alone():
    rng = np.random.default_rng(0)
    ys = [
        4.0 * persistent(40, rng, stay=8) + rng.normal(size=40) + 2 * rng.normal() for _ in "a" * 12
    ]
    model = pmhmm.fit(ys, 2, formula="mu ~ shared(1 | sequence)", random_seed=1).model
    early = np.full(20, model.params["mu"].mean())
    so_far = model.filter(early)
    for later in -4, 4:
        whole = model.filter(np.append(early, early + later))
        np.testing.assert_allclose(whole[:20], so_far, atol=0.01)
    np.testing.assert_allclose(so_far[-1], model.smooth(early)[-1], atol=0.01)


def portrait(selection, row):
    """The numbers of that row in the printed table of states."""
    (line,) = (line for line in repr(selection).splitlines() if line.startswith(f"{row}  "))
    return [float(cell) for cell in line.removeprefix(row).split()]


def test_a_long_gap_does_not_lengthen_the_visits():
    rng = np.random.default_rng(0)
    y = 5.0 * persistent(10_000, rng, stay=10) + rng.normal(size=10_000)
    y[500:9500] = np.nan
    found = select(y, [2], methods=["bic"])
    assert portrait(found, "steps a visit") == pytest.approx([10, 10], rel=0.3)


@pytest.mark.parametrize("code", [-999, 9999, -99.9])
def test_a_code_for_missing_is_refused(code):
    y = 10 + np.random.default_rng(0).normal(size=400)
    y[::50] = code
    with pytest.raises(ValueError, match=f"position 0 is {code}.*NaN"):
        pmhmm.fit(y, 2)
    assert pmhmm.fit(np.append(code + np.arange(-20.5, 20), code), 1).n_obs == 42


def test_outliers_stay_out_of_the_means_of_the_states():
    rng = np.random.default_rng(0)
    y = 10 + 5.0 * persistent(400, rng) + rng.normal(size=400)
    y[::50] = -777
    assert portrait(select(y, [1, 2]), "mean") == pytest.approx([10, 15], abs=0.3)


@pytest.mark.slow
def test_the_arguments_of_the_rivals_give_the_recommended_fit(read):
    elk = read("elk")
    data = pmhmm.Observations(elk[["step", "angle"]], elk["ID"])
    found = select(
        data, [1, 2, 3], {"step": pmhmm.emissions.Gamma(zero_mass=True), "angle": "von_mises"}
    )
    again = pmhmm.fit(data, found.recommended, **found.details["rivals"].arguments)
    assert again.loglik == pytest.approx(found.recommended_fit.loglik, abs=0.05)
    np.testing.assert_array_equal(again.viterbi(), found.recommended_fit.viterbi())


def test_a_bug_in_a_rival_is_not_hidden(monkeypatch, geyser):
    def broken(*arguments):
        raise ValueError("a bug")

    monkeypatch.setattr(pmhmm.emissions.StudentT, "read", broken)
    with pytest.raises(ValueError, match="a bug"):
        pmhmm.select_order(geyser, [1, 2], progressbar=False)


def test_more_starts_never_do_worse():
    """The default search is one part of the larger one."""
    rng = np.random.default_rng(0)
    y = 3.0 * persistent(3000, rng) + rng.standard_t(8, size=3000)
    default, more = (pmhmm.fit(y, 4, n_starts=n, random_seed=1) for n in (None, 35))
    assert more.loglik >= default.loglik - 1e-6
    assert more.n_starts >= default.n_starts


def test_a_state_that_only_copies_the_last_value_is_degenerate():
    rng = np.random.default_rng(0)
    y = rng.normal(size=600)
    y[1::10] = y[::10] + rng.normal(0, 0.15, 60)
    params = {"mu": [0, 0], "sigma": [1, 0.15], "rho": [0, 1]}
    start = pmhmm.FrozenHMM([[0.9, 0.1], [0.99, 0.01]], Autoregressive(), params)
    assert pmhmm.fit(y, 2, Autoregressive(), start=start).degenerate
