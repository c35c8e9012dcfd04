"""Which steps each fold holds out."""

from typing import NamedTuple

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.estimation.search import Effort
from pmhmm.support.parallel import generator
from pmhmm.support.types import Array

# A free start fitted to fewer is all on one state, and would swamp the scores.
FEW_SEQUENCES = 10
# The paper's ten starts for each random fold. Held-out scores are far noisier than this tolerance.
_FOLD_EFFORT = Effort(n_starts=10, max_iter=1000, tol=1e-3)
_HALF_EFFORT = Effort(n_starts=30)


class Fold(NamedTuple):
    """`unit` is "odd-even", "steps" or "sequences". A `block` of successive steps goes together."""

    unit: str
    n_folds: int
    repeat: int
    number: int
    root: int
    block: int = 1

    @property
    def effort(self) -> Effort:
        return _HALF_EFFORT if self.unit == "odd-even" else _FOLD_EFFORT

    @property
    def root_of_starts(self) -> int:
        return int(generator(self.root, "fold starts", self.repeat, self.number).integers(2**62))

    def held_out(self, data: Observations) -> Array:
        if self.unit == "odd-even":
            return data.position // self.block % 2 == self.number
        rng = generator(self.root, "folds", self.n_folds, self.repeat)

        def drawn(count: int) -> Array:
            return rng.permutation(count) % self.n_folds == self.number

        if self.unit == "sequences":
            return drawn(len(data.lengths))[data.sequence]
        if self.block > 1:
            blocks = np.cumsum(data.position % self.block == 0) - 1
            return drawn(blocks[-1] + 1)[blocks]
        held = np.zeros(len(data), dtype=bool)
        held[data.seen] = drawn(data.n_obs)
        return held


class Scores(NamedTuple):
    """Held-out log-likelihoods by fold, order and batch, and by fold and order any doubt of a fit.

    The `notes` lack the method's name. A `block` of successive steps was held out together.
    """

    by_batch: Array
    doubtful: Array
    notes: list[str]
    block: int = 1


def batches_of(data: Observations, by_sequence: bool) -> Array:
    """Stretches whose scores are nearly independent, for the standard error."""
    if by_sequence:
        return data.sequence
    return np.maximum(np.cumsum(data.seen) - 1, 0) // int(np.sqrt(data.n_obs))
