import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pmhmm
from pmhmm import FrozenHMM, Observations, Prior, fit
from pmhmm._compiled.kernels.calls import in_python
from pmhmm.emissions import MvNormal, Normal
from pmhmm.engine.objective import CompiledHMM
from tests import oracle


def two_clusters(n=200):
    return FrozenHMM([[0.9, 0.1], [0.1, 0.9]], "normal", {"mu": [0, 5], "sigma": 1}).simulate(n, 1)[
        0
    ]


def test_icl_and_pml_by_hand(counts):
    y = counts[~np.isnan(counts)]
    result = fit(y, 2, "poisson", random_seed=1)
    model, penalty = result.model, 4 * np.log(143)
    path, density = model.viterbi(y), stats.poisson.pmf(y[:, None], model.params["mu"])
    joint = np.log(model.initial[path[0]]) + np.log(model.transition[path[:-1], path[1:]]).sum()
    assert result.icl == pytest.approx(
        penalty - 2 * (joint + np.nansum(np.log(density[range(143), path])))
    )
    assert result.pml == pytest.approx(penalty - 2 * np.nansum(np.log(density @ model.stationary)))


def test_icl_sums_out_the_states_at_gaps():
    y = np.array([np.nan, 0, 9, np.nan, np.nan, 7, 1, np.nan])
    result = fit(y, 2, "poisson", "uniform", fixed={"transition": [[0.8, 0.2], [0.4, 0.6]]})
    model = result.model
    logs = np.nan_to_num(stats.poisson.logpmf(y[:, None], model.params["mu"]))
    paths, joint = oracle.every_path(logs, model.transition, model.initial, [8])
    best = np.bincount(paths[:, ~np.isnan(y)] @ [1, 2, 4, 8], np.exp(joint)).max()
    assert result.icl == pytest.approx(-2 * np.log(best) + 2 * np.log(4))


@pytest.mark.parametrize(
    ("emission", "initial", "expected"),
    [
        ("mvnormal", "stationary", 6 + 6 + 9),
        (MvNormal(tied=True), "free", 6 + 2 + 6 + 3),
        (MvNormal("diagonal"), "uniform", 6 + 6 + 6),
        (MvNormal("spherical", tied=True), [0.2, 0.3, 0.5], 6 + 6 + 1),
        ({0: Normal(tied=True), 1: "student_t"}, "stationary", 6 + 4 + 9),
    ],
)
def test_parameter_counts(emission, initial, expected):
    y = np.random.default_rng(0).normal(size=(40, 2))
    assert fit(y, 3, emission, initial, n_starts=1, max_iter=2).n_params == expected


def test_many_short_sequences_reach_the_true_stationary_maximum():
    truth = FrozenHMM([[0.7, 0.3], [0.1, 0.9]], "poisson", {"mu": [1, 7]}, [0.9, 0.1])
    y = [truth.simulate(3, seed)[0] for seed in range(60)]
    data = Observations(y)

    def loss(x):
        a, b = 1 / (1 + np.exp(-x[:2]))
        return -FrozenHMM([[1 - a, a], [b, 1 - b]], "poisson", {"mu": np.exp(x[2:])}).loglik(data)

    best = optimize.minimize(loss, [0, 0, 0, 2])
    found = fit(y, 2, "poisson", initial="stationary", random_seed=1)
    assert found.loglik == pytest.approx(-best.fun, abs=1e-4)


def test_map_is_the_mode_on_the_scale_of_the_prior():
    y, hyper = two_clusters(30), {"alpha": 3, "beta": 2, "mean": 1, "kappa": 0.5}
    result = fit(y, 2, "normal", prior=Prior(5, 2, hyper), random_seed=1)

    def log_posterior(x):
        (a, b), mu, variance = x[:2], x[2:4], x[4:]
        model = FrozenHMM(
            [[a, 1 - a], [1 - b, b]], "normal", {"mu": mu, "sigma": np.sqrt(variance)}
        )
        prior = stats.beta.logpdf([a, b], 5, 2) + stats.invgamma.logpdf(variance, 3, scale=2)
        return model.loglik(y) + (prior + stats.norm.logpdf(mu, 1, np.sqrt(variance / 0.5))).sum()

    model = result.model
    mode = [*np.diag(model.transition), *model.params["mu"], *model.params["sigma"] ** 2]
    np.testing.assert_allclose(oracle.finite_differences(log_posterior, mode), 0, atol=2e-3)
    assert result.loglik == pytest.approx(model.loglik(y))
    with pytest.raises(ValueError, match="no MAP estimate"):
        fit(y, 2, prior=Prior(move=0.5))


