"""Counts that are 0 more often than the family allows, whatever the state."""

from dataclasses import dataclass

from pmhmm import emissions
from pmhmm.emissions.base.family import Family
from pmhmm.order.explanations.base import OfFamily
from pmhmm.order.explanations.model import swapped, tied

_INFLATED = {
    emissions.Poisson: lambda _: emissions.ZeroInflatedPoisson(),
    emissions.NegativeBinomial: lambda old: emissions.ZeroInflatedNegativeBinomial(old.max_alpha),
}


@dataclass(frozen=True)
class ExtraZeros(OfFamily):
    slot = "zeros"
    words = "extra zeros"

    def changed(self, family: Family) -> Family:
        return tied(swapped(family, _INFLATED), "psi")
