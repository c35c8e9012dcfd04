"""What the rest of pmhmm asks of a chain, and how one is named and recorded."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout
from pmhmm.parameters.prior import Prior
from pmhmm.support.options import options_of
from pmhmm.support.types import Array, Params

CHAINS: dict[str, type["Chain"]] = {}


@dataclasses.dataclass(frozen=True)
class Chain(ABC):
    """How the states follow one another.

    A subclass sets `name` and `parameters`, and writes `transition` and `priors`. pmhmm traces
    `transition`, so it must be made of arithmetic and NumPy's functions.
    """

    name: ClassVar[str]
    parameters: ClassVar[Layout]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            CHAINS[cls.name] = cls

    def layout(self, n_states: int) -> Layout:
        """The parameters, with the number of states as the length of each of their dims."""
        return {
            name: dataclasses.replace(item, shape=(n_states,) * len(item.dims))
            for name, item in self.parameters.items()
        }

    @abstractmethod
    def transition(self, p: Params, n_states: int) -> Array:
        """The matrix whose row i is the distribution of the state after state i."""

    @abstractmethod
    def priors(self, prior: Prior, n_states: int) -> dict[str, Law]:
        """A prior for each parameter. That of `SHARES` and `ROWS` is a Dirichlet."""

    def matrix(self, p: Params, n_states: int) -> Array:
        """`transition`, for parameters that are numbers."""
        numbers = {name: np.asarray(value)[()] for name, value in p.items()}
        return np.array(self.transition(numbers, n_states), dtype=float)

    def stationary(self, p: Params, n_states: int) -> Array | None:
        """The long-run shares, if they have a closed form. Otherwise they are solved for."""
        return None

    def guess(self, transition: Array) -> Params | None:
        """Parameters whose matrix is near this one, if that is easy. Otherwise they are fitted."""
        return None


def chain_names() -> list[str]:
    """The chains that a name alone can ask for."""
    return sorted(
        name
        for name, kind in CHAINS.items()
        if all(field.default is not dataclasses.MISSING for field in dataclasses.fields(kind))
    )


def as_chain(chain: Any) -> Chain:
    if isinstance(chain, Chain):
        return chain
    if not isinstance(chain, str):
        raise TypeError(
            f"chain must be one of {chain_names()}, or an object such as pmhmm.chains.Sticky(); "
            f"got {chain!r}."
        )
    if chain not in chain_names():
        raise ValueError(f"There is no chain {chain!r}. Choose from {chain_names()}.")
    return CHAINS[chain]()


def to_record(chain: Chain) -> dict[str, Any]:
    if CHAINS.get(chain.name) is not type(chain):
        raise ValueError(f"Give {type(chain).__name__} a `name` of its own, to record it by.")
    return {"name": chain.name, "options": options_of(chain)}


def from_record(record: dict[str, Any]) -> Chain:
    if record["name"] not in CHAINS:
        raise ValueError(
            f"This result uses a chain named {record['name']!r}. Define or import its class first."
        )
    return CHAINS[record["name"]](**record["options"])
