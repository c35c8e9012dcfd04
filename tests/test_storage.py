import os
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmhmm
from pmhmm.emissions import Autoregressive, Mixture, Normal, WithOutliers
from pmhmm.order.methods.table import METHODS
from pmhmm.storage.files import read
from pmhmm.support.compat import groups_of

FIXTURES = Path(__file__).parent / "fixtures"


def everything():
    """A selection with every method. The fixtures are this, saved under each version of PyMC."""
    y = np.log(pmhmm.datasets.load("airquality")["ozone"])
    nuts = {"draws": 30, "tune": 100, "chains": 2}
    options = {
        "evidence": nuts,
        "loo": nuts,
        "bootstrap_lrt": {"draws": 19},
        "mchs": {"repeats": 1},
    }
    return pmhmm.select_order(
        y, [1, 2], "normal", list(METHODS), options=options, random_seed=1, progressbar=False
    )


def wrapped():
    """With what format 2 added. The fixture format2_wrapped.nc is this, saved."""
    air = pmhmm.datasets.load("airquality")
    streams = {"ozone": WithOutliers("weibull"), "temperature": Mixture(Normal(tied=True), 2)}
    return pmhmm.select_order(
        air[list(streams)],
        [1, 2],
        streams,
        ["bic", "evidence"],
        chain="sticky",
        initial=[0.25, 0.75],
        fixed={"keep": 0.8},
        options={"evidence": {"draws": 30, "tune": 100, "chains": 2}},
        random_seed=1,
        progressbar=False,
    )


@pytest.mark.slow
def test_a_released_file_keeps_its_chain_wrappers_and_constraints():
    old, new = pmhmm.load(FIXTURES / "format2_wrapped.nc"), wrapped()
    fit = old.fits[2]
    assert (fit.chain, fit.chain_params["keep"], fit.n_params) == (pmhmm.chains.Sticky(), 0.8, 13)
    assert fit.model.emission == new.fits[2].model.emission
    assert fit.model.loglik(fit.data) == pytest.approx(new.fits[2].loglik, abs=0.01)
    assert fit.standard_errors["keep"] == 0
    states = groups_of(pmhmm.recover_states(old.posteriors[2]))["posterior"]["y_states"]
    assert states.shape == (2, 30, 153)


def shifted():
    """With what format 3 added. The fixture format3_shifted.nc is this, saved."""
    air = pmhmm.datasets.load("airquality")
    table = air.assign(breeze=np.where(air["wind"] > 10, "brisk", "calm"))
    return pmhmm.select_order(
        pmhmm.Observations(air["ozone"], air.index.month_name(), covariates=table),
        [1, 2],
        Autoregressive("lognormal", shared=True, deviations=True),
        ["bic", "evidence"],
        formula=["mu ~ shared(cr(temperature, 2)) + shared(1 | sequence)", "transition ~ breeze"],
        prior=pmhmm.Prior(effect=0.7),
        estimate="map",
        options={"evidence": {"draws": 30, "tune": 100, "chains": 2}},
        random_seed=1,
        progressbar=False,
    )


def test_a_released_file_keeps_its_formulas_and_lags():
    old = pmhmm.load(FIXTURES / "format3_shifted.nc")
    fit = old.fits[2]
    assert (fit.n_params, fit.prior.effect, fit.data.groups[0]) == (12, 0.7, "May")
    assert fit.model.loglik(fit.data) == pytest.approx(fit.loglik, abs=0.01)
    assert ("transition", "0 to 1", "breeze[T.calm]") in fit.coefficients.index
    future = {"temperature": [70, 80], "breeze": ["calm", "brisk"]}
    ahead = groups_of(pmhmm.forecast(old.posteriors[2], covariates=future))["predictions"]
    assert ahead["y_forecast"].shape == (2, 30, 5, 2)


def timed():
    """With what format 4 added. The fixture format4_timed.nc is this, saved."""
    air = pmhmm.datasets.load("airquality").dropna(subset="ozone")
    return pmhmm.select_order(
        pmhmm.Observations(air["ozone"], covariates=air, times=air.index),
        [1, 2],
        "lognormal",
        ["bic", "evidence"],
        chain="continuous",
        formula="rates ~ wind",
        estimate="map",
        options={"evidence": {"draws": 30, "tune": 100, "chains": 2}},
        random_seed=1,
        progressbar=False,
    )


@pytest.mark.slow
def test_a_released_file_keeps_its_times_and_rates():
    old = pmhmm.load(FIXTURES / "format4_timed.nc")
    fit = old.fits[2]
    assert (fit.n_params, fit.chain.interval, fit.data.times.dtype.kind) == (8, 1.0, "M")
    assert fit.model.loglik(fit.data) == pytest.approx(fit.loglik, abs=1e-8)
    future = {"covariates": {"wind": [5, 9]}, "times": ["1973-10-02", "1973-10-09"]}
    ahead = groups_of(pmhmm.forecast(old.posteriors[2], **future))["predictions"]
    assert ahead["y_forecast"].shape == (2, 30, 2)


