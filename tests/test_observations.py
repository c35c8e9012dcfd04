from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmhmm
from pmhmm import FrozenHMM, Observations

HMM = FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 9]})
Y = np.array([0, np.nan, 8, 11, np.nan])


@pytest.mark.parametrize(
    "form",
    [
        [0, None, 8, 11, np.nan],
        Y.astype(np.float32),
        Y[:, None],
        np.ma.array([0, -7, 8, 11, -7], mask=np.isnan(Y)),
        pd.Series([0, pd.NA, 8, 11, pd.NA], dtype="Int64"),
        pd.DataFrame({"count": Y}),
        Observations(Y),
    ],
)
def test_every_form_of_a_series_means_the_same(form):
    assert HMM.loglik(form) == HMM.loglik(Y)


def test_sequences_of_any_length_add_up():
    parts = [HMM.simulate(n, random_seed=n)[0] for n in (1, 7, 200)]
    total = sum(map(HMM.loglik, parts))
    assert HMM.loglik(parts) == pytest.approx(total)
    assert HMM.loglik(
        Observations(np.concatenate(parts), np.repeat(list("cab"), [1, 7, 200]))
    ) == pytest.approx(total)
    assert pmhmm.fit(parts, 2, "poisson", random_seed=1).n_obs == 208


def test_results_keep_the_index_and_the_order_of_interleaved_rows():
    table = pd.DataFrame(
        {"y": [0, 9, 1, 12, 0, 8], "who": list("ababab")}, index=pd.date_range("2020", periods=6)
    )
    data = Observations(table, groups="who")
    assert HMM.viterbi(data).tolist() == [0, 1, 0, 1, 0, 1]
    assert HMM.smooth(data).index.equals(table.index)
    np.testing.assert_allclose(HMM.filter(data)[1::2], HMM.filter([9, 12, 8]))
    assert HMM.sample_states(data, 5, random_seed=1).shape == (5, 6)


def test_a_gap_keeps_time():
    moved = np.linalg.matrix_power(HMM.transition, 4)
    thinned = FrozenHMM(moved, "poisson", HMM.params)
    assert HMM.loglik([np.nan, 1, np.nan, np.nan, np.nan, 9, np.nan]) == pytest.approx(
        thinned.loglik([1, 9])
    )


@pytest.mark.parametrize(
    ("y", "emission", "message"),
    [
        ([1, 2, -3], "poisson", "position 2 is -3, but counts must be whole"),
        ([1, 2.5], "negative_binomial", "position 1 is 2.5"),
        ([1, 0.0], "gamma", "position 1 is 0, but gamma values must be above 0"),
        ([0.1, 90], "von_mises", "radians"),
        ([0, 2], "bernoulli", "0 or 1"),
        ([1, 2], "binomial", "number of trials"),
        ([1, 2.5], "categorical", "whole numbers or text"),
        ([1, np.inf], "normal", "position 1 is inf"),
        ([1, "2", "oops"], "normal", "position 2 is 'oops'"),
        ([np.array([1, 2]), np.array([3, -1])], "poisson", "step 1 of sequence 1"),
        ([np.nan, np.nan], "normal", "Nothing is observed"),
        ([], "normal", "empty"),
        (np.ones((1, 5)), "normal", "one step or one series"),
        ([[1, 2], [3, 4]], "normal", "rows or sequences"),
        (np.ones((4, 2)), "normal", "takes one column"),
        (np.ones((4, 2, 2)), "mvnormal", "Cannot read"),
        (pd.DataFrame({"a": [1, 2]}), {"b": "normal"}, "no column 'b'"),
        (Observations([1.0, 2], exposure=[1, 1]), "normal", "no use for an exposure"),
        ([1, 2], "gaussian", "Choose from"),
    ],
)
def test_bad_data_get_the_position_the_value_and_the_rule(y, emission, message):
    with pytest.raises(ValueError, match=message):
        pmhmm.fit(y, 2, emission)


def test_a_masked_state_is_unknown():
    data = Observations([1, 2], known_states=np.ma.array([1, 0], mask=[0, 1]))
    assert data.known_states.tolist() == [1, -1]


