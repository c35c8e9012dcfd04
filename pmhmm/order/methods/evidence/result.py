"""The result of `pmhmm.order.evidence`, and the rule by which it chooses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from pmhmm.bayes.evidence.estimate import Evidence
from pmhmm.bayes.evidence.rounds import OUT_OF_THE_RUNNING
from pmhmm.parameters.prior import Prior
from pmhmm.support.display import Block, Result, note_blocks

# An error above this says only that the estimate is very rough.
_LARGEST_ERROR = 2.5


class Estimated(NamedTuple):
    """As much of an `Evidence` as a choice needs."""

    log_evidence: float
    se: float
    reliable: bool


Estimates = Mapping[int, Estimated | Evidence]


def leader(estimates: Estimates) -> int | None:
    """The best of the reliable orders, and the smaller on a tie."""
    sound = {k: own.log_evidence for k, own in sorted(estimates.items()) if own.reliable}
    return max(sound, key=sound.__getitem__, default=None)


def in_the_way(estimates: Estimates) -> list[int]:
    """The doubtful orders that could be the best."""
    if (best := leader(estimates)) is None:
        return list(estimates)
    bar = estimates[best].log_evidence - OUT_OF_THE_RUNNING
    return [
        k
        for k, own in estimates.items()
        if not own.reliable and own.log_evidence + 2 * min(own.se, _LARGEST_ERROR) >= bar
    ]


def choice(estimates: Estimates) -> int | None:
    return None if in_the_way(estimates) else leader(estimates)


@dataclass(frozen=True, eq=False, repr=False)
class EvidenceComparison(Result):
    """Each order's `Evidence`, and its posterior probability if all orders are equally likely.

    Attributes
    ----------
    n_states : int or None
        Only a reliable estimate can win. It is None if a doubtful one is near enough to win.
    table : DataFrame
    estimates : mapping from order to Evidence
    sensitivity : DataFrame or None
        The log evidences under this prior, a wider and a narrower one. Doubtful ones are NaN.
    notes : tuple of str
    prior : Prior
        The one that was used, with all the family's hyperparameters. It is None in a result that
        was saved without it.
    """

    n_states: int | None
    table: pd.DataFrame
    estimates: Mapping[int, Evidence]
    sensitivity: pd.DataFrame | None
    notes: tuple[str, ...]
    prior: Prior | None = None

    def _blocks(self) -> list[Block]:
        states = f"{self.n_states} state" + "s" * (self.n_states != 1)
        verdict = "makes no choice" if self.n_states is None else f"chooses {states}"
        extra = [] if self.sensitivity is None else [self.sensitivity]
        return [f"The evidence {verdict}.", self.table, *extra, *note_blocks(self.notes)]
