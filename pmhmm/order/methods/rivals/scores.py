"""Scores on the scale of BIC, by which any two trials can be compared. Lower is better.

BIC keeps only the leading term of Laplace's approximation to the evidence. A probability has a
known range, and only one state's steps inform it, so for it the next terms are known too. They let
a short series afford its true states, but they presume that the model is right. Once a series has
shown a blemish, every fit is an approximation, and all pay BIC's full price.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

from pmhmm.model.problem import Problem
from pmhmm.order.explanations.base import Trial

# What a blemish must gain, beyond the price of its parameters, for a series to count as having it.
# benchmarks/rival_constants.py compares other values.
BLEMISH = 4.0
# Differences between scores are divided by this before they become probabilities, for BIC is surer
# than it should be. The same script compares other values.
CAUTION = 1.5
_AIC = 2.0
Key = TypeVar("Key")


class Counts(NamedTuple):
    """What a trial is charged for. Its `probabilities` are the chain's, and those of its rivals."""

    n_obs: int
    n_states: int
    probabilities: int
    other_params: int
    blemishes: int
    charges: float

    @classmethod
    def of(cls, trial: Trial, given: Problem) -> "Counts":
        structure, rivals, known = trial.found.structure, trial.explanation, given.family.layout()
        shares = structure.n_chain_params + sum(
            item.n_free(structure.pattern[name])
            for name, item in structure.family_layout.items()
            if item.kind in ("simplex", "probability") and name not in known
        )
        blemishes, charges = sum(not r.plainer for r in rivals), math.fsum(r.charge for r in rivals)
        return cls(
            given.n_obs,
            len(structure.chain.state_of(trial.order)),
            shares,
            structure.n_params - shares,
            blemishes,
            charges,
        )

    @property
    def full_price(self) -> float:
        return (self.probabilities + self.other_params) * math.log(self.n_obs) + self.charges

    def plain_price(self, blemish: float) -> float:
        each = max(math.log(self.n_obs / (2 * math.pi * self.n_states)), _AIC)
        params = self.probabilities * each + self.other_params * math.log(self.n_obs)
        return params + blemish * self.blemishes + self.charges


def scores_of(
    logliks: Mapping[Key, float],
    counts: Mapping[Key, Counts],
    sound: Collection[Key],
    blemish: float = BLEMISH,
) -> dict[Key, float]:
    scores = {key: -2 * logliks[key] + own.plain_price(blemish) for key, own in counts.items()}
    if not counts[min(scores, key=lambda key: (key not in sound, scores[key]))].blemishes:
        return scores
    return {key: -2 * logliks[key] + own.full_price for key, own in counts.items()}
