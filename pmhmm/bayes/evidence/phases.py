"""A state's phases can change places, and so can states that have equally many. This sorts both."""

import math

import numpy as np

from pmhmm.bayes.source import Source, permute
from pmhmm.chains import Phases
from pmhmm.parameters.components import clearness
from pmhmm.support.types import Array, Params

_UNCOUNTED = (
    "Fixed values or a given start tell some phases apart, so their other orders are not "
    "accounted for, and this evidence may be too low."
)


class PhaseOrder:
    """Phases by how long they last, and states by the cell that tells them apart best.

    For any other chain it does nothing.
    """

    def __init__(self, source: Source) -> None:
        self.source, self.log_copies, self.doubt = source, 0.0, ""
        self.phases: list[Array] = []
        structure = source.built_from and source.built_from.structure
        if not (structure and isinstance(structure.chain, Phases)):
            return
        if structure.fixed or not isinstance(structure.initial, str):
            self.doubt = _UNCOUNTED
            return
        state_of = structure.chain.state_of(structure.n_states)
        self.phases = [np.flatnonzero(state_of == k) for k in range(structure.n_states)]
        counts = np.bincount(state_of)
        self.classes = [np.flatnonzero(counts == count) for count in np.unique(counts)]
        self.log_copies = sum(math.lgamma(len(own) + 1) for own in self.phases + self.classes)
        names = [name for name, item in structure.family_layout.items() if not item.tied]
        self.key = max(names, key=lambda name: clearness(self._cell(source.draws, name)))

    @staticmethod
    def _cell(draws: Params, name: str) -> Array:
        return draws[name].reshape(*draws[name].shape[:2], -1)[..., 0]

    def _orders(self, draws: Params) -> tuple[Array, Array]:
        """Of the states, and of the phases."""
        key, stays = self._cell(draws, self.key), np.einsum("dii->di", draws[Phases.moves])
        states, phases = np.empty(key.shape, int), np.empty(stays.shape, int)
        for members in self.classes:
            ranks = np.argsort(key[:, members], axis=1)
            states[:, members], places = members[ranks], np.array([self.phases[k] for k in members])
            within = np.argsort(-stays[:, places], axis=2)
            ordered = np.take_along_axis(places[None], within, axis=2)
            phases[:, places] = np.take_along_axis(ordered, ranks[..., None], axis=1)
        return states, phases

    def sorted(self, draws: Params) -> Params:
        if not self.phases:
            return draws
        states, phases = self._orders(draws)
        moves = permute(draws[Phases.moves], (0, 1), phases)
        return self.source.permuted(draws, states) | {Phases.moves: moves}

    def holds(self, draws: Params) -> Array | bool:
        """Which draws are in order."""
        return not self.phases or np.asarray((np.diff(self._orders(draws)[1]) > 0).all(axis=1))
