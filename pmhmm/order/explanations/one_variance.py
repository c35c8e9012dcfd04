"""One variance for all states, which lets a short series afford more of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from pmhmm.emissions import LogNormal, MvNormal, Normal, SkewT, StudentT
from pmhmm.emissions.base.family import Family
from pmhmm.order.explanations.base import OfFamily, Rival, Trial
from pmhmm.order.explanations.model import core, swapped, tied
from pmhmm.support.errors import InputError


@dataclass(frozen=True)
class OneVariance(OfFamily):
    slot = "spread"
    needs_states = True
    plainer = True
    words = "one variance"

    def changed(self, family: Family) -> Family:
        if any(item.tied for name, item in family.layout().items() if name in ("sigma", "cov")):
            raise InputError("It has one variance already.")
        if type(core(family)) in (StudentT, SkewT):
            return tied(family, "sigma")
        normals = Normal, LogNormal, MvNormal
        return swapped(family, dict.fromkeys(normals, lambda old: replace(old, tied=True)))

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        return [cls(stream=stream.name) for stream in trial.streams]