def explained():
    """With what format 5 added. The fixture format5_explained.nc is this, saved."""
    rng = np.random.default_rng(1)
    y = 5.0 * (rng.random(300) < 0.05).cumsum() % 10 + rng.standard_t(3, 300)
    y = np.minimum(y, 6.0)
    return pmhmm.select_order(y, [1, 2], methods=["rivals"], random_seed=1, progressbar=False)


def test_a_released_file_keeps_its_explanation():
    old = pmhmm.load(FIXTURES / "format5_explained.nc")
    fit, rivals = old.recommended_fit, old.details["rivals"]
    assert rivals.explanation.startswith("2 states, with heavy tails, saturation at 6")
    assert fit.model.loglik(fit.data) == pytest.approx(rivals.table["loglik"][0], abs=1e-6)
    assert rivals.arguments["emission"].family.family.name == "student_t"
    before = pmhmm.load(FIXTURES / "format4_timed.nc")
    assert before.recommended_fit is before.fits[before.recommended]


@pytest.mark.slow
def test_a_whole_selection_comes_back(tmp_path):
    selection = everything()
    pmhmm.save(selection, tmp_path / "all.nc")
    loaded = pmhmm.load(tmp_path / "all.nc")
    assert repr(loaded) == repr(selection)
    assert repr(loaded.details) == repr(selection.details)
    pd.testing.assert_frame_equal(loaded.table, selection.table)
    pd.testing.assert_frame_equal(
        loaded.fits[2].model.smooth(loaded.fits[2].data),
        selection.fits[2].model.smooth(selection.fits[2].data),
        check_freq=False,
    )
    for name, group in groups_of(selection.posteriors[2]).items():
        xr.testing.assert_identical(groups_of(loaded.posteriors[2])[name], group)
    assert not loaded.fits[2].model.transition.flags.writeable
    assert list(tmp_path.iterdir()) == [tmp_path / "all.nc"]


@pytest.mark.parametrize("name", ["format1_pymc5.nc", "format1_pymc6.nc", "format2_pymc6.nc"])
def test_files_from_released_formats_open_whole(name):
    selection = pmhmm.load(FIXTURES / name)
    fit = selection.fits[2]
    assert fit.model.loglik(fit.data) == pytest.approx(-125.890, abs=1e-3)
    assert fit.data.index[0] == pd.Timestamp("1973-05-01")
    assert np.isfinite(fit.standard_errors["mu"]).all()
    assert "Recommended: 2" in repr(selection)
    assert all(repr(detail) for detail in selection.details.values())
    assert len(selection.details) == 13
    assert groups_of(pmhmm.compute_log_likelihood(selection.posteriors[2]))["log_likelihood"][
        "y"
    ].shape == (2, 30, 116)
    assert "sigma" in selection.models[2].named_vars


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=6, freq="12h", tz="Europe/Paris"),
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.MultiIndex.from_product([["é", "b"], [1, 2, 3]], names=["who", None]),
    ],
)
def test_indexes_constraints_and_priors_are_kept(index, tmp_path):
    data = pmhmm.Observations(
        pd.Series([0, 1, 7, 9, None, 8], index),
        list("ababab"),
        [1, 2, 1, 2, 1, 2],
        [0, -1, -1, 1, -1, -1],
    )
    fit = pmhmm.fit(
        data, 2, "poisson", prior=pmhmm.Prior(3), fixed={"mu": [0.5, None]}, random_seed=1
    )
    pmhmm.save(fit, tmp_path / "fit.nc")
    loaded = pmhmm.load(tmp_path / "fit.nc")
    assert repr(loaded.summary()) == repr(fit.summary())
    assert loaded.data.index.equals(index)
    assert loaded.prior == fit.prior


def test_a_model_with_mixture_emissions(counts, tmp_path):
    model = pmhmm.order.merge_test(
        pmhmm.fit(counts, 3, "poisson", random_seed=1), [[0], [1, 2]]
    ).model
    pmhmm.save(model, tmp_path / "model.nc")
    assert pmhmm.load(tmp_path / "model.nc").loglik(counts) == model.loglik(counts)


@pytest.fixture
def saved(tmp_path):
    pmhmm.save(pmhmm.FrozenHMM([[1]], "poisson", {"mu": [np.pi]}), tmp_path / "model.nc")
    return tmp_path / "model.nc"