def test_bad_extras_are_refused():
    for extra, message in [
        ({"exposure": [1, 0]}, "exposure at position 1"),
        ({"exposure": [1]}, "one entry a step"),
        ({"groups": ["a", None]}, "group at position 1"),
        ({"known_states": [0.5, 1]}, "known_states must hold"),
    ]:
        with pytest.raises(ValueError, match=message):
            Observations([1, 2], **extra)


def test_sizes_beyond_the_limits_are_refused_before_allocating():
    with pytest.raises(ValueError, match="limit of 100"):
        pmhmm.fit(Y, 10**6, "poisson")
    with pytest.raises(ValueError, match="above the limit"):
        HMM.simulate(10**12)
    with pytest.raises(ValueError, match="above the limit"):
        pmhmm.fit(np.broadcast_to(1.0, 10**11), 2)
    with pytest.raises(ValueError, match="limit of 100"):
        pmhmm.select_order(Y, range(1, 10**12), "poisson")


PARTS = [[1.0, 2.0, 5.0], [3.0, 1.0], [4.0, 4.0, 2.0, 1.0]]
LONG = pd.DataFrame({"id": np.repeat(list("abc"), [3, 2, 4]), "x": np.concatenate(PARTS)})


@pytest.mark.parametrize(
    "values",
    [
        LONG.groupby("id")["x"].apply(list),
        LONG.groupby("id")["x"].apply(tuple),
        LONG.groupby("id")["x"].apply(np.array),
        LONG.groupby("id").agg(list),
        np.array(PARTS, dtype=object),
        [pd.array(part, dtype="Float64") for part in PARTS],
        [xr.DataArray(part) for part in PARTS],
        dict(zip("abc", PARTS, strict=True)),
        [[Decimal(value) for value in part] for part in PARTS],
    ],
)
def test_containers_of_sequences_are_sequences(values):
    data = Observations(values)
    assert data.lengths.tolist() == [3, 2, 4]
    assert data.values[:, 0].tolist() == LONG["x"].tolist()


def test_grouped_labels_are_sequences_and_recurring_tuples_are_labels():
    labels = LONG.assign(x=LONG["x"].map("v{:.0f}".format)).groupby("id")["x"].apply(list)
    assert pmhmm.fit(labels, 1, "categorical").n_obs == 9
    pairs = Observations(pd.Series([("a", 1), ("b", 1), ("a", 1)]))
    assert (pairs.lengths.tolist(), pairs.values[:, 0].tolist()) == ([3], [0, 1, 0])


def test_a_column_of_short_lists_could_be_vectors():
    rows = pd.Series(np.arange(20.0).reshape(10, 2).tolist())
    with pytest.raises(ValueError, match="steps or sequences"):
        Observations(rows)
    assert Observations(rows.rename_axis("id")).lengths.tolist() == [2] * 10
    histories = pd.Series([tuple("aabab"), tuple("abbbb"), tuple("aabab")])
    assert Observations(histories).lengths.tolist() == [5] * 3


DAYS = pd.date_range("2020-01-01", periods=60)


@pytest.mark.parametrize(
    ("index", "n_absent"),
    [
        (DAYS, 0),
        (pd.date_range("2020-01-31", periods=60, freq="BME"), 0),
        (np.random.default_rng(0).permutation(60), 0),
        (DAYS[::-1].strftime("%F"), 0),
        (DAYS.delete([10, 11, 30]), 3),
        (DAYS.to_period().delete(10), 1),
        (pd.Index(DAYS.date).delete(10), 1),
        (pd.Index(np.arange(1950, 2010), name="year").delete(5), 1),
    ],
)
def test_the_absent_rows_of_an_index_are_gaps(index, n_absent):
    y = pd.Series(np.random.default_rng(0).normal(size=len(index)), index)
    selection = pmhmm.select_order(y, [1], methods=["bic"], progressbar=False)
    for fit in pmhmm.fit(y, 1), selection.fits[1]:
        assert fit.data.n_gaps == n_absent


def test_a_stray_sequence_gets_a_note():
    y, groups = np.random.default_rng(0).normal(size=200), ["a"] * 100 + ["b"] * 100
    assert not pmhmm.fit(Observations(y, groups), 1).notes
    groups[150] = "b`"
    assert "one step" in repr(pmhmm.fit(Observations(y, groups), 1))
