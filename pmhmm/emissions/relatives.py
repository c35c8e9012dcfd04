"""The relatives of a family: with heavier tails, another shape, a link or a further wrapper.

Each function keeps the family's wrappers, and raises an `InputError` if there is no such relative.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pmhmm.emissions.circular import VonMises, WrappedCauchy
from pmhmm.emissions.counts import (
    BetaBinomial,
    Binomial,
    NegativeBinomial,
    Poisson,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from pmhmm.emissions.family import Family
from pmhmm.emissions.links import BOUNDED, LogitLink, LogLink
from pmhmm.emissions.mvnormal import MvNormal
from pmhmm.emissions.point_mass import WithPointMass
from pmhmm.emissions.positive import Beta, Gamma, Weibull
from pmhmm.emissions.real import LogNormal, Normal, SkewT, StudentT
from pmhmm.emissions.rounded import Rounded
from pmhmm.emissions.wrapper import Altered, Tied, Wrapper, layer, layers
from pmhmm.support.errors import InputError

POSITIVE_SHAPES = {"gamma": Gamma(), "lognormal": LogNormal(), "Weibull": Weibull()}
Change = Callable[[Any], Family]


def beneath(family: Any, wrappers: tuple[type, ...], change: Change) -> Family:
    """The family with a change to whatever lies within these kinds of wrapper."""
    if not isinstance(family, wrappers):
        return change(family)
    outer: Any = family
    return replace(outer, family=beneath(outer.family, wrappers, change))


def core(family: Family) -> Family:
    return layers(family)[-1]


def _swapped(family: Family, changes: Mapping[Any, Change]) -> Family:
    """With its core changed according to its exact type, for a user's subclass is their own."""
    if type(core(family)) not in changes:
        raise InputError(f"The {family.title} family has no such rival.")
    return beneath(family, (Wrapper, Altered), changes[type(core(family))])


def _zeros_apart(family: Family) -> Family:
    """A gamma's own mass at zero as a wrapper, beneath which its shape and its link can change."""
    if core(family) != Gamma(zero_mass=True):
        return family
    return WithPointMass(_swapped(family, {Gamma: lambda _: Gamma()}))


def _tied(family: Family, *names: str) -> Family:
    """With these parameters of its core the same in all states."""
    if not (inner := layer(family, Tied)):
        return beneath(family, (Wrapper, Altered), lambda inner: Tied(inner, names))
    both = Tied(inner.family, tuple(dict.fromkeys([*inner.names, *names])))
    return _replaced(family, inner, both)


def _replaced(family: Any, old: Family, new: Family) -> Family:
    return new if family is old else replace(family, family=_replaced(family.family, old, new))


def _keeping_ties(family: Family, new: Family) -> Family:
    """A `new` core with one variance for all states, if the old one had that."""
    return Tied(new, "sigma") if family.layout()["sigma"].tied else new


def level_of(family: Family) -> str | None:
    """The parameter that moves a state up or down, or turns it."""
    if family.takes_labels:
        return None
    names = [location.name for location in family.locations()] or ["mu", "p", "beta"]
    return next((name for name in names if name in family.shiftable()), None)


def with_heavy_tails(family: Family) -> Family:
    if type(core(family)) is VonMises:
        return _swapped(family, {VonMises: lambda _: WrappedCauchy()})
    return _tied(_swapped(family, {Normal: lambda old: _keeping_ties(old, StudentT())}), "nu")


def with_skew(family: Family) -> Family:
    skewed = dict.fromkeys((Normal, StudentT), lambda old: _keeping_ties(old, SkewT()))
    return _tied(_swapped(family, skewed), "a", "b")


def with_shape(family: Family, name: str) -> Family:
    """One of the `POSITIVE_SHAPES` in place of another."""
    new, family = POSITIVE_SHAPES[name], _zeros_apart(family)
    if core(family) == new or core(family) not in POSITIVE_SHAPES.values():
        raise InputError("Only the plain positive families stand in for one another.")
    return _swapped(family, {type(core(family)): lambda _: new})


def with_overdispersion(family: Family, common: bool) -> Family:
    """With one dispersion for all states, if it is `common`."""
    wider: dict[type, Change] = {
        Poisson: lambda _: NegativeBinomial(),
        ZeroInflatedPoisson: lambda _: ZeroInflatedNegativeBinomial(),
    }
    if common:
        return _tied(_swapped(family, wider), "alpha")
    wider[Binomial] = lambda old: BetaBinomial(old.n)
    return _swapped(family, wider)


def with_extra_zeros(family: Family, common: bool) -> Family:
    """With one share of them for all states, if it is `common`."""
    changes: dict[type, Change] = {
        Poisson: lambda _: ZeroInflatedPoisson(),
        NegativeBinomial: lambda old: ZeroInflatedNegativeBinomial(old.max_alpha),
    }
    inflated = _swapped(family, changes)
    return _tied(inflated, "psi") if common else inflated


def has_one_variance(family: Family) -> bool:
    return any(item.tied for name, item in family.layout().items() if name in ("sigma", "cov"))


def with_one_variance(family: Family) -> Family:
    if has_one_variance(family):
        raise InputError("It has one variance already.")
    if type(core(family)) in (StudentT, SkewT):
        return _tied(family, "sigma")
    normals = Normal, LogNormal, MvNormal
    return _swapped(family, dict.fromkeys(normals, lambda old: replace(old, tied=True)))


def needs_link(family: Family) -> bool:
    """Whether none of its own parameters moves the mean and lets the spread follow."""
    return core(family) == Gamma() or isinstance(core(family), Beta | BetaBinomial)


def with_link(family: Family) -> Family:
    link = LogitLink if isinstance(core(family), BOUNDED) else LogLink
    return beneath(_zeros_apart(family), (Wrapper,), link)


def values_off_the_level(family: Family) -> tuple[float, ...]:
    """Point masses and extra zeros say nothing of a state's level, and so should be no lags."""
    masses = family.own_atoms if isinstance(family, WithPointMass) else ()
    has_extra_zeros = family.domain() == "counts" and "psi" in family.layout()
    return (*masses, 0.0) if has_extra_zeros else masses


def is_rounded(family: Family) -> bool:
    return layer(family, Rounded) is not None