def test_damage_is_noticed(saved):
    good, number = saved.read_bytes(), np.float64(np.pi).tobytes()
    assert number in good
    for bad in (
        good[: len(good) // 2],
        b"",
        b"not netcdf",
        good.replace(number, np.float64(3).tobytes()),
    ):
        saved.write_bytes(bad)
        with pytest.raises(ValueError, match="damaged"):
            pmhmm.load(saved)


def test_a_newer_format_is_refused(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["pmhmm_format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade pmhmm"):
        pmhmm.load(saved)


def test_a_failed_write_keeps_the_old_file(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        pmhmm.save(pmhmm.FrozenHMM([[1]], "poisson", {"mu": [1]}), saved)
    assert pmhmm.load(saved).params["mu"] == np.pi
    assert list(saved.parent.iterdir()) == [saved]


def separated():
    """With what format 6 added. The fixture format6_separated.nc is this, saved."""
    y = pmhmm.datasets.load("discoveries")["count"]
    return pmhmm.select_order(y, [1, 2], "poisson", ["evidence"], random_seed=1, progressbar=False)


def test_a_released_file_keeps_the_prior_of_its_evidence():
    old = pmhmm.load(FIXTURES / "format6_separated.nc")
    result = old.details["evidence"]
    assert result.prior.separation == 4
    again = pmhmm.marginal_likelihood(old.posteriors[2], random_seed=1)
    assert again.log_evidence == pytest.approx(result.table["log_evidence"][2], abs=0.1)
    assert pmhmm.load(FIXTURES / "format1_pymc6.nc").details["evidence"].prior is None


def written():
    """With what format 7 added. The fixture format7_written.nc is this, saved."""
    from tests.written import models

    y = pmhmm.datasets.load("discoveries")["count"]
    options = {"evidence": {"draws": 50, "tune": 100, "chains": 2}}
    return pmhmm.select_order(
        model=models.poisson(y),
        states=[1, 2],
        methods=["bic", "oehs", "evidence"],
        options=options,
        random_seed=1,
        progressbar=False,
    )


def test_a_released_file_keeps_the_fits_of_a_written_model():
    old = pmhmm.load(FIXTURES / "format7_written.nc")
    fit, twin = old.fits[2], pmhmm.load(FIXTURES / "format6_separated.nc").fits[2]
    assert (fit.bic, fit.icl) == pytest.approx((twin.bic, twin.icl), abs=0.01)
    np.testing.assert_allclose(fit.standard_errors["mu"], twin.standard_errors["mu"], rtol=0.01)
    np.testing.assert_array_equal(fit.viterbi(), twin.viterbi())
    own, other = (each.residuals(random_seed=1) for each in (fit, twin))
    np.testing.assert_allclose(own, other, atol=0.01)
    assert groups_of(old.posteriors[2])["posterior"]["mu"].shape == (2, 50, 2)
    assert "a model written in PyMC" in repr(old)


def test_a_released_file_keeps_how_it_was_read_and_which_notes_it_prints():
    """The fixture is from: pmhmm select --example track --states 1-2 --methods bic merge."""
    selection, source = read(FIXTURES / "format8_command.nc")
    assert source["group"] == "animal"
    assert any(note.startswith("merge starts") for note in selection.notes)
    assert "merge starts" not in repr(selection)
    assert "merge starts" in repr(pmhmm.load(FIXTURES / "format1_pymc6.nc"))


def dated():
    """With what format 9 added. The fixture format9_dated.nc is this, saved."""
    ozone = np.log(pmhmm.datasets.load("airquality")["ozone"]).dropna()
    return pmhmm.fit(ozone, 2, Autoregressive(), formula="mu ~ shared(step_number)", random_seed=1)


def test_a_released_file_keeps_its_grid_its_origin_and_its_uncertainty():
    old, new = pmhmm.load(FIXTURES / "format9_dated.nc"), dated()
    assert (len(old.data), len(old.viterbi())) == (153, 116)
    later = pd.Series([3.0, 4.0], pd.to_datetime(["1973-10-05", "1973-10-08"]))
    assert old.model.loglik(later) == pytest.approx(new.model.loglik(later), abs=0.01)
    found, due = (own.forecast(1, random_seed=1).quantile(0.95) for own in (old, new))
    assert found == pytest.approx(due, abs=0.05)


def named():
    """With what format 10 added. The fixture format10_named.nc is this, saved."""
    air = pmhmm.datasets.load("airquality")
    data = pmhmm.Observations(np.log(air["ozone"]), covariates=air)
    formula = ["mu ~ offset(temperature / 20)", "mu[1] ~ wind"]
    return pmhmm.fit(data, 2, formula=formula, random_seed=1).named(["clean", "smoggy"])


def test_a_released_file_keeps_its_names_its_offset_and_its_term_for_one_state():
    old, new = pmhmm.load(FIXTURES / "format10_named.nc"), named()
    at = {"temperature": [60, 90], "wind": [5, 15]}
    pd.testing.assert_frame_equal(old.predict("mu", at), new.predict("mu", at), rtol=0.01)


def test_a_fit_from_before_the_grid_keeps_its_numbers():
    """Release 0.1 saved it: `dated` under the conditional likelihood, with the rows as steps."""
    old = pmhmm.load(FIXTURES / "format8_holed.nc")
    assert (len(old.data), old.n_obs) == (116, 115)
    assert old.model.loglik(old.data) == pytest.approx(old.loglik)
    assert old.viterbi().index.equals(old.data.index)
