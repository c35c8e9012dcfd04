import numpy as np
import pytest

import pmhmm
from pmhmm.estimation import nested
from pmhmm.order.recommendation import explained
from tests import oracle

QUICK = {"random_seed": 1, "progressbar": False}


@pytest.mark.slow
def test_the_lamb_gives_every_default_method(lamb, capsys):
    selection = pmhmm.select_order(lamb, range(1, 5), "poisson", random_seed=1)
    assert list(selection.choices) == [
        "rivals",
        "peaks",
        "aic",
        "bic",
        "icl",
        "pml",
        "oehs",
        "mchs",
        "evidence",
        "mscad",
        "merge",
    ]
    assert {"aic": 3, "bic": 2, "evidence": 3, "mscad": 2}.items() <= selection.choices.items()
    columns = {
        "loglik",
        "n_params",
        "aic",
        "oehs",
        "mchs",
        "log_evidence",
        "log_evidence_se",
        "probability",
        "r_hat",
    }
    assert columns <= set(selection.table)
    assert selection.table.index.name == "n_states"
    assert selection.model_for("aic") is selection.fits[3].model
    assert "transition" in selection.models[2].named_vars
    assert "350.98 *" in repr(selection)
    assert (
        selection.recommended == selection.choices["rivals"] == selection.recommended_fit.n_states
    )
    assert "<table" in selection._repr_html_()
    printed = capsys.readouterr()
    assert not printed.out
    assert "12/12" in printed.err


@pytest.mark.slow
def test_a_method_that_does_not_apply_is_skipped_or_raises():
    y = list("aaaaabaabbbbbabbbaaaabaaabbbbbb" * 3)
    selection = pmhmm.select_order(
        y, [1, 2], "categorical", options={"evidence": {"draws": 150}}, **QUICK
    )
    assert set(selection.choices) == {
        "rivals",
        "peaks",
        "aic",
        "bic",
        "icl",
        "oehs",
        "mchs",
        "evidence",
    }
    assert sum("Skipped" in note for note in selection.notes) == 3
    with pytest.raises(ValueError, match="pml does not apply"):
        pmhmm.select_order(y, [1, 2], "categorical", ["pml"], **QUICK)


def test_one_order_that_fails_costs_only_a_note(counts, monkeypatch):
    search = nested.search

    def failing(problem, structure, *rest):
        if structure.n_states == 3:
            raise ValueError("no luck")
        return search(problem, structure, *rest)

    monkeypatch.setattr(nested, "search", failing)
    selection = pmhmm.select_order(counts, range(1, 5), "poisson", ["bic", "oehs"], **QUICK)
    assert list(selection.fits) == [1, 2, 4]
    assert selection.recommended == 2
    assert np.isnan(selection.table.loc[3, "bic"])
    assert "failed for 3 states: no luck" in repr(selection)


@pytest.mark.slow
def test_map_estimates_other_starts_and_loo(counts):
    prior = pmhmm.Prior(stay=30)
    options = {"loo": {"draws": 200, "tune": 200, "chains": 2}, "merge": {"start": "aic"}}
    selection = pmhmm.select_order(
        counts,
        [1, 2],
        "poisson",
        ["aic", "loo", "merge", "vfold"],
        initial="free",
        prior=prior,
        estimate="map",
        options=options,
        **QUICK,
    )
    assert (
        selection.fits[2].loglik
        == pmhmm.fit(counts, 2, "poisson", "free", prior, random_seed=1).loglik
    )
    assert set(selection.choices.values()) == {2}
    assert selection.table.loc[1, "elpd_loo"] == pytest.approx(
        selection.table.loc[1, "loglik"], abs=6
    )
    assert any("edge of the range" in note for note in selection.notes)


def test_the_recommendation_stays_among_the_fits(counts):
    selection = pmhmm.select_order(counts, [4, 5], "poisson", ["mscad"], **QUICK)
    assert selection.choices["mscad"] == selection.model_for("mscad").n_states == 2
    assert selection.recommended == 4


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        ({"aic": 5, "bic": 4, "oehs": 4, "mscad": 4, "rivals": 3}, 3),
        ({"aic": 5, "bic": 2, "oehs": 3, "mscad": 3, "merge": 1, "icl": 1}, 2),
        ({"aic": 4, "bic": 2}, 2),
        ({"mscad": 3}, 3),
        ({"icl": 2}, 2),
    ],
)
def test_the_rule(choices, expected):
    assert explained(choices, range(1, 6))[0] == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["dic"]}, "no method 'dic'"),
        ({"states": 3}, "must list the orders"),
        ({"states": [0, 1]}, "at least 1"),
        ({"initial": [0.5, 0.5]}, "Give 5 probabilities"),
        ({"estimate": "bayes"}, "'ml' or 'map'"),
        ({"options": {"mchs": {"folds": 3}}}, "may set only"),
        ({"prior": pmhmm.Prior(emission={"rate": 1})}, "no 'rate'"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(counts, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmhmm.select_order(counts, emission="poisson", **arguments)


ON = np.arange(300) // 15 % 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "series",
    [
        lambda r: ON * r.normal(1500, 50, 300),
        lambda r: np.where(np.arange(300) == 100, 1000, r.normal(5 * ON, 1)),
    ],
    ids=["off and on", "one wild value"],
)
def test_one_state_does_not_win_for_want_of_a_sound_rival(series):
    y = series(np.random.default_rng(0))
    selection = pmhmm.select_order(
        y, range(1, 4), "normal", ["aic", "bic", "oehs", "mscad"], **QUICK
    )
    assert selection.recommended == 2
    assert "lower bound" in selection.reason


@pytest.mark.parametrize(("sd", "n", "seed"), [(3, 150, 0), (0.7, 100, 4)])
def test_spikes_on_rounded_values_do_not_refute_one_state(sd, n, seed):
    y = np.random.default_rng(seed).normal(0, sd, n).round()
    assert pmhmm.select_order(y, range(1, 6), "normal", ["aic", "bic"], **QUICK).recommended == 1


@pytest.mark.slow
def test_loo_makes_no_choice_by_an_unreliable_score():
    y = np.append(np.random.default_rng(0).normal(size=25), 40)
    found = pmhmm.order.loo(y, [1], draws=300, tune=200, chains=2, random_seed=1)
    assert found.table["n_high_k"][1] > 0
    assert found.n_states is None


def test_a_large_default_selection_leaves_out_slow_spare_states_unless_they_are_asked_for(
    monkeypatch,
):
    rng = np.random.default_rng(0)
    y = rng.normal(5 * oracle.persistent(300, rng))
    monkeypatch.setattr("pmhmm.order.selection._MOST_FOR_A_SPARE_STATE", 1e5)
    quiet = {"random_seed": 1, "progressbar": False}
    found = pmhmm.select_order(y, range(1, 5), options={"mchs": {"repeats": 2}}, **quiet)
    assert found.table["mchs"].notna().all()
    assert found.table["log_evidence"].isna().tolist() == [False, False, False, True]
    assert list(found.posteriors) == [1, 2, 3]
    assert any(note.startswith("evidence left out 4 states") for note in found.notes)
    monkeypatch.setattr("pmhmm.order.selection._MOST_FOR_THE_EVIDENCE", 1e5)
    assert "evidence" not in pmhmm.select_order(y, range(1, 3), **quiet).choices
