"""The posterior cut into one piece for each mode, and each piece's integral."""

from typing import NamedTuple

import numpy as np

from pmhmm.bayes.evidence.bridge import Bridge, bridge
from pmhmm.bayes.evidence.labellings import Folded, Symmetry
from pmhmm.bayes.evidence.phases import PhaseOrder
from pmhmm.bayes.evidence.proposal import Proposal
from pmhmm.bayes.evidence.strata import Strata
from pmhmm.bayes.relabel import Features
from pmhmm.bayes.source import Source, subset
from pmhmm.support.types import Array

_LEAST_IN_A_PIECE = 80
_PROPOSED_A_DRAW = 4
_LEAST_PROPOSED, _MOST_PROPOSED = 500, 20_000


class NotFinite(Exception):
    """The density is infinite at a draw."""


class Piece(NamedTuple):
    """`members` says which draws it has. The other arrays have a row for each of those."""

    members: Array
    weights: Array
    quantities: Array
    bridges: list[Bridge]


class Pieces:
    def __init__(self, source: Source, symmetry: Symmetry, rng: np.random.Generator) -> None:
        self.source, self.symmetry, self.rng = source, symmetry, rng
        self.phases = PhaseOrder(source)
        draws = self.phases.sorted(source.components.sorted(source.draws))
        self.features = Features(source, draws)
        features, least = self.features(draws), max(_LEAST_IN_A_PIECE, 3 * len(source.periodic()))
        self.strata = Strata(features, symmetry.labellings, least, rng)
        self.picks = self.strata.picks(features)
        self.draws = source.permuted(draws, self.picks.orders)

    def _log_share(self, source: Source, x: Array, stratum: int) -> Array:
        """Of the folded density, with each mixture's components and any phases in order."""
        draws, components = source.from_x(x), self.source.components
        logs = self.strata.log_chance(self.features(draws), stratum)
        logs += components.log_copies + self.phases.log_copies
        return np.where(components.holds(draws) & self.phases.holds(draws), logs, -np.inf)

    def _piece(self, stratum: int) -> Piece:
        members = self.picks.stratum == stratum
        source = self.source.around(draws := subset(self.draws, members))
        x, origins = source.to_x(draws), np.argsort(self.picks.orders[members], axis=1)
        folded = Folded(source, self.symmetry, x, origins)
        whole, shares = folded.log_density(x)
        if not np.isfinite(whole).all():
            raise NotFinite
        logs, weights = whole + self._log_share(source, x, stratum), folded.weights(shares)

        def by_chain(values: Array) -> Array:
            every = np.zeros(len(members))
            every[members] = values
            return source.by_chain(every)

        # Each half of every chain's draws fits a proposal, and the other half crosses to it.
        rank = np.cumsum(source.by_chain(members), axis=1)
        early, bridges = (2 * rank <= rank[:, -1:]).ravel()[members], []
        for fitted in early, ~early:
            proposal = Proposal(x[fitted], folded.periodic)
            count = int(np.clip(_PROPOSED_A_DRAW * len(x), _LEAST_PROPOSED, _MOST_PROPOSED))
            new, log_proposal, usable = proposal.draw(count, self.rng)
            proposed = self._log_share(source, new, stratum) - log_proposal
            usable &= np.isfinite(proposed)
            proposed[~usable] = -np.inf
            if usable.any():
                proposed[usable] += folded.log_density(new[usable])[0]
            drawn = by_chain(logs - proposal.logpdf(x))
            held = by_chain(weights * (~fitted & np.isfinite(logs)))
            bridges.append(bridge(drawn, proposed, held))
        quantities = np.column_stack([np.where(folded.periodic, np.sin(x), x), whole])
        return Piece(members, weights, quantities, bridges)

    def each(self) -> list[Piece]:
        return [self._piece(stratum) for stratum in range(len(self.strata.references))]
