"""The score of each candidate, and the rule that picks an order."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pmhmm.chains.base import sojourn_times
from pmhmm.emissions.relatives import is_rounded
from pmhmm.model.problem import Problem
from pmhmm.order.descriptive import Visits
from pmhmm.order.explanations import RIVALS
from pmhmm.order.explanations.base import Candidate, Explanation, FitView, streams_of
from pmhmm.order.explanations.shape import has_free_shape
from pmhmm.order.explanations.ties import grid_of
from pmhmm.order.methods.features import features
from pmhmm.order.methods.peaks import MergedStates
from pmhmm.order.methods.rivals.continuum import Continuum, continuum
from pmhmm.order.methods.rivals.fitting import SearchSpace
from pmhmm.order.methods.valleys import FEW_VISITS, RARE, contrasts, is_passage
from pmhmm.support.parallel import generator
from pmhmm.support.types import Array

# A prior on what a state is: it has its share of the steps, and a visit to it can be told apart.
#
# A state that the data do not need either holds a few chance steps or is half of another. Both
# terms are -2 log of a density relative to a flat prior, and stay bounded as a series grows, so
# they decide only where the likelihood cannot. benchmarks/rival_constants.py compares other values.

# The Dirichlet weight of each share.
BALANCE = 4.0
# The prior vanishes like this power of each pair's squared Hellinger distance (a non-local prior,
# as in Fúquene, Steel and Rossell 2019).
OVERLAP_POWER = 3.0
# This much of the prior on the shares is flat, which limits what a rare state can cost.
_FLAT = 0.01
_MOST_ALIKE = 0.999


@np.errstate(all="ignore")
def overlaps(view: FitView) -> Array:
    """Bhattacharyya's coefficient for each two states, averaged over the steps that they hold."""
    problem, n = view.problem, view.order
    table = problem.table(view.estimate)
    lagged = table.shape[1] > n
    weights = problem.trellis(view.estimate).hidden_weights() if lagged else view.weights
    # With lags, each run of earlier states is a row of its own.
    logs = table[problem.response.seen].reshape(-1, n)
    weights = weights[problem.response.seen].reshape(-1, n) + 1e-12
    sizes, found = weights.sum(axis=0), np.eye(n)
    for i, j in itertools.combinations(range(n), 2):
        root = np.exp((logs[:, i] - logs[:, j]) / 2)
        terms = (weights[:, i] + weights[:, j]) / (sizes[i] * root + sizes[j] / root)
        found[i, j] = found[j, i] = np.nansum(terms)
    return found


class States(NamedTuple):
    """Their shares of the steps, and for each two the overlap of a visit as long as the shorter."""

    shares: Array
    likeness: Array

    @classmethod
    def of(cls, view: FitView, continuous: bool) -> "States":
        """Counts have no width to give up, so their states can be near without being halves."""
        sizes = np.maximum(view.problem.response.seen @ view.weights, 1)
        if not continuous or view.order == 1:
            return cls(sizes / sizes.sum(), np.zeros(0))
        stays = np.clip(sojourn_times(view.estimate.transition), 1, len(view.weights))
        each = np.minimum(overlaps(view), _MOST_ALIKE) ** np.minimum.outer(stays, stays)
        return cls(sizes / sizes.sum(), each[np.triu_indices(view.order, 1)])

    def charge(self, balance: float = BALANCE, separation: float = OVERLAP_POWER) -> float:
        n = len(self.shares)
        constant = math.lgamma(n * balance) - n * math.lgamma(balance) - math.lgamma(n)
        even = constant + (balance - 1) * np.log(self.shares).sum()
        shares = np.logaddexp(np.log1p(-_FLAT) + even, np.log(_FLAT))
        return float(-2 * (shares + separation * np.log1p(-self.likeness).sum()))


# Scores on the scale of BIC, by which any two candidates can be compared. Lower is better.
#
# BIC keeps only the leading term of Laplace's approximation to the evidence. A probability has a
# known range, and only one state's steps inform it, so it costs less than other parameters. That
# lets a short series afford its true states.
#
# benchmarks/rival_constants.py compares the constants with others.


