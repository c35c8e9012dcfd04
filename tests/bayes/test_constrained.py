"""Posteriors and evidences of constrained models, against sums over all paths."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp, xlogy

import pmhmm
from pmhmm import emissions
from pmhmm.support.compat import groups_of
from tests.bayes.models import nuts
from tests.chains.cases import Ring

NAN = np.nan
Y = np.array([0, 1, 0, 6, NAN, 5, 15, 18, 14])
ALPHA, BETA = 1.0, 0.2
PRIOR = pmhmm.Prior(4, 1, {"alpha": ALPHA, "beta": BETA})
QUIET = {"random_seed": 1, "progressbar": False}
ONWARD = np.tril(np.ones((3, 3), bool), -1) | np.eye(3, k=2, dtype=bool)


class Paths:
    """All paths of states for `Y`, and the integrals that each one makes conjugate."""

    def __init__(self, n_states):
        self.states = np.array(list(itertools.product(range(n_states), repeat=len(Y))))
        self.member = np.eye(n_states)[self.states]
        self.moves = np.einsum("pti,ptj->pij", self.member[:, :-1], self.member[:, 1:])

    def emissions(self, mu=NAN):
        total, count = np.nan_to_num(Y) @ self.member, ~np.isnan(Y) @ self.member
        free = ALPHA * np.log(BETA) - gammaln(ALPHA) + gammaln(ALPHA + total)
        free -= (ALPHA + total) * np.log(BETA + count)
        logs = np.where(np.isnan(mu), free, xlogy(total, mu) - count * np.array(mu))
        return logs.sum(axis=1) - np.nansum(gammaln(Y + 1))

    def markov(self, initial, fixed):
        logs = xlogy(self.member[:, 0], initial).sum(axis=1)
        for k, row in enumerate(np.broadcast_to(fixed, self.moves.shape[1:])):
            free, moves = np.isnan(row), self.moves[:, k]
            logs += xlogy(moves[:, ~free], row[~free]).sum(axis=1)
            logs += xlogy(moves[:, free].sum(axis=1), 1 - np.nansum(row))
            logs += dirichlet(moves[:, free], (1 + 3 * np.eye(len(row)))[k, free])
        return logs


def dirichlet(counts, weights):
    def log_beta(a):
        return gammaln(a).sum(axis=-1) - gammaln(a.sum(axis=-1))

    return log_beta(counts + weights) - log_beta(np.asarray(weights)) if len(weights) else 0


def exact(n_states, initial="uniform", forbidden=None, fixed=None):
    paths, fixed = Paths(n_states), fixed or {}
    moves = np.where(False if forbidden is None else forbidden, 0, fixed.get("transition", NAN))
    start = np.full(n_states, 1 / n_states) if isinstance(initial, str) else initial
    return paths.emissions(fixed.get("mu", NAN)) + paths.markov(start, moves)


def evidence(n_states, emission="poisson", initial="uniform", **model):
    nuts = {"chains": 2, "target_accept": 0.95}
    idata = pmhmm.sample(Y, n_states, emission, PRIOR, initial, **nuts, **model, **QUIET)
    found = pmhmm.marginal_likelihood(idata, random_seed=1)
    assert found.reliable, found
    return found.log_evidence


MODELS = {
    "change points: one labelling": {"initial": [1, 0, 0], "forbidden": ONWARD},
    "no stays: all six": {"forbidden": np.eye(3, dtype=bool)},
    "a ring: three turns": {"forbidden": np.roll(np.eye(3, dtype=bool), 2, axis=1)},
    "a fixed mean: two": {"fixed": {"mu": [0.5, NAN, NAN]}},
    "fixed stays: all six": {"fixed": {"transition": np.where(np.eye(3), 0.6, NAN)}},
    "a fixed mean and an uneven start": {
        "initial": [0.2, 0.7, 0.1],
        "fixed": {"mu": [16, NAN, NAN]},
    },
}


@pytest.mark.cases(quick=["a fixed mean: two"])
@pytest.mark.parametrize("name", MODELS)
def test_the_evidence_counts_the_labellings_that_a_model_has(name):
    assert evidence(3, **MODELS[name]) == pytest.approx(
        logsumexp(exact(3, **MODELS[name])), abs=0.1
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", MODELS)
def test_so_does_that_of_the_built_model(name):
    model = pmhmm.build_model(Y, 3, "poisson", PRIOR, **{"initial": "uniform"} | MODELS[name])
    # The change points have a minor mode, which shorter chains visit too unevenly for R-hat.
    idata = nuts(model, draws=4000, tune=1000, target_accept=0.95)
    found = pmhmm.marginal_likelihood(idata, model, random_seed=1)
    assert found.reliable, found
    assert found.log_evidence == pytest.approx(logsumexp(exact(3, **MODELS[name])), abs=0.12)


@pytest.mark.slow
def test_the_evidence_of_each_chain():
    paths = Paths(3)
    mixture = logsumexp(paths.emissions() + dirichlet(paths.member.sum(axis=1), np.full(3, 4.0)))
    assert evidence(3, initial="stationary", chain="independent") == pytest.approx(mixture, abs=0.1)

    stays = np.einsum("pkk->pk", paths.moves)
    onward = paths.moves[:, range(3), [1, 2, 0]]
    ring = (betaln(4 + stays, 1 + onward) - betaln(4, 1)).sum(axis=1) - np.log(3)
    possible = (stays + onward).sum(axis=1) == len(Y) - 1
    expected = logsumexp((ring + paths.emissions())[possible])
    assert evidence(3, chain=Ring()) == pytest.approx(expected, abs=0.1)

    paths, grid = Paths(2), (np.arange(60) + 0.5) / 60
    sticky = [
        logsumexp(paths.emissions() + paths.markov(shares, keep * np.eye(2) + (1 - keep) * shares))
        for keep in stats.beta.ppf(grid, 4, 1)
        for shares in np.column_stack([grid, 1 - grid])[1::3]
    ]
    expected = logsumexp(sticky) - np.log(len(sticky))
    assert evidence(2, initial="stationary", chain="sticky") == pytest.approx(expected, abs=0.1)


def test_the_components_of_a_mixture_have_labellings_too():
    paths = Paths(3)
    expected = logsumexp(paths.emissions() + dirichlet(paths.member.sum(axis=1), np.ones(3)))
    assert evidence(1, emissions.Mixture("poisson", 3)) == pytest.approx(expected, abs=0.12)


@pytest.mark.slow
def test_the_posterior_of_a_change_point():
    model = {"initial": [1, 0], "forbidden": np.array([[0, 0], [1, 0]], bool)}
    logs = exact(2, **model)
    expected = np.exp(logs - logsumexp(logs)) @ Paths(2).states
    idata = pmhmm.recover_states(pmhmm.sample(Y, 2, "poisson", PRIOR, **model, **QUIET))
    posterior = groups_of(idata)["posterior"]
    assert np.all(posterior["transition"].values[..., 1, :] == [0, 1])
    np.testing.assert_allclose(posterior["y_states"].mean(("chain", "draw")), expected, atol=0.04)


@pytest.mark.slow
def test_a_fixed_value_has_no_prior():
    y = np.random.default_rng(0).normal(1, 2, 12)
    prior = pmhmm.Prior(emission={"mean": 0.5, "kappa": 0.25})
    idata = pmhmm.sample(y, 1, prior=prior, fixed={"sigma": 2}, chains=2, **QUIET)
    expected = stats.multivariate_normal.logpdf(y, np.full(12, 0.5), 4 * (np.eye(12) + 4))
    model = pmhmm.build_model(y, 1, prior=prior, fixed={"sigma": 2})
    for own in None, model:
        found = pmhmm.marginal_likelihood(idata, own, random_seed=1)
        assert found.log_evidence == pytest.approx(expected, abs=0.02)
    with pytest.raises(ValueError, match="nothing to draw"):
        pmhmm.sample(y, 1, fixed={"mu": 0, "sigma": 2}, **QUIET)


@pytest.mark.filterwarnings("ignore:The largest R-hat")
def test_a_mode_with_the_roles_exchanged_is_drawn_too():
    half = np.random.default_rng(0).normal(np.tile(np.repeat([0, 9], 10), 2))
    idata = pmhmm.sample([half, 9 - half], 2, fixed={"sigma": [1, NAN]}, draws=300, **QUIET)
    assert float((idata.posterior["mu"][..., 0] > 4.5).mean()) == pytest.approx(0.5, abs=0.15)
    assert pmhmm.marginal_likelihood(idata, random_seed=1).reliable


@pytest.mark.filterwarnings("ignore:The largest R-hat")
def test_a_change_at_another_time_is_drawn_too():
    y = np.random.default_rng(0).poisson(np.repeat([3, 9, 3], 40))
    before, total = np.arange(1, len(y)), np.cumsum(y)[:-1]
    logs = betaln(4 + before - 1, 1 + 1)  # the stays before the change, and the change
    for count, events in (before, total), (len(y) - before, y.sum() - total):
        logs += gammaln(2 + events) - (2 + events) * np.log(0.5 + count)
    early = np.exp(logsumexp(logs[:60]) - logsumexp(logs))

    model = {"initial": [1, 0], "forbidden": [(1, 0)], "draws": 300, "chains": 2}
    prior = pmhmm.Prior(4, 1, {"alpha": 2, "beta": 0.5})
    mu = pmhmm.sample(y, 2, "poisson", prior=prior, **model, **QUIET).posterior["mu"]
    assert float((mu[..., 0] < mu[..., 1]).mean()) == pytest.approx(early, abs=0.05)


@pytest.mark.slow
def test_select_order_gives_each_order_its_share_of_the_constraints():
    selection = pmhmm.select_order(
        Y,
        [1, 2, 3],
        "poisson",
        ["evidence"],
        prior=PRIOR,
        initial=[1, 0, 0],
        forbidden=ONWARD,
        **QUIET,
    )
    expected = [logsumexp(exact(k, np.eye(k)[0], ONWARD[:k, :k])) for k in (1, 2, 3)]
    np.testing.assert_allclose(selection.table["log_evidence"], expected, atol=0.1)
    assert selection.table["n_params"].tolist() == [1, 3, 5]
