"""The changes that rivals make to a model. Each raises an InputError where it has no meaning."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from pmhmm.chains import Chain, Markov
from pmhmm.data.formulas.parsing import parse_all
from pmhmm.emissions import Beta, BetaBinomial, Gamma, LogLink, Tied, WithPointMass
from pmhmm.emissions.base.altered import Altered
from pmhmm.emissions.base.atoms import WithAtoms
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.layers import layer, layers
from pmhmm.emissions.base.streams import Streams
from pmhmm.emissions.base.wrapper import Wrapper
from pmhmm.emissions.logit_link import BOUNDED, LogitLink
from pmhmm.model.description import Description
from pmhmm.support.errors import InputError

Change = Callable[[Any], Family]


class Model(NamedTuple):
    family: Family
    description: Description

    def family_of(self, stream: Any) -> Family:
        return (
            dict(self.family.families)[stream] if isinstance(self.family, Streams) else self.family
        )

    def with_family(self, stream: Any, change: Change) -> "Model":
        if not isinstance(self.family, Streams):
            return self._replace(family=change(self.family))
        each = tuple((s, change(own) if s == stream else own) for s, own in self.family.families)
        return self._replace(family=Streams(each))

    def with_chain(self, chain: Chain) -> "Model":
        if type(self.description.chain) is not Markov:
            raise InputError("The user's own chain stays.")
        return self._replace(description=replace(self.description, chain=chain))

    def in_logs(self, stream: Any) -> "Model":
        if self.description.fixed:
            raise InputError("A link would change the meaning of the user's fixed values.")
        link = LogitLink if isinstance(core(self.family_of(stream)), BOUNDED) else LogLink
        return self.with_family(stream, lambda own: beneath(zeros_apart(own), (Wrapper,), link))

    def movable(self, stream: Any) -> tuple["Model", str]:
        """With the name of a parameter that moves a stream's states, and keeps their shape."""
        own, model = self.family_of(stream), self
        shapes = "sigma", "alpha", "beta"
        on_shape = any(each.target.endswith(shapes) for each in self.description.formulas)
        plain = not (self.description.fixed or on_shape or own.locations())
        # None of their own parameters moves the mean and lets the spread follow.
        if plain and (core(own) == Gamma() or isinstance(core(own), Beta | BetaBinomial)):
            model = self.in_logs(stream)
        if (level := level_of(model.family_of(stream))) is None:
            raise InputError(f"The {own.title} family has no level.")
        return model, full_name(stream, level)

    def with_intercept(self, target: str, shared: bool) -> "Model":
        own = (each for each in self.description.formulas if each.target == target)
        if any(each.own_random or each.shared_random for each in own):
            raise InputError("The user's formula has a random intercept already.")
        return self.with_term(target, "shared(1 | sequence)" if shared else "(1 | sequence)")

    def with_term(self, target: str, term: str) -> "Model":
        texts = {each.target: each.text for each in self.description.formulas}
        name = target if target.isidentifier() else f"`{target}`"
        texts[target] = f"{texts[target]} + {term}" if target in texts else f"{name} ~ {term}"
        formulas = parse_all(list(texts.values()))
        return self._replace(description=replace(self.description, formulas=formulas))


def beneath(family: Any, wrappers: tuple[type, ...], change: Change) -> Family:
    """The family with a change to whatever lies within these kinds of wrapper."""
    if not isinstance(family, wrappers):
        return change(family)
    outer: Any = family
    return replace(outer, family=beneath(outer.family, wrappers, change))


def core(family: Family) -> Family:
    return layers(family)[-1]


def swapped(family: Family, changes: Mapping[Any, Change]) -> Family:
    """With its core changed according to its exact type, for a user's subclass is their own."""
    if type(core(family)) not in changes:
        raise InputError(f"The {family.title} family has no such rival.")
    return beneath(family, (Wrapper, Altered), changes[type(core(family))])


def zeros_apart(family: Family) -> Family:
    """A gamma's own mass at zero as a wrapper, beneath which its shape and its link can change."""
    if core(family) != Gamma(zero_mass=True):
        return family
    return WithPointMass(swapped(family, {Gamma: lambda _: Gamma()}))


def tied(family: Family, *names: str) -> Family:
    """With these parameters of its core the same in all states."""
    if not (inner := layer(family, Tied)):
        return beneath(family, (Wrapper, Altered), lambda own: Tied(own, names))
    both = Tied(inner.family, tuple(dict.fromkeys([*inner.names, *names])))
    return _replaced(family, inner, both)


def _replaced(family: Any, old: Family, new: Family) -> Family:
    return new if family is old else replace(family, family=_replaced(family.family, old, new))


def keeping_ties(family: Family, new: Family) -> Family:
    """A `new` core with one variance for all states, if the old one had that."""
    return Tied(new, "sigma") if family.layout()["sigma"].tied else new


def atoms_of(family: Family) -> list[float]:
    """The values at which a continuous family has a probability, and not a density."""
    atoms = [atom for own in layers(family) if isinstance(own, WithAtoms) for atom in own.atoms]
    return atoms + [0.0] * (isinstance(own := core(family), Gamma) and own.zero_mass)


def level_of(family: Family) -> str | None:
    """The parameter that moves a state up or down, or turns it."""
    if family.takes_labels:
        return None
    names = [own.name for own in family.locations()] or ["mu", "p", "beta"]
    return next((name for name in names if name in family.shiftable()), None)


def full_name(stream: Any, parameter: str) -> str:
    return parameter if stream is None else f"{stream}_{parameter}"
