"""The evidence as a way to choose."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest

import pmhmm
from pmhmm import Prior
from pmhmm._compiled.kernels.nuts import N_STEPS
from pmhmm.bayes import rounds
from pmhmm.bayes.sampling import NutsOptions
from pmhmm.emissions import WithOutliers
from pmhmm.order.methods.evidence import Reweighted, _on_choices, choice
from pmhmm.parameters.prior import SEPARATION
from pmhmm.support.compat import groups_of
from tests.emissions.cases import CASES
from tests.order.test_rivals import series

QUIET = {"random_seed": 1, "progressbar": False}
TWO = CASES["poisson"].model.simulate(150, random_seed=1)[0]
CHOOSING = Prior(separation=SEPARATION)


@functools.cache
def selected():
    return pmhmm.select_order(TWO, range(1, 7), "poisson", ["bic", "evidence"], **QUIET)


@pytest.mark.slow
def test_only_the_default_prior_keeps_states_apart():
    result = selected().details["evidence"]
    assert result.n_states == 2
    assert result.prior.separation == SEPARATION > 0
    assert set(result.prior.emission) == {"alpha", "beta"}
    assert f"separation={SEPARATION:g})" in " ".join(selected().notes)
    given = pmhmm.select_order(TWO, [2, 3], "poisson", ["evidence"], prior=Prior(), **QUIET)
    alone = pmhmm.order.evidence(TWO, [2, 3], "poisson", prior=Prior(), random_seed=1)
    for local in given.details["evidence"], alone:
        assert local.prior.separation == 0
        assert local.table["probability"][3] > 3 * result.table["probability"][3]


@pytest.mark.slow
def test_the_prior_that_is_reported_gives_the_same_result():
    result = selected().details["evidence"]
    again = pmhmm.order.evidence(TWO, [2], "poisson", False, prior=result.prior, random_seed=2)
    assert again.sensitivity is None
    assert again.table["log_evidence"][2] == pytest.approx(result.table["log_evidence"][2], abs=0.1)
    of_draws = pmhmm.marginal_likelihood(selected().posteriors[2], random_seed=1)
    assert of_draws.log_evidence == pytest.approx(again.table["log_evidence"][2], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "emission", ["normal", {0: WithOutliers("student_t")}, "mvnormal"], ids=str
)
def test_the_prior_for_choosing_allows_states_far_narrower_than_the_data(emission):
    rng = np.random.default_rng(0)
    y = rng.normal(np.repeat([0, 7, 300, 7, 0, 300], 25))[:, None]
    options = {"evidence": {"sensitivity": False}}
    selection = pmhmm.select_order(y, [2, 3], emission, ["evidence"], options=options, **QUIET)
    assert selection.choices["evidence"] == 3


def test_a_map_fit_without_a_prior_has_no_separation():
    selection = pmhmm.select_order(TWO, [2], "poisson", ["bic"], estimate="map", **QUIET)
    assert selection.fits[2].prior == Prior()


def test_hopeless_orders_get_one_round_and_the_leader_a_small_error():
    sizes = {
        k: groups_of(own)["posterior"]["mu"][..., 0].size
        for k, own in selected().posteriors.items()
    }
    assert sizes[1] == 400 < 1000 <= sizes[2]
    assert sizes[6] < 450
    assert selected().table["log_evidence_se"][2] < 0.035


def test_a_doubt_gets_more_draws_until_it_lifts(monkeypatch):
    monkeypatch.setattr(rounds, "enough_draws", lambda n_coordinates: 40)
    monkeypatch.setattr(rounds, "_BUDGET", 0)
    monkeypatch.setattr(rounds, "_BUDGET_IN_DOUBT", 0)
    result = pmhmm.order.evidence(TWO, [1, 2], "poisson", False, random_seed=1)
    assert result.table["reliable"].tolist() == [False, True]
    assert result.n_states == 2
    assert "too low to change the choice. 40 draws are too few" in result.notes[0]
    logs, chances = result.table["log_evidence"], result.table["probability"]
    assert np.log(chances[1] / chances[2]) == pytest.approx(logs[1] - logs[2])


@pytest.mark.parametrize(
    ("doubtful", "expected"),
    [
        ((-20.0, 0.3), 2),
        ((-9.0, 0.3), None),
        ((-11.0, 0.3), None),
        ((-14.0, 0.3), 2),
        ((-14.0, 1.5), None),
        ((-30.0, np.inf), 2),
        ((np.nan, np.inf), 2),
    ],
)
def test_a_doubtful_order_blocks_the_choice_only_if_it_could_win(doubtful, expected):
    sound = {1: Reweighted(-40, 0.01, True), 2: Reweighted(-10, 0.02, True)}
    assert choice(sound | {3: Reweighted(*doubtful, False)}) == expected


@pytest.mark.slow
def test_reweighted_draws_agree_with_new_ones():
    cheap = selected().details["evidence"]
    dear = pmhmm.order.evidence(TWO, [1, 2], "poisson", 2, prior=CHOOSING, random_seed=2)
    np.testing.assert_allclose(cheap.sensitivity.loc[[1, 2]], dear.sensitivity, atol=0.25)
    assert np.ptp(dear.sensitivity.loc[2]) > 1
    assert "the same under a wider and a narrower prior" in dear.notes[-1]
    assert "under a narrower prior, 2 and 3 states are about as likely" in cheap.notes[-1]


@pytest.mark.parametrize(
    ("lead_of_three", "expected"),
    [
        (-1.0, "the same under a wider and a narrower"),
        (-0.2, "2 and 3 states are about as likely"),
        (0.2, "2 and 3 states are about as likely"),
        (1.0, "2 states with this one, 2 states with a wider and 3 states with a narrower"),
    ],
)
def test_a_near_tie_under_another_prior_is_called_one(lead_of_three, expected):
    leads = {"prior": -3.0, "wider": -4.0, "narrower": lead_of_three}
    each = {
        label: {2: Reweighted(0.0, 0.1, True), 3: Reweighted(lead, 0.1, True)}
        for label, lead in leads.items()
    }
    assert expected in _on_choices(each)


@pytest.mark.slow
def test_where_reweighting_fails_new_draws_are_made(lamb):
    prior = Prior(4, 1, {"alpha": 1, "beta": 0.5})
    cheap, dear = (
        pmhmm.order.evidence(lamb, [3], "poisson", check, prior=prior, random_seed=seed)
        for seed, check in enumerate([None, 2])
    )
    np.testing.assert_allclose(cheap.sensitivity, dear.sensitivity, atol=0.3)


@pytest.mark.slow
def test_the_evidence_under_the_explanation_of_the_rivals(tmp_path):
    rng = np.random.default_rng(1)
    y = 8.0 * (rng.random(400) < 0.05).cumsum() % 16 + rng.standard_t(2, 400)
    plain = pmhmm.order.evidence(y, [2, 3], "normal", False, prior=CHOOSING, random_seed=1)
    options = {"evidence": {"explanation": "rivals", "sensitivity": False}}
    selection = pmhmm.select_order(
        y, [2, 3], methods=["evidence", "rivals"], options=options, **QUIET
    )
    result = selection.details["evidence"]
    assert (plain.n_states, result.n_states) == (3, 2)
    assert "heavy tails" in result.notes[0]
    assert "nu" in groups_of(selection.posteriors[3])["posterior"]

    pmhmm.save(selection.details["rivals"], tmp_path / "rivals.nc")
    settings = {"explanation": pmhmm.load(tmp_path / "rivals.nc"), "prior": result.prior}
    again = pmhmm.order.evidence(y, [2], "normal", False, random_seed=1, **settings)
    assert again.table["log_evidence"][2] == pytest.approx(
        result.table["log_evidence"][2], abs=0.15
    )
    with pytest.raises(ValueError, match="explain other data"):
        pmhmm.order.evidence(y[::-1], [2], **settings)
    with pytest.raises(ValueError, match="explanation must be 'rivals'"):
        pmhmm.order.evidence(y, [2], explanation="heavy tails")


@pytest.mark.exhaustive
def test_the_explained_orders_start_from_the_maximum_that_the_rivals_found():
    options = {"evidence": {"explanation": "rivals", "sensitivity": False}}
    y = series("strong lag and outliers")
    selection = pmhmm.select_order(y, [2, 3, 4], methods=["evidence"], options=options, **QUIET)
    assert selection.choices["evidence"] == 3


@pytest.mark.parametrize(("decides", "goes_on"), [(True, True), (False, False)])
def test_a_check_of_the_prior_does_not_get_the_budget_of_a_choice(decides, goes_on):
    """A doubtful leader has spent 500 gradients for each draw of its first round."""
    own = rounds.SampledOrder(
        None, rounds.Settings(), None, NutsOptions(draws=100), first_draws=100
    )
    draws = SimpleNamespace(stats=np.full((100, N_STEPS + 1), 10))
    own.samplers = [SimpleNamespace(draws=draws, spent=50_000, at=[0.0])]
    own.estimate = SimpleNamespace(log_evidence=0.0, se=0.5, reliable=False), None, True
    assert own.wants_more(rounds.Precision(leader=0.0, decides=decides)) == goes_on