class Penalties(NamedTuple):
    """A probability costs the log of each state's steps over `known`, but at `least` so much.

    Misspecifications cost `misspecification` beyond the penalty for their parameters. A further
    state must lead by the `hurdle` times what the root of the number of steps has beyond `short`.
    """

    known: float = 10.0
    least: float = 1.5
    misspecification: float = 4.0
    hurdle: float = 0.9
    short: float = 18.0
    balance: float = BALANCE
    separation: float = OVERLAP_POWER

    def hurdle_for(self, n_obs: int) -> float:
        """Between two models that are both wrong, chance grows like the root of the steps."""
        return self.hurdle * max(math.sqrt(n_obs) - self.short, 0.0)


PENALTIES = Penalties()


class ScoreTerms(NamedTuple):
    """The terms of a score. Its `probabilities` are the chain's, and those of its rivals."""

    loglik: float
    n_obs: int
    n_hidden: int
    n_params: int
    probabilities: int
    misspecified: bool
    charges: float
    states: States

    @classmethod
    def of(cls, candidate: Candidate, given: Problem, loglik: float) -> "ScoreTerms":
        structure = candidate.found.structure
        rivals = candidate.explanation
        known = given.family.layout()
        probabilities = structure.n_chain_params + sum(
            item.n_free(structure.pattern[name])
            for name, item in structure.family_layout.items()
            if item.kind in ("simplex", "probability") and name not in known
        )
        continuous = (has_free_shape(s) or s.family.domain() == "circle" for s in streams_of(given))
        return cls(
            loglik=loglik,
            n_obs=given.n_obs,
            n_hidden=len(structure.chain.state_of(candidate.order)),
            n_params=structure.n_params,
            probabilities=probabilities,
            misspecified=not all(rival.plainer for rival in rivals),
            charges=math.fsum(rival.charge for rival in rivals),
            states=States.of(candidate, any(continuous)),
        )

    def score(self, penalties: Penalties) -> float:
        full = math.log(self.n_obs)
        each = min(
            max(math.log(self.n_obs / self.n_hidden / penalties.known), penalties.least), full
        )
        parameters = (self.n_params - self.probabilities) * full + self.probabilities * each
        settings = self.charges + penalties.misspecification * self.misspecified
        prior = self.states.charge(penalties.balance, penalties.separation)
        return -2 * self.loglik + parameters + settings + prior


# Why a fit may not count, however high its likelihood.

# Under lags, so many of the steps must be decoded to a state of their own peak.
_FOLLOWED = 0.85
_LEAST_STAY = 2.5
# In Bhattacharyya's distance: levels 3.5 sds apart, and an sd 1.5 times as large.
_APART, _WIDER = 3.5**2 / 8, 0.04


def likelihood_objection(candidate: Candidate) -> str | None:
    """Why its likelihood is not that of so many states."""
    if candidate.found.degenerate:
        return "a state has collapsed"
    return next(filter(None, (kind.objection(candidate) for kind in RIVALS)), None)


def _is_part_of_another(x: Array, path: Array, visits: Visits, state: int) -> bool:
    """Whether it is rare, overlaps another state, and is either wider or seldom visited."""
    if np.mean(path == state) >= RARE:
        return False
    for other in np.setdiff1d(path, state):
        steps = np.isin(path, (state, other))
        second = path[steps] == state
        for contrast in contrasts(x[steps], second)[:1]:
            wider = np.nanmean(contrast.spread[second]) > np.nanmean(contrast.spread[~second])
            wider &= np.nanstd(contrast.level[second]) > np.nanstd(contrast.level[~second])
            is_tail = wider and contrast.of_spread > _WIDER
            if contrast.of_level < _APART and (is_tail or len(visits.stays(state)) < FEW_VISITS):
                return True
    return False


