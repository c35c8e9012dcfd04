"""Heavy tails, which a plain model mends with a wide state beside a narrow one."""

from dataclasses import dataclass

from pmhmm.emissions import Normal, StudentT, VonMises, WrappedCauchy
from pmhmm.emissions.base.family import Family
from pmhmm.order.explanations.base import OfFamily
from pmhmm.order.explanations.model import core, keeping_ties, swapped, tied


@dataclass(frozen=True)
class HeavyTails(OfFamily):
    slot = "shape"
    words = "heavy tails"

    def changed(self, family: Family) -> Family:
        if type(core(family)) is VonMises:
            return swapped(family, {VonMises: lambda _: WrappedCauchy()})
        return tied(swapped(family, {Normal: lambda old: keeping_ties(old, StudentT())}), "nu")
