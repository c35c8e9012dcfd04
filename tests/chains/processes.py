"""The chains that are more than one matrix, with the probability of a path written out by hand."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import expm, null_space
from scipy.special import logsumexp

import pmhmm
from pmhmm import chains
from tests import oracle

MATRIX = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0.2, 0.1, 0.7]])
QUICK = np.array([[0.2, 0.7, 0.1], [0.1, 0.2, 0.7], [0.6, 0.1, 0.3]])
RATES = np.array([[0, 0.3, 0.05], [0.1, 0, 0.5], [0.4, 0.02, 0]])
PHASES = np.array([[8, 1, 0.5, 0.5], [0.2, 5, 0.3, 4.5], [2, 0.5, 7, 0.5], [2, 0.5, 4, 3.5]]) / 10
EMISSION = {"mu": [0.0, 2.0, 4.0], "sigma": [0.7, 0.5, 0.8]}


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def stay_laws(p):
    means = 1 / (1 - np.diag(p["transition"])) - 1
    if "dwell_alpha" not in p:
        return [stats.poisson(mean, loc=1) for mean in means]
    return [
        stats.nbinom(a, a / (a + m), loc=1) for m, a in zip(means, p["dwell_alpha"], strict=True)
    ]


def of_stays(p, start, paths, times):
    """A first stay is seen from a random one of its steps, so the chances are summed over those."""
    laws, n = stay_laws(p), paths.shape[1]
    jumps = p["transition"] * (1 - np.eye(len(laws)))
    jumps = jumps / jumps.sum(axis=1, keepdims=True)
    means, lengths = np.array([law.mean() for law in laws]), np.arange(3000)
    if start is None:
        start = oracle.stationary(jumps) * means / (oracle.stationary(jumps) @ means)
    whole = np.array([law.pmf(lengths) for law in laws])
    last = np.array([law.sf(lengths - 1) for law in laws])
    chances = []
    for path in paths:
        runs = [(k, len(list(run))) for k, run in itertools.groupby(path)]
        k, length = runs[0]
        chance = start[k] * (last[k, n:].sum() if length == n else last[k, length]) / means[k]
        for i, (j, length) in enumerate(runs[1:], 2):
            chance, k = chance * jumps[k, j] * (last if i == len(runs) else whole)[j, length], j
        chances.append(chance)
    return np.array(chances)


def of_rates(p, start, paths, times):
    q = generator(p["rates"])
    start = null_space(q.T)[:, 0] / null_space(q.T).sum() if start is None else start
    moves = [expm(q * gap)[paths[:, t], paths[:, t + 1]] for t, gap in enumerate(np.diff(times))]
    return start[paths[:, 0]] * np.prod(moves, axis=0)


def by_class(p, start, paths):
    return np.array(
        [
            share
            * (oracle.stationary(matrix) if start is None else start)[paths[:, 0]]
            * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
            for share, matrix in zip(p["class_shares"], p["class_transition"], strict=True)
        ]
    )


def of_classes(p, start, paths, times):
    return by_class(p, start, paths).sum(axis=0)


def of_phases(p, start, paths, times):
    """State 1 has a second phase, which is the fourth."""
    matrix, states = p["phase_transition"], np.array([0, 1, 2, 1])
    start = oracle.stationary(matrix) if start is None else start[states] / [1, 2, 1, 2]
    hidden = np.array(list(itertools.product(range(4), repeat=paths.shape[1])))
    chances = start[hidden[:, 0]] * matrix[hidden[:, :-1], hidden[:, 1:]].prod(axis=1)
    digits = 3 ** np.arange(paths.shape[1])
    return np.bincount(states[hidden] @ digits, chances)[paths @ digits]


class Process(NamedTuple):
    chain: Any
    params: dict
    n_params: int
    chances: Any

    def model(self, initial="stationary"):
        return pmhmm.FrozenHMM(self.params, "normal", EMISSION, initial, chain=self.chain)

    def data(self, lengths, seed=0):
        """With gaps, a covariate and, where the chain reads them, uneven and tied times."""
        rng, n = np.random.default_rng(seed), sum(lengths)
        groups, y = np.repeat(np.arange(len(lengths)), lengths), np.zeros(n)
        y[2::7] = np.nan
        times = rng.exponential(size=n).round(1).cumsum() if "rates" in self.params else None
        blank = pmhmm.Observations(y, groups, covariates={"x": rng.normal(size=n)}, times=times)
        return self.model().simulate_like(blank, rng)

    @np.errstate(divide="ignore")
    def enumerated(self, y, times=None, start=None):
        """Every path of one sequence, and its log joint density with the data."""
        paths = np.array(list(itertools.product(range(3), repeat=len(y))))
        table = np.nan_to_num(stats.norm.logpdf(y[:, None], *EMISSION.values()))
        logs = np.log(self.chances(self.params, start, paths, times))
        return paths, logs + table[np.arange(len(y)), paths].sum(axis=1)

    def marginals(self, y, times=None, start=None):
        paths, logs = self.enumerated(y, times, start)
        return np.einsum("p,ptk->tk", np.exp(logs - logsumexp(logs)), np.eye(3)[paths])


PROCESSES = {
    "stays": Process(
        chains.SemiMarkov(),
        {"transition": MATRIX, "dwell_alpha": np.array([5.0, 0.4, 2.0])},
        9,
        of_stays,
    ),
    "poisson_stays": Process(chains.SemiMarkov("poisson"), {"transition": MATRIX}, 6, of_stays),
    "rates": Process(chains.ContinuousTime(), {"rates": RATES}, 6, of_rates),
    "classes": Process(
        chains.Classes(2),
        {"class_transition": np.array([MATRIX, QUICK]), "class_shares": np.array([0.6, 0.4])},
        13,
        of_classes,
    ),
    "phases": Process(chains.Phases([1]), {"phase_transition": PHASES}, 12, of_phases),
}