def on_spread_values(candidate: Candidate, spread: Array | None) -> FitView:
    """The candidate on data whose ties are `spread`, but for those that it models.

    A narrow density on tied values has a likelihood that means nothing, and loses it here.
    """
    if spread is None or candidate.found.degenerate:
        return candidate
    data, spread = candidate.problem.data, spread.copy()
    for i, stream in enumerate(candidate.streams):
        # An even grid and a point mass have rivals of their own.
        if grid_of(stream) or is_rounded(stream.family) or stream.family.atoms():
            spread[:, i] = data.values[:, i]
    if np.array_equal(spread, data.values, equal_nan=True):
        return candidate
    problem = candidate.problem.on(data.changed(values=spread))
    loss = (
        candidate.problem.trellis(candidate.estimate).loglik()
        - problem.trellis(candidate.estimate).loglik()
    )
    return FitView(problem, candidate.found, candidate.loglik - loss)


def state_objection(candidate: Candidate, x: Array, peak: Array) -> str | None:
    """Why its states are not the series' own, given the features and the `peak` of each step."""
    seen = np.isfinite(x).any(axis=1)
    x = x[seen]
    path = candidate.weights[seen].argmax(axis=1)
    sequence = candidate.problem.data.sequence[seen]
    counts = np.zeros((candidate.order, peak.max() + 1))
    np.add.at(counts, (path, peak[seen]), 1)
    owner = counts.argmax(axis=1)
    followed = np.bincount(owner, counts.max(axis=1), counts.shape[1])
    if candidate.order <= counts.shape[1] or candidate.problem.pasts:
        lost = np.any(followed < 0.5 * counts.sum(axis=0))
        if lost or (candidate.problem.pasts and followed.sum() < _FOLLOWED * len(path)):
            return "it explains away states that a valley parts"
    visits = Visits.of(path, sequence)
    # A state that has a peak to itself has passed these tests.
    for state in np.unique(path):
        if np.sum(owner == owner[state]) > 1:
            if is_passage(x, path, sequence, state):
                return "a state is only a passage between two others"
            if candidate.problem.pasts and visits.stay(state) < _LEAST_STAY:
                return "a state that does not last is only a kind of shock to the lags"
            if _is_part_of_another(x, path, visits, state):
                return "a rare state is only the tail of another, or an episode in it"
    return None


# The candidates so far, and the rule that picks an order from them.
#
# The peaks are a floor. An order above it must beat every smaller one, even when that has a
# continuum within its states.

FAR_BEHIND = 200.0
# From this score on, nine valleys in ten are true ones (benchmarks/rival_constants.py).
WEAK_VALLEY = 3.0


