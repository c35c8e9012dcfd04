"""Scores on the scale of BIC, by which any two trials can be compared. Lower is better.

BIC keeps only the leading term of Laplace's approximation to the evidence. A probability has a
known range, and only one state's steps inform it, so it deserves a discount. That lets a short
series afford its true states, but it presumes that the model is right. Once a series has a
blemish every fit is only an approximation, and the discount may not buy a further state.

benchmarks/rival_constants.py compares the constants with others.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

from pmhmm.model.problem import Problem
from pmhmm.order.explanations.base import Trial
from pmhmm.order.explanations.one_peak import has_free_shape
from pmhmm.order.explanations.view import streams_of
from pmhmm.order.methods.rivals.state_prior import BALANCE, SEPARATION, States

# Differences between scores are divided by this before they become probabilities, for BIC is surer
# than it should be.
CAUTION = 1.5
Key = TypeVar("Key")


class Prices(NamedTuple):
    """A probability costs the log of each state's steps over `known`, but at `least` so much.

    Blemishes cost `blemish` beyond the price of their parameters, and are `clear` at that lead.
    """

    known: float = 10.0
    least: float = 1.5
    blemish: float = 4.0
    clear: float = 20.0
    balance: float = BALANCE
    separation: float = SEPARATION


IN_USE = Prices()


class Counts(NamedTuple):
    """What a trial is charged for. Its `probabilities` are the chain's, and those of its rivals."""

    n_obs: int
    n_hidden: int
    n_params: int
    probabilities: int
    blemished: bool
    charges: float
    states: States

    @classmethod
    def of(cls, trial: Trial, given: Problem) -> "Counts":
        structure, rivals, known = trial.found.structure, trial.explanation, given.family.layout()
        probabilities = structure.n_chain_params + sum(
            item.n_free(structure.pattern[name])
            for name, item in structure.family_layout.items()
            if item.kind in ("simplex", "probability") and name not in known
        )
        continuous = (has_free_shape(s) or s.family.domain() == "circle" for s in streams_of(given))
        return cls(
            n_obs=given.n_obs,
            n_hidden=len(structure.chain.state_of(trial.order)),
            n_params=structure.n_params,
            probabilities=probabilities,
            blemished=not all(rival.plainer for rival in rivals),
            charges=math.fsum(rival.charge for rival in rivals),
            states=States.of(trial, any(continuous)),
        )

    def full_price(self, prices: Prices) -> float:
        prior = self.states.charge(prices.balance, prices.separation)
        settings = self.charges + prices.blemish * self.blemished
        return self.n_params * math.log(self.n_obs) + settings + prior

    def discount(self, prices: Prices) -> float:
        each = max(math.log(self.n_obs / self.n_hidden / prices.known), prices.least)
        return self.probabilities * max(math.log(self.n_obs) - each, 0)


def scores_of(
    logliks: Mapping[Key, float],
    counts: Mapping[Key, Counts],
    sound: Collection[Key],
    prices: Prices = IN_USE,
) -> dict[Key, float]:
    """No trial with a blemish gets more discount than the best of them at the full price.

    The others lose what they have beyond that, as far as the series clearly has a blemish.
    """
    full = {key: own.full_price(prices) - 2 * logliks[key] for key, own in counts.items()}
    discounts = {key: own.discount(prices) for key, own in counts.items()}
    cheap = {key: full[key] - discounts[key] for key in counts}
    if not (blemished := [key for key, own in counts.items() if own.blemished and key in sound]):
        return cheap
    most = discounts[min(blemished, key=full.__getitem__)]
    plain = min((cheap[key] for key in sound if not counts[key].blemished), default=math.inf)
    lead = plain - min(cheap[key] for key in blemished)
    clearly = min(max(lead / prices.clear, 0), 1)
    return {
        key: cheap[key] + max(discounts[key] - most, 0) * (1 if own.blemished else clearly)
        for key, own in counts.items()
    }