@pytest.mark.parametrize("emission", ["normal", "student_t"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_origin_do_not_matter(geyser, emission, scale, shift):
    plain, moved = (fit(y, 2, emission, random_seed=1) for y in (geyser, geyser * scale + shift))
    assert moved.converged
    assert moved.loglik + 299 * np.log(scale) == pytest.approx(plain.loglik, abs=1e-3)
    np.testing.assert_allclose(
        moved.standard_errors["mu"] / scale, plain.standard_errors["mu"], rtol=0.01
    )


def test_integers_and_float32_give_the_same_fit(geyser):
    assert (
        len(
            {
                fit(geyser.astype(kind), 2, random_seed=1).loglik
                for kind in (float, np.float32, np.uint8)
            }
        )
        == 1
    )


def test_narrow_states_far_apart_are_no_spike():
    y = np.random.default_rng(0).normal(size=200) + np.repeat([0, 1e7], 100)
    result = fit(y, 2, random_seed=1)
    assert result.converged
    np.testing.assert_allclose(
        result.model.params["sigma"], [y[:100].std(), y[100:].std()], rtol=1e-6
    )


def test_a_start_far_from_all_data_stays_finite():
    start = FrozenHMM(np.full((6, 6), 1 / 6), "normal", {"mu": [0, 1, 4, 5, 6, 1e6], "sigma": 1})
    model = fit(two_clusters(), 6, start=start).model
    assert all(np.isfinite(value).all() for value in model.params.values())
    np.testing.assert_allclose(model.transition.sum(axis=1), 1)


def spiky_series():
    rng = np.random.default_rng(0)
    zeros = rng.normal(size=300)
    zeros[100:180] = 0
    yield np.append(rng.normal(size=100), 50)
    yield zeros
    yield rng.normal(size=300).round()
    yield pmhmm.datasets.load("geyser")["duration"].to_numpy()


@pytest.mark.parametrize(
    "y", list(spiky_series()), ids=["outlier", "zeros", "rounded", "durations"]
)
def test_a_spike_never_wins_unflagged(y):
    selection = pmhmm.select_order(
        y, range(1, 5), "normal", ["aic", "bic"], random_seed=1, progressbar=False
    )
    for result in selection.fits.values():
        assert np.isfinite(result.model.loglik(y))
        assert len(result.model.viterbi(y)) == len(y)
        assert result.degenerate or result.model.params["sigma"].min() > 0.01 * np.std(y[:100])
        assert result.degenerate == ("Degenerate" in repr(result))
    assert not any(selection.fits[order].degenerate for order in selection.choices.values())
    assert any("collapsed" in note for note in selection.notes)
    assert fit(y, 2, prior=Prior(), random_seed=1).model.params["sigma"].min() > 0.01


@pytest.mark.parametrize("emission", ["normal", "student_t", "gamma", "von_mises", "mvnormal"])
def test_a_start_on_tied_values_is_flagged(emission):
    y = np.random.default_rng(0).uniform(1, 3, 200)
    y[50:130] = 2.0
    data = Observations(y, known_states=(y == 2.0).astype(int))
    result = fit(data, 2, emission, n_starts=3, random_seed=1)
    assert result.degenerate
    assert not result.converged
    assert np.isnan(result.standard_errors["mu"]).all()


@pytest.mark.parametrize("column", [lambda t: t["a"], lambda t: 3.0, lambda t: t["a"] - 2 * t["b"]])
def test_a_redundant_column_is_named(column):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["a", "b"])
    with pytest.raises(ValueError, match="Column 'culprit'"):
        fit(table.assign(culprit=column(table)), 2, "mvnormal")


def test_a_failing_start_is_counted_and_skipped(monkeypatch):
    original, calls = CompiledHMM.update, iter(range(10**6))

    def flaky():
        if next(calls) == 25:
            raise np.linalg.LinAlgError
        return 0.0

    def update(self):
        return [in_python(flaky)] * (self.structure.n_states == 2) + original(self)

    monkeypatch.setattr(CompiledHMM, "update", update)
    result = fit(two_clusters(), 2, "student_t", fixed={"nu": 5}, n_starts=8, random_seed=1)
    assert result.converged
    assert result.n_failed == 1
    assert "1 of 8 starts failed" in repr(result)


def test_a_falling_objective_is_not_convergence(monkeypatch):
    def downhill(self):
        def step():
            self.workspace.values[:] += 0.3
            return 0.0

        return [in_python(step)]

    start = fit(two_clusters(), 2, "student_t", n_starts=2, random_seed=1).model
    monkeypatch.setattr(CompiledHMM, "update", downhill)
    assert not fit(two_clusters(), start=start).converged


@pytest.mark.parametrize("initial", ["stationary", "free", "uniform"])
def test_more_states_never_fit_worse(initial):
    y = np.random.default_rng(2).poisson(3, 60)
    logliks = [fit(y, k, "poisson", initial, n_starts=2, random_seed=1).loglik for k in range(1, 7)]
    assert np.diff(logliks).min() > -1e-3


def test_one_step_and_one_state():
    assert fit([3], 1, "poisson").model.params["mu"] == pytest.approx([3])
    assert fit([3], 2, "poisson").loglik == pytest.approx(stats.poisson.logpmf(3, 3))
    assert fit([3.0], 1).degenerate
    assert not fit([0, 0, 0], 2, "poisson").degenerate


def test_states_are_sorted_unless_the_user_labelled_them(counts):
    assert np.all(np.diff(fit(counts, 3, "poisson", random_seed=1).model.params["mu"]) > 0)
    start = FrozenHMM(np.full((2, 2), 0.5), "poisson", {"mu": [9, 2]})
    assert np.diff(fit(counts, start=start).model.params["mu"]) < 0


@pytest.mark.slow
def test_numpys_global_generator_is_untouched(counts):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    pmhmm.select_order(
        counts,
        [1, 2],
        "poisson",
        progressbar=False,
        options={"evidence": {"draws": 20, "tune": 20}},
    )
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