class Ranking:
    """The `orders` in the running are those `fitted` that are not below the number of peaks."""

    def __init__(self, space: SearchSpace, peaks: MergedStates, fitted: Iterable[int]) -> None:
        self.space = space
        self.peaks = peaks
        self.fitted = sorted(fitted)
        self.orders = [k for k in self.fitted if k >= len(peaks.groups)] or self.fitted[-1:]
        self.candidates: dict[tuple[int, Explanation], Candidate] = {}
        self.penalties = PENALTIES
        self.terms: dict[Candidate, ScoreTerms] = {}
        self.scores: dict[Candidate, float] = {}
        self.objections: dict[Candidate, str | None] = {}
        self._valid_likelihood: set[Candidate] = set()
        self.continua: dict[Candidate, Continuum] = {}
        self._features = features(space.problem.residualised, generator(space.root, "features"))

    def keep(self, candidate: Candidate, by: float = 0.05) -> None:
        """Unless there is one like it that it does not beat `by` this much."""
        key = (candidate.order, candidate.explanation)
        invalid = likelihood_objection(candidate)
        objection = invalid or state_objection(candidate, self._features, self.peaks.path)
        old = self.candidates.get(key)
        if not old or (not objection, candidate.loglik - by) > (
            not self.objections[old],
            old.loglik,
        ):
            self.candidates[key], self.objections[candidate] = candidate, objection
            loglik = on_spread_values(candidate, self.peaks.untied).loglik
            self.terms[candidate] = ScoreTerms.of(candidate, self.space.problem, loglik)
            self.scores[candidate] = self.terms[candidate].score(self.penalties)
            if not invalid:
                self._valid_likelihood.add(candidate)

    def _rank(self, candidate: Candidate) -> tuple[int, float]:
        """One with an objection leads only for want of another, and then the plainest."""
        if self.objections[candidate]:
            return 1, len(candidate.explanation)
        return 0, self.scores[candidate]

    @property
    def ranked(self) -> list[Candidate]:
        return sorted(self.candidates.values(), key=self._rank)

    def leader(self, order: int) -> Candidate:
        return min(
            (candidate for candidate in self.candidates.values() if candidate.order == order),
            key=self._rank,
        )

    def continuum(self, candidate: Candidate) -> Continuum:
        if candidate not in self.continua:
            view = on_spread_values(candidate, self.peaks.untied)
            self.continua[candidate] = continuum(view, generator(self.space.root, "continuum"))
        return self.continua[candidate]

    def _net_gain(self, candidate: Candidate) -> float:
        """A continuum is a misspecification, and pays like one."""
        penalty = 0.0 if self.terms[candidate].misspecified else self.penalties.misspecification
        return max(self.continuum(candidate).gain - penalty, 0.0)

    def with_continuum(self, order: int) -> float:
        """C(j): the best score of an order, or its best without lags, less the continuum's gain."""
        of_order = [
            candidate
            for candidate in self.candidates.values()
            if candidate.order == order and candidate in self._valid_likelihood
        ]
        unlagged = [candidate for candidate in of_order if not candidate.problem.pasts]
        best = {min(each, key=self.scores.__getitem__) for each in (of_order, unlagged) if each}
        return min((self.scores[each] - self._net_gain(each) for each in best), default=math.inf)

    def valley(self, order: int) -> float:
        """The score of the valley that says that there are at least so many states."""
        scores = sorted(pair.valley.score for pair in self.peaks.pairs if not pair.reason)
        return max(scores[1 - order], 0.0) if order - 1 <= len(scores) else 0.0

    @property
    def hurdle(self) -> float:
        return self.penalties.hurdle_for(self.space.problem.n_obs)

    def lead(self, order: int) -> float:
        """How far its leader is ahead of all smaller orders with their continua and hurdles.

        That is the least C(j) - (S(k) - U(k)) - (k - j) H, as in "The rule" of rival_method.md.
        """
        if order == self.orders[0]:
            return math.inf
        smaller = [k for k in self.orders if k < order]
        if smaller != [1] or self.objections[self.leader(order)]:
            return self._ahead_of(smaller, order)
        # One state says that there are no states at all, so any order that beats it refutes it.
        return max(self._ahead_of([1], k) for k in self.orders[1:])

    def _ahead_of(self, smaller_orders: list[int], order: int) -> float:
        leader = self.leader(order)
        if self.objections[leader]:
            return -math.inf
        lead, score = math.inf, self.scores[leader]
        # U(k). Halves of one continuum have no valley, so two states with a weak one keep theirs.
        if order == 2 and self.valley(order) >= WEAK_VALLEY:
            score -= self._net_gain(leader)
        # Without this, a column that drifts would hide the states of all the others.
        elif self._features.shape[1] > 1:
            score -= self.continuum(leader).unrelated
        for smaller in smaller_orders:
            ahead = self.with_continuum(smaller) - score
            if ahead < -FAR_BEHIND:  # which spares the continua of the larger orders
                return ahead
            lead = min(lead, ahead - (order - smaller) * self.hurdle)
        return lead

    @property
    def winner(self) -> Candidate:
        return self.leader(max(order for order in self.orders if self.lead(order) > 0))

    def behind(self, candidate: Candidate) -> float:
        """What its score must gain for it to win."""
        if self.objections[candidate]:
            return np.inf
        winner, leader = self.winner, self.leader(candidate.order)
        gap = self.scores[candidate] - self.scores[leader]
        if candidate.order > winner.order:
            return gap - self.lead(candidate.order)
        if candidate.order < winner.order:
            return gap + self.with_continuum(candidate.order) - self.scores[winner]
        return gap
