"""Counts that vary more than the family allows, which a plain model mends with many rates."""

from collections.abc import Iterable
from dataclasses import dataclass

from pmhmm import emissions
from pmhmm.emissions.base.family import Family
from pmhmm.order.explanations.base import OfFamily, Rival, Trial
from pmhmm.order.explanations.model import Change, swapped, tied

_WIDER: dict[type, Change] = {
    emissions.Poisson: lambda _: emissions.NegativeBinomial(),
    emissions.ZeroInflatedPoisson: lambda _: emissions.ZeroInflatedNegativeBinomial(),
}


@dataclass(frozen=True)
class Overdispersion(OfFamily):
    """With one dispersion for all states, if it is `common`."""

    slot = "shape"
    common: bool = True

    @property
    def words(self) -> str:
        return "overdispersion" if self.common else "overdispersion in each state's own degree"

    def changed(self, family: Family) -> Family:
        if self.common:
            return tied(swapped(family, _WIDER), "alpha")
        trials: dict[type, Change] = {emissions.Binomial: lambda old: emissions.BetaBinomial(old.n)}
        return swapped(family, _WIDER | trials)

    @classmethod
    def offers(cls, trial: Trial) -> Iterable[Rival]:
        for stream in trial.misshapen:
            counts = stream.family.domain() == "counts"
            yield cls(counts, stream=stream.name)
            if counts and trial.order > 1:
                yield cls(False, stream=stream.name)
