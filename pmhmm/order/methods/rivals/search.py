"""The search among orders and explanations.

Each order's best candidate so far is its leader. A leader takes on or drops rivals for as long as
that could bring it near the winner, and then hands its explanation to the orders beside it.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from pmhmm.estimation.multistart import Maximum
from pmhmm.model.structure import Estimate
from pmhmm.order.explanations import RIVALS
from pmhmm.order.explanations.base import (
    Candidate,
    Explanation,
    Proposal,
    Rival,
    WarmStart,
    carried,
    with_rivals,
)
from pmhmm.order.methods.peaks import MergedStates
from pmhmm.order.methods.rivals.fitting import (
    MOST_AT_ONCE,
    SearchSpace,
    fit_candidate,
    in_turn,
    refine,
    sorted_with_loglik,
)
from pmhmm.order.methods.rivals.rule import FAR_BEHIND, Ranking
from pmhmm.parameters.layout import as_rows
from pmhmm.support.parallel import Workers

# A leader this far behind the best, on the scale of BIC, is not improved further.
_OUT_OF_REACH = 12.0
# Rivals may gain this much more together, and in later rounds, than the sum of their first gains.
_OPTIMISM = 1.5
# A rival that loses this much is not offered to that order again.
_REJECTED_BELOW = 60.0
# Real series never run out of small misspecifications, so each order gets only so many rounds.
_MOST_ROUNDS = 4


def _rivals_for(candidate: Candidate, kinds: Iterable[type[Rival]]) -> list[Rival]:
    return [offer for kind in kinds for offer in kind.offers(candidate) if isinstance(offer, Rival)]


class StepwiseSearch(Ranking):
    """`plain` has a fit of each order under the `premises` alone."""

    def __init__(
        self,
        space: SearchSpace,
        peaks: MergedStates,
        premises: Explanation,
        plain: Mapping[int, Maximum],
        workers: Workers,
    ) -> None:
        super().__init__(space, peaks, plain)
        self.premises, self.workers = premises, workers
        # Each order and explanation is tried once from each order.
        self._tried = {(order, premises, order) for order in plain}
        self._work = 0
        self._offered: set[Candidate] = set()
        # For each order: its last leader with what that might gain, and the rivals that lost.
        self._hopes: dict[int, tuple[Candidate, float]] = {}
        self._rejected: set[tuple[int, Rival]] = set()
        problem = space.model_for(premises).problem
        for found in plain.values():
            self.keep(Candidate(problem, *sorted_with_loglik(problem, found), premises))

    def _new(self, source: Candidate, proposals: Iterable[Proposal]) -> list[Proposal]:
        """Those that have a meaning, have not been tried, and are within the budget."""
        new = []
        for proposal in proposals:
            key = proposal.order, proposal.explanation, source.order
            if key in self._tried or proposal.order not in self.orders:
                continue
            self._tried.add(key)
            if not self.space.allows(proposal.order, proposal.explanation):
                continue
            work = self.space.work(proposal)
            # Taking a state away is always worth its work.
            if self._work + work <= self.space.budget or not work or proposal.order < source.order:
                self._work += work
                new.append(proposal)
        return new

    def _fit_all(self, source: Candidate, proposals: Iterable[Proposal]) -> bool:
        """Whether any was new."""
        new = self._new(source, proposals)
        for proposal, result in zip(
            new, self.workers.map(fit_candidate, self.space, new), strict=True
        ):
            if result is not None:
                problem = self.space.model_for(proposal.explanation).problem
                self.keep(Candidate(problem, *result, proposal.explanation))
        if new:
            fitted = filter(None, (self.candidates.get(proposal[:2]) for proposal in new))
            self._fit_all(source, [cure for candidate in fitted for cure in self._cures(candidate)])
        return bool(new)

    def _cures(self, candidate: Candidate) -> Iterator[Proposal]:
        """For a candidate that would lead, but for an objection."""
        if not self.objections[candidate] or candidate.found.degenerate:
            return
        cures = [cure for kind in RIVALS for cure in kind.cures(candidate)]
        for cure in cures:
            if cure.order == candidate.order:
                to_beat = self.leader(cure.order)
            elif cure.order in self.orders and self.objections[self.leader(cure.order)]:
                to_beat = self.winner  # no other search would give that order an admissible fit
            else:
                continue
            if self.scores[candidate] < self.scores[to_beat]:
                yield cure

    def _from_peaks(self) -> WarmStart:
        weights = np.eye(len(self.peaks.groups))[self.peaks.path] + 1e-12
        matrix = as_rows(weights[:-1].T @ weights[1:])
        estimate = Estimate(matrix, weights.mean(axis=0), {}, effects=self.peaks.effects)
        return WarmStart(estimate, weights, {})

    def _warm_starts(self, candidate: Candidate) -> tuple[WarmStart, ...]:
        """Its own, but the peaks take the place of states that do not follow them."""
        if candidate.order == len(self.peaks.groups) and self.objections[candidate]:
            return (self._from_peaks(),)
        return (candidate.warm_start,)

    def _neighbours(self, leader: Candidate) -> Iterator[Proposal]:
        explanation = leader.explanation
        order = leader.order
        warm_starts = self._warm_starts(leader)
        offers = [offer for kind in RIVALS if not kind.costly for offer in kind.offers(leader)]
        for offer in offers:
            if isinstance(offer, Proposal):
                if self.behind(leader) < _OUT_OF_REACH:  # it takes a state away
                    yield offer
            elif (order, offer) not in self._rejected and (order > 1 or offer.at(order)):
                yield Proposal(order, with_rivals(explanation, offer), warm_starts)
        for rival in in_turn(explanation):
            if not any(isinstance(rival, type(premise)) for premise in self.premises):
                yield Proposal(order, explanation - {rival}, warm_starts)

    def _loss(self, order: int, explanation: Explanation, rival: Rival) -> float:
        """What the rival adds to the score, or 0 if that is not known."""
        without = self.candidates.get((order, explanation))
        changed = self.candidates.get((order, explanation | {rival}))
        if not (without and changed) or without.found.degenerate or changed.found.degenerate:
            return 0.0
        return self.scores[changed] - self.scores[without]

    def _plainest(self, leader: Candidate) -> Iterator[Proposal]:
        """With all that can be taken away, an order that is far behind may yet be the best."""
        order = leader.order
        offers = _rivals_for(leader, (kind for kind in RIVALS if kind.plainer))
        usable = [rival for rival in offers if self.space.allows(order, self.premises | {rival})]
        tied = self.premises | {rival for rival in usable if rival.slot != "chain"}
        chains = [rival for rival in usable if rival.slot == "chain"]
        for chain in chains:
            # Further states cannot bring back the memory that a plainer chain has lost.
            if self._loss(order - 1, tied, chain) > FAR_BEHIND:
                self._rejected |= {(larger, chain) for larger in self.orders if larger >= order}
        hopeful = (tied | {chain} for chain in chains if (order, chain) not in self._rejected)
        for explanation in [tied, *hopeful]:
            below = self.candidates.get((order - 1, explanation))
            yield Proposal(
                order, explanation, self._warm_starts(leader), below.found if below else None
            )

    def _improve(self, leader: Candidate) -> None:
        """Each rival on its own, and then those that gained most together."""
        self._offered.add(leader)
        order = leader.order
        gains: dict[Rival, float] = {}
        self._fit_all(leader, proposals := list(self._neighbours(leader)))
        if self.objections[leader]:  # its score means nothing, and so do gains on it
            return
        before = self.scores[self.candidates[order, leader.explanation]]
        for proposal in proposals:
            candidate = self.candidates.get((order, proposal.explanation))
            if candidate is None or candidate.found.degenerate:
                continue
            gain = before - self.scores[candidate]
            for rival in in_turn(proposal.explanation - leader.explanation):
                if gain < -_REJECTED_BELOW:
                    self._rejected.add((order, rival))
                if not self.objections[candidate]:
                    gains[rival] = gain
        ranked = sorted((rival for rival in gains if gains[rival] > 0), key=gains.__getitem__)
        best = sorted(with_rivals(frozenset(), *ranked), key=ranked.index)[-MOST_AT_ONCE:]
        promise = _OPTIMISM * sum(gains[rival] for rival in best)
        self._hopes[order] = leader, promise
        if self._hope(order) < _OUT_OF_REACH:
            joint = with_rivals(leader.explanation, *best)
            self._fit_all(leader, [Proposal(order, joint, (self.leader(order).warm_start,))])

    def _hope(self, order: int) -> float:
        """How far behind the best it might end."""
        leader, promise = self._hopes[order]
        return self.behind(self.candidates[order, leader.explanation]) - promise

    def _is_hopeful(self, leader: Candidate) -> bool:
        best = self.winner
        if sum(candidate.order == leader.order for candidate in self._offered) >= _MOST_ROUNDS:
            return False
        if self.behind(leader) < _OUT_OF_REACH:
            return True
        if leader.order not in self._hopes:
            return leader.order <= best.order + (2 if leader.found.degenerate else 1)
        # Above the best order, only a misspecification that the best lacks can make up the gap.
        slots = [
            {r.slot for r in candidate.explanation if not r.plainer} for candidate in (leader, best)
        ]
        may_gain = leader.order < best.order or not slots[0] <= slots[1]
        return may_gain and self._hope(leader.order) < _OUT_OF_REACH

    def _transferred(self, source: Candidate, order: int) -> Iterator[Proposal]:
        """The source's explanation at another order, where outliers may stand in for a state."""
        explanation = carried(source.explanation, order)
        leader = self.leader(order)
        warm_starts: tuple[WarmStart, ...] = (leader.warm_start,)
        if order == source.order - 1:
            warm_starts += tuple(map(source.without, range(source.order)))
        splits = order == source.order + 1 and explanation == source.explanation
        yield Proposal(order, explanation, warm_starts, source.found if splits else None)
        if order < source.order and (strays := leader.rival("outliers")):
            yield Proposal(
                order, with_rivals(frozenset([strays]), *explanation), (leader.warm_start,)
            )

    def _transfer(self, leader: Candidate) -> bool:
        if leader.explanation == self.premises or self.behind(leader) > _OUT_OF_REACH:
            return False
        place = self.orders.index(leader.order)
        beside = self.orders[max(place - 1, 0) : place] + self.orders[place + 1 : place + 2]
        proposals = [proposal for order in beside for proposal in self._transferred(leader, order)]
        if leader.problem.pasts and leader.order + 1 in self.orders:
            # A lag can stand in for a further state, which then shows only without it.
            unlagged = (
                each
                for each in self.ranked
                if each.order == leader.order and not each.problem.pasts
            )
            for source in itertools.islice(unlagged, 1):
                proposals += self._transferred(source, leader.order + 1)
        return self._fit_all(leader, proposals)

    def _advance(self) -> bool:
        """Do the most promising thing that is left."""
        for leader in sorted(map(self.leader, self.orders), key=self.ranked.index):
            if leader not in self._offered and self._is_hopeful(leader):
                self._improve(leader)
                return True
            if self._transfer(leader):
                return True
        return False

    def _open(self, order: int) -> None:
        plain = self.leader(order)
        hopeful = self._is_hopeful(plain)
        if order > 1:
            self._fit_all(plain, [*self._cures(plain), *self._plainest(plain)])
        if hopeful:
            # Most rivals would only collapse in the same way.
            self._improve(self.leader(order) if plain.found.degenerate else plain)

    def _costly(self, order: int) -> Iterator[Proposal]:
        """Each on top of the order's best explanation that can take it."""
        of_order = [candidate for candidate in self.ranked if candidate.order == order]
        for rival in _rivals_for(of_order[0], (kind for kind in RIVALS if kind.costly)):
            proposals = (
                Proposal(order, with_rivals(candidate.explanation, rival), (candidate.warm_start,))
                for candidate in of_order
            )
            possible = (
                proposal for proposal in proposals if self.space.allows(order, proposal.explanation)
            )
            yield from itertools.islice(possible, 1)

    def _near(self) -> list[Candidate]:
        return [
            leader
            for leader in map(self.leader, self.orders)
            if self.behind(leader) < _OUT_OF_REACH
        ]

    def _try_seasons(self) -> None:
        """States that follow a season hide it from their residuals, so it comes from the peaks."""
        first = self.leader(self.orders[0])
        start = self._from_peaks() if first.order == len(self.peaks.groups) else first.warm_start
        seasonal = with_rivals(self.premises, *self.peaks.seasons)
        self._fit_all(first, [Proposal(first.order, seasonal, (start,))])

    def run(self) -> None:
        if self.peaks.seasons:
            self._try_seasons()
        # Misspecifications show best, and cost least, before further states have hidden them.
        for order in self.orders:
            self._open(order)
        while self._advance():
            pass
        best = self.winner
        most = max(candidate.order for candidate in [best, *self._near()])
        self._fit_all(
            best, [proposal for k in self.orders if k <= most for proposal in self._costly(k)]
        )
        near = [candidate for candidate in self._near() if candidate.explanation != self.premises]
        tasks = [(candidate.explanation, candidate.found) for candidate in near]
        for candidate, result in zip(
            near, self.workers.map(refine, self.space, tasks), strict=True
        ):
            # The integral over random intercepts can come out a little lower than before.
            self.keep(Candidate(candidate.problem, *result, candidate.explanation), by=-1.0)
