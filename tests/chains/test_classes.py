"""Which class each sequence is in."""

import numpy as np
import pytest
from scipy import stats

import pmhmm
from pmhmm import chains
from pmhmm.parameters.layout import ComponentOrder
from tests.chains.processes import EMISSION, PROCESSES, by_class

pytestmark = pytest.mark.slow  # these chains have kernels of their own to compile

CASE = PROCESSES["classes"]


def test_class_probabilities_and_the_best_path_are_the_enumerated_ones():
    y = {"a": np.array([0.1, 0.3, np.nan, 0.2]), "b": np.array([0.2, 2.1, 3.5, 0.4])}
    data = pmhmm.Observations(np.concatenate([*y.values()]), groups=np.repeat([*y], 4))
    found, best = CASE.model().class_probabilities(data), CASE.model().viterbi(data).reshape(2, 4)
    for (name, own), path in zip(y.items(), best, strict=True):
        paths = CASE.enumerated(own)[0]
        densities = np.nan_to_num(stats.norm.pdf(own[:, None], *EMISSION.values()), nan=1.0)
        joint = by_class(CASE.params, None, paths) * densities[np.arange(4), paths].prod(axis=1)
        np.testing.assert_allclose(found.loc[name], joint.sum(axis=1) / joint.sum())
        assert path.tolist() == paths[joint.max(axis=0).argmax()].tolist()


def test_a_long_sequence_can_change_its_mind():
    """Its first half makes the other class too unlikely for a double."""
    slow, quick = (pmhmm.FrozenHMM(m, "normal", EMISSION) for m in CASE.params["class_transition"])
    y = np.append(slow.simulate(3000, random_seed=1)[0], quick.simulate(9000, random_seed=1)[0])
    assert slow.loglik(y[:3000]) - quick.loglik(y[:3000]) > 800
    assert CASE.model().loglik(y) == pytest.approx(quick.loglik(y) + np.log(0.4))
    assert CASE.model().class_probabilities(y).loc[0, 1] == pytest.approx(1)


def test_the_search_groups_sequences_as_well_as_the_truth_does():
    """Even from the two plain starts, whose classes differ only in pace."""
    rng = np.random.default_rng(3)
    p = {"class_transition": rng.dirichlet([1] * 3, (4, 3)), "class_shares": [0.4, 0.3, 0.2, 0.1]}
    truth = pmhmm.FrozenHMM(p, "normal", EMISSION, chain=chains.Classes(4))
    data = truth.simulate_like(CASE.data([100] * 24), rng)
    fit = pmhmm.fit(data, 3, chain=chains.Classes(4), random_seed=1, n_starts=2)
    assert fit.loglik > pmhmm.fit(data, start=truth).loglik - 0.01
    ours, theirs = (
        t.to_numpy().argmax(axis=1)
        for t in (fit.class_probabilities, truth.class_probabilities(data))
    )
    assert np.mean((ours[:, None] == ours) == (theirs[:, None] == theirs)) > 0.9
    assert np.all(np.diff(np.einsum("cii->c", fit.chain_params["class_transition"])) < 0)


def test_draws_of_classes_that_differ_only_in_direction_get_one_order():
    rng, ring = np.random.default_rng(0), 0.1 + 0.7 * np.roll(np.eye(3), 1, axis=1)
    each = np.array(
        [[rng.dirichlet(200 * row) for row in m] for _ in range(50) for m in (ring, ring.T)]
    )
    draws = {
        "class_transition": each.reshape(50, 2, 3, 3),
        "class_shares": rng.dirichlet([9, 9], 50),
    }
    draws["class_transition"][::2] = draws["class_transition"][::2, ::-1].copy()
    draws["mu"] = rng.normal([0, 2, 4], 0.1, (50, 3))
    layout = chains.Classes(2).layout(3) | {"mu": chains.REAL}
    order = ComponentOrder(layout, {k: v[0] * np.nan for k, v in draws.items()}, draws)
    assert order.sorted(draws)["class_transition"].std(axis=0).max() < 0.05
    assert order.log_copies == pytest.approx(np.log(2))


def test_classes_need_sequences():
    with pytest.raises(ValueError, match="cannot fill 2 classes"):
        pmhmm.fit(CASE.data([50]), 2, chain=chains.Classes(2))
    with pytest.raises(ValueError, match="at least 1"):
        chains.Classes(0)
    with pytest.raises(ValueError, match="no classes"):
        PROCESSES["stays"].model().class_probabilities([0.0, 1.0])


def test_a_class_that_never_moves_leaves_the_long_run_open():
    p = {"class_transition": [np.eye(2), [[0.9, 0.1], [0.5, 0.5]]], "class_shares": [0.9, 0.1]}
    model = pmhmm.FrozenHMM(p, "poisson", {"mu": [1, 5]}, "uniform", chain=chains.Classes(2))
    assert np.isnan([model.stationary, model.sojourn_times]).all()
    np.testing.assert_allclose(model.transition, [[0.99, 0.01], [0.05, 0.95]])
    fixed = {"class_transition": [np.eye(2), np.full((2, 2), np.nan)]}
    with pytest.raises(ValueError, match="reducible"):
        pmhmm.fit(CASE.data([9] * 3), 2, chain=chains.Classes(2), fixed=fixed, initial="stationary")


def test_a_built_model_that_was_added_to_still_speaks_of_its_own_states():
    import pymc as pm

    data, settings = CASE.data([20] * 6), {"draws": 20, "tune": 50, "chains": 1, "random_seed": 1}
    idata = pmhmm.sample(data, 3, chain=chains.Classes(2), progressbar=False, **settings)
    with pmhmm.build_model(data, 3, chain=chains.Classes(2)) as model:
        pm.Potential("nudge", 1e-9 * model["mu"].sum())
    ours, due = (
        pmhmm.recover_states(idata, m).posterior["y_state_probabilities"] for m in (model, None)
    )
    np.testing.assert_allclose(ours, due, atol=1e-9)
    assert pmhmm.forecast(idata, 30, model, 1).predictions["y_forecast_states"].max() == 2
