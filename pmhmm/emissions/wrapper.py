"""Families that are built around another one."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.kernels.trellis import log_sum_exp
from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Family, Location, Trait
from pmhmm.emissions.marginals import Blend, Marginal, Table
from pmhmm.emissions.response import Response
from pmhmm.emissions.streams import as_family
from pmhmm.emissions.univariate import Univariate
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Labels, Params, Tensor


@dataclass(frozen=True)
class Wrapper(Family):
    """It is its `family` in all that a subclass leaves alone.

    `own_prior` holds the default hyperparameters of any parameters that it adds.
    """

    own_prior: ClassVar[Hyper] = {}
    # The names of the wrappers with which it may change places, for the model stays the same.
    commutes_with: ClassVar[tuple[str, ...]] = ()
    family: Any

    def __new__(cls, family: object = None, *settings: Any, **named: Any) -> Any:
        """It goes inside such a wrapper, so that each model has one form."""
        if isinstance(family, Wrapper) and family.name in cls.commutes_with:
            return family.around(cls(family.family, *settings, **named))
        return super().__new__(cls)

    def around(self, family: Family) -> Self:
        """The same wrapper, after another has gone inside it to make `family`."""
        return replace(self, family=family)

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", as_family(self.family))

    @property
    def has_m_step(self) -> bool:
        return self.family.has_m_step

    @property
    def built_in(self) -> bool:
        return self.family.built_in

    def inner(self, params: Mapping[str, Any]) -> Params:
        """The parameters of its `family`."""
        return {name: params[name] for name in self.family.layout()}

    def inner_response(self, response: Response) -> Response:
        """The data as its `family` sees them."""
        return response

    def layout(self) -> Layout:
        return self.family.layout()

    def locations(self) -> list[Location]:
        return self.family.locations()

    def atoms(self) -> tuple[float, ...]:
        return self.family.atoms()

    def lagged(self) -> list[Location]:
        return self.family.lagged()

    def shiftable(self) -> list[str]:
        return self.family.shiftable()

    def unused(self, params: Params) -> Params:
        return self.family.unused(self.inner(params))

    def inner_hyper(self, hyper: Mapping[Any, Any]) -> Hyper:
        return {key: value for key, value in hyper.items() if key not in self.own_prior}

    def default_prior(self, response: Response) -> Hyper:
        return dict(self.own_prior)

    def hyperparameters(self, response: Response, given: Mapping[Any, Any]) -> Hyper:
        of_wrapper = {key: value for key, value in given.items() if key in self.own_prior}
        inner = self.family.hyperparameters(self.inner_response(response), self.inner_hyper(given))
        return inner | Family.hyperparameters(self, response, of_wrapper)

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return hyper | self.family.suited(self.inner_hyper(hyper), params)

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return hyper | self.family.widen(self.inner_hyper(hyper), factor)

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return self.family.traits(p, self.inner_response(response))

    def bind(self, data: Observations) -> Self:
        return replace(self, family=self.family.bind(data))

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        family, rest = self.family.bind_params(params)
        return replace(self, family=family), rest

    def units(self, response: Response) -> dict[str, tuple[Array, Array]]:
        unitless = dict.fromkeys(self.layout(), (np.zeros(()), np.ones(())))
        return unitless | self.family.units(self.inner_response(response))

    def coords(self) -> Labels:
        return self.family.coords()

    def column_names(self) -> list[Hashable] | None:
        return self.family.column_names()

    @property
    def takes_exposure(self) -> bool:
        return self.family.takes_exposure

    def domain(self) -> str | None:
        return self.family.domain()

    def narrow(self, data: Observations) -> Observations:
        return self.family.narrow(data)

    def read(self, data: Observations) -> Response:
        return self.family.read(data)

    def doubts(self, response: Response) -> list[str]:
        return self.family.doubts(self.inner_response(response))

    @property
    def unit(self) -> float:
        return self.family.unit

    def decode(self, values: Array) -> Array | pd.DataFrame:
        return self.family.decode(values)

    def encode(self, values: Array, like: Observations) -> Observations:
        return self.family.encode(values, like)

    def check_estimable(self, response: Response) -> None:
        self.family.check_estimable(self.inner_response(response))

    def guess(self, response: Response, weights: Array) -> Params:
        return self.family.guess(self.inner_response(response), weights)

    def sort_key(self, params: Params) -> Array:
        return self.family.sort_key(self.inner(params))

    def spreads(self, response: Response, params: Params) -> Array:
        return self.family.spreads(self.inner_response(response), self.inner(params))

    def degenerate_states(
        self, response: Response, params: Params, weights: Callable[[], Array]
    ) -> Array:
        return self.family.degenerate_states(
            self.inner_response(response), self.inner(params), weights
        )

    def priors(self, hyper: Hyper, p: Params) -> dict[str, Law]:
        return self.family.priors(self.inner_hyper(hyper), p)


@dataclass(frozen=True)
class Altered(Wrapper, Univariate):
    """A wrapper that changes the `logpdf` or the parameters of a family of single values."""

    # These follow from its own parameters and density, and not from its family's.
    shiftable = Univariate.shiftable
    unused = Univariate.unused
    spreads = Univariate.spreads
    degenerate_states = Univariate.degenerate_states

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.family, Univariate):
            raise InputError(
                f"{type(self).__name__} needs a plain family of single values, not "
                f"{self.family.title!r}. Put it inside any other wrapper, and on each stream."
            )

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.family.discrete

    @property
    def least_width(self) -> float:  # type: ignore[override]
        return self.family.least_width

    @property
    def has_m_step(self) -> bool:
        """Newton's step takes each state on its own."""
        return not any(item.tied for item in self.layout().values())

    def without_atoms(self) -> Self:
        return replace(self, family=self.family.without_atoms())

    def max_components(self, response: Response) -> float:
        return self.family.max_components(response)

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        return self.family.logpdf(y, p, exposure)

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return self.family.marginal(p, exposure)

    def width(self, p: Params) -> Array:
        return self.family.width(p)


