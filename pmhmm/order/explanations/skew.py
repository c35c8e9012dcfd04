"""Skew or, for positive values, a skew other than the family's."""

from collections.abc import Iterable
from dataclasses import dataclass

from pmhmm.emissions import Gamma, LogNormal, Normal, SkewT, StudentT, Weibull
from pmhmm.emissions.base.family import Family
from pmhmm.model.regression.terms import OF_CHAIN
from pmhmm.order.explanations.base import OfFamily, Rival, Trial
from pmhmm.order.explanations.model import Model, core, keeping_ties, swapped, tied, zeros_apart
from pmhmm.support.errors import InputError

_POSITIVE = {"gamma": Gamma(), "lognormal": LogNormal(), "Weibull": Weibull()}


@dataclass(frozen=True)
class Skew(OfFamily):
    slot = "shape"
    like: str | None = None

    @property
    def words(self) -> str:
        return f"a {self.like} shape" if self.like else "skew"

    def changed(self, family: Family) -> Family:
        if self.like is None:
            skewed = dict.fromkeys((Normal, StudentT), lambda old: keeping_ties(old, SkewT()))
            return tied(swapped(family, skewed), "a", "b")
        new, family = _POSITIVE[self.like], zeros_apart(family)
        if core(family) == new or core(family) not in _POSITIVE.values():
            raise InputError("Only the plain positive families stand in for one another.")
        return swapped(family, {type(core(family)): lambda _: new})

    def applied(self, model: Model) -> Model:
        on_family = any(each.target not in OF_CHAIN for each in model.description.formulas)
        if self.like and (on_family or model.description.fixed):
            raise InputError("The user's parameters would change their meaning.")
        return super().applied(model)

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        return [cls(like, stream=s.name) for s in trial.misshapen for like in (None, *_POSITIVE)]
