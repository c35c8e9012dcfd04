"""Looking inside families that are made of another."""

from typing import TypeVar

from pmhmm.emissions.base.altered import Altered
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.wrapper import Wrapper

Kind = TypeVar("Kind")


def layers(family: Family) -> list[Family]:
    """The family and all that lie within it, from the outside to the core."""
    return [family, *(layers(family.family) if isinstance(family, Wrapper | Altered) else ())]


def layer(family: Family, kind: type[Kind]) -> Kind | None:
    """The outermost of that kind."""
    return next((own for own in layers(family) if isinstance(own, kind)), None)