# Looking inside families that are made of another.

Kind = TypeVar("Kind")


def layers(family: Family) -> list[Family]:
    """The family and all that lie within it, from the outside to the core."""
    return [family, *(layers(family.family) if isinstance(family, Wrapper) else ())]


def layer(family: Family, kind: type[Kind]) -> Kind | None:
    """The outermost of that kind."""
    return next((layer for layer in layers(family) if isinstance(layer, kind)), None)


@dataclass(frozen=True)
class Blended(Wrapper):
    """A response's shifts move the components of its own `family`, and no other."""

    @abstractmethod
    def components(self, params: Params) -> list[tuple[Family, Params]]:
        """Each with parameters for all states."""

    @abstractmethod
    def shares(self, params: Params) -> Array:
        """Shape (K, components)."""

    def is_in_pymc(self, response: Response) -> bool:
        """Whether `pm.Mixture` can blend these components on these data."""
        has_streams = self.family.streams()[0][0] is not None
        has_partial_steps = np.any(response.seen != response.cells.all(axis=1))
        return not (has_streams or has_partial_steps or self.atoms())

    def _each(self, response: Response, params: Params) -> list[tuple[Family, Response, Params]]:
        still = response.moved({})
        return [(f, response if f is self.family else still, p) for f, p in self.components(params)]

    @np.errstate(divide="ignore")
    def _joint(self, response: Response, params: Params) -> Array:
        """The log density of each step and component given the state, (components, T, K)."""
        logs = np.array([f.log_density(s, p) for f, s, p in self._each(response, params)])
        return logs + np.log(self.shares(params)).T[:, None]

    def log_density(self, response: Response, params: Params) -> Array:
        logs = log_sum_exp(self._joint(response, params), axis=0)
        return np.where(response.seen[:, None], logs, 0.0)

    def responsibilities(self, response: Response, params: Params) -> Array:
        """The probability of each component given the step and the state, (T, K, components)."""
        joint = np.maximum(self._joint(response, params), -1e300)
        return np.moveaxis(np.exp(joint - log_sum_exp(joint, axis=0)), 0, -1)

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        each = zip(*(f.marginals(s, p) for f, s, p in self._each(response, params)), strict=True)
        shares = self.shares(params)[None]
        if response.cells.shape[1] == 1:
            return [Blend(parts, shares) for parts in each]
        given_rest = self.responsibilities(response, params)
        return [
            Blend(parts, np.where(seen[:, None, None], shares, given_rest))
            for parts, seen in zip(each, response.cells.T, strict=True)
        ]

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        chances = self.responsibilities(response, params)[np.arange(len(states)), states]
        chosen = Table(chances, np.arange(chances.shape[1])).draw(len(states), rng)
        values = response.values.copy()
        for number, (family, component_response, p) in enumerate(self._each(response, params)):
            if (steps := np.flatnonzero(chosen == number)).size:
                values[steps] = family.complete(
                    component_response.take(steps), p, states[steps], rng
                )
        return values


# States that have some parameters in common.


@dataclass(frozen=True)
class Tied(Altered):
    """A `family` whose parameters of these `names` are the same in all states, and count once.

    `Tied("student_t", "nu")` gives all states the same tails. Prior: the family's.
    """

    name = "tied"
    commutes_with = "mixture", "with_outliers", "with_point_mass", "censored", "autoregressive"
    names: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        names = (self.names,) if isinstance(self.names, str) else tuple(self.names)
        known = list(self.family.layout())
        if not names or not set(names) <= set(known):
            raise InputError(f"Tied needs some of the parameters {known}; got {self.names!r}.")
        object.__setattr__(self, "names", names)

    @property
    def title(self) -> str:
        return f"{self.family.title} (one {' and one '.join(self.names)})"

    def layout(self) -> Layout:
        inner = self.family.layout()
        return inner | {name: replace(inner[name], tied=True) for name in self.names}

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        return self.family.pymc(p, exposure)
