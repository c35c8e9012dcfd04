"""The tables of polars, pyarrow and xarray give what those of pandas give."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pmhmm

TRACK = pmhmm.datasets.load("track").iloc[140:340].reset_index(drop=True)
TRACK["site"] = np.where(TRACK["water"] > 1, "field", "wood")
DAYS = pd.date_range("2020-01-01", periods=len(TRACK), name="time")
HMM = pmhmm.FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "gamma", {"mu": [0.3, 2], "sigma": [0.2, 1]})
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "xarray": lambda table: table.set_axis(DAYS).to_xarray(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_streams_groups_and_covariates(kind):
    def fitted(convert):
        values, covariates = convert(TRACK[["step", "angle", "animal"]]), convert(TRACK)
        data = pmhmm.Observations(values, groups="animal", covariates=covariates)
        streams = {"step": "gamma", "angle": "von_mises"}
        return pmhmm.fit(data, 2, streams, formula="step_mu ~ water + site", random_seed=1)

    theirs, ours = fitted(KINDS[kind]), fitted(lambda table: table)
    assert theirs.loglik == ours.loglik
    np.testing.assert_array_equal(theirs.viterbi(), ours.viterbi())
    assert repr(theirs) == repr(ours)


def test_polars_needs_no_pyarrow_and_its_nulls_are_gaps(monkeypatch):
    for kind in pl.DataFrame, pl.Series:
        monkeypatch.delattr(kind, "to_pandas")
    days = [datetime.date(2020, 1, day) for day in (1, 2, 5)]
    size = pl.Series(["small", "large", None], dtype=pl.Enum(["small", "large"]))
    table = pl.DataFrame({"n": [1, None, 3], "word": ["b", None, "a"], "day": days, "size": size})
    data = pmhmm.Observations(table["n", "word", "day"], times="day", covariates=table)
    np.testing.assert_array_equal(data.values, [[1, 1], [np.nan, np.nan], [3, 0]])
    assert data.times[-1] - data.times[0] == np.timedelta64(4, "D")
    assert list(data.covariates["size"].cat.categories) == ["small", "large"]
    assert isinstance(HMM.viterbi(pl.Series([0.2, None, 3.0])), np.ndarray)


def test_a_list_of_polars_frames_is_several_sequences():
    parts = pl.from_pandas(TRACK).partition_by("animal")
    data = pmhmm.Observations([own["step", "angle"] for own in parts], covariates=parts)
    assert (data.columns, list(data.lengths)) == (("step", "angle"), [100, 100])
    assert data.index is None
    assert pmhmm.Observations(pl.Series(np.ones((5, 2)))).values.shape == (5, 2)


def test_results_keep_an_arrays_coordinate_through_saving(tmp_path):
    steps = xr.DataArray(TRACK["step"].to_numpy(), {"time": DAYS}, name="step")
    pmhmm.save(pmhmm.fit(steps, start=HMM), tmp_path / "fit.nc")
    for smoothed in HMM.smooth(steps), pmhmm.load(tmp_path / "fit.nc").smooth():
        assert smoothed.index.equals(DAYS)
    np.testing.assert_array_equal(HMM.smooth(steps), HMM.smooth(steps.to_numpy()))
    assert isinstance(HMM.smooth(steps.drop_vars("time")), np.ndarray)


def test_an_array_whose_time_is_not_first_is_refused():
    with pytest.raises(ValueError, match="Time must be the first dimension"):
        pmhmm.Observations(xr.DataArray(np.ones((9, 4)), dims=("animal", "time")))
