"""Several columns that are independent given the state, each with its own family and gaps."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm.data.observations import Observations
from pmhmm.emissions.family import FAMILIES, Family, Location, Trait
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout
from pmhmm.support.display import joined, listing
from pmhmm.support.errors import InputError
from pmhmm.support.options import options_of
from pmhmm.support.types import Array, Hyper, Labels, Params, Tensor

T = TypeVar("T")


def _prefixed(stream: Hashable, items: Mapping[str, T]) -> dict[str, T]:
    return {f"{stream}_{name}": value for name, value in items.items()}


def unprefixed(stream: Hashable, family: Family, items: Mapping[str, T]) -> dict[str, T]:
    return {key: items[f"{stream}_{key}"] for key in family.layout() if f"{stream}_{key}" in items}


@dataclass(frozen=True)
class Streams(Family):
    """What a dict from column to family becomes. A stream's name goes before its parameters'."""

    name = "streams"
    families: tuple[tuple[Hashable, Family], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "families", tuple(tuple(pair) for pair in self.families))
        if not self.families or any(f.column_names() is not None for _, f in self.families):
            raise InputError("Give one or more streams, each with a family of single values.")

    def _each(
        self, response: Response, params: Params
    ) -> Iterator[tuple[Hashable, Family, Response, Params]]:
        for (stream, family), part in zip(self.families, response.parts, strict=True):
            moved = part.moved(unprefixed(stream, family, response.shifts), response.n_slopes)
            yield stream, family, moved, unprefixed(stream, family, params)

    def _columns(self, data: Observations) -> list[Observations]:
        absent = [stream for stream, _ in self.families if stream not in data.columns]
        if absent:
            raise InputError(
                f"The data have no column {absent[0]!r}. Pass a DataFrame with a column for each "
                f"stream; this one has {listing(data.columns)}."
            )
        return [data.select([data.columns.index(s)], is_vector=True) for s, _ in self.families]

    def layout(self) -> Layout:
        return {
            f"{stream}_{name}": replace(item, dims=tuple(f"{stream}_{dim}" for dim in item.dims))
            for stream, family in self.families
            for name, item in family.layout().items()
        }

    def coords(self) -> Labels:
        return {
            k: v for s, family in self.families for k, v in _prefixed(s, family.coords()).items()
        }

    def shiftable(self) -> list[str]:
        return [f"{s}_{name}" for s, family in self.families for name in family.shiftable()]

    def _located(self, of: Callable[[Family], list[Location]]) -> list[Location]:
        located = []
        for number, (stream, family) in enumerate(self.families):
            for location in of(family):
                names = {key: getattr(location, key) for key in ("name", "rho", "weights", "scale")}
                names = {key: name and f"{stream}_{name}" for key, name in names.items()}
                located.append(location._replace(stream=number, **names))
        return located

    def held(self, n_states: int) -> Params:
        each = (_prefixed(stream, family.held(n_states)) for stream, family in self.families)
        return {name: value for held in each for name, value in held.items()}

    def unused(self, params: Params) -> Params:
        each = (_prefixed(s, f.unused(unprefixed(s, f, params))) for s, f in self.families)
        return {name: mask for masks in each for name, mask in masks.items()}

    def locations(self) -> list[Location]:
        return self._located(lambda family: family.locations())

    def lagged(self) -> list[Location]:
        return self._located(lambda family: family.lagged())

    def streams(self) -> list[tuple[Hashable, Family]]:
        return list(self.families)

    def with_stream(self, name: Hashable, family: Family) -> Family:
        return Streams(tuple((dict(self.families) | {name: family}).items()))

    def column_names(self) -> list[Hashable]:
        return [stream for stream, _ in self.families]

    @property
    def takes_exposure(self) -> bool:
        return any(family.takes_exposure for _, family in self.families)

    @property
    def has_m_step(self) -> bool:
        return all(family.has_m_step for _, family in self.families)

    @property
    def title(self) -> str:
        return f"independent {joined(dict.fromkeys(family.title for _, family in self.families))}"

    def narrow(self, data: Observations) -> Observations:
        self._columns(data)
        return data.select([data.columns.index(s) for s in self.column_names()], is_vector=True)

    def bind(self, data: Observations) -> Self:
        pairs = zip(self.families, self._columns(data), strict=True)
        return replace(
            self, families=tuple((s, family.bind(columns)) for (s, family), columns in pairs)
        )

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        families, rest = [], dict(params)
        for stream, family in self.families:
            prefix = f"{stream}_"
            stream_params = {
                k.removeprefix(prefix): rest.pop(k) for k in list(rest) if k.startswith(prefix)
            }
            family, stream_params = family.bind_params(stream_params)
            families.append((stream, family))
            rest |= _prefixed(stream, stream_params)
        return replace(self, families=tuple(families)), rest

    def read(self, data: Observations) -> Response:
        pairs = zip(self.families, self._columns(data), strict=True)
        parts = tuple(family.read(column) for (_, family), column in pairs)
        values = np.column_stack([p.values for p in parts])
        lagged = any(p.with_given is not None for p in parts)
        whole = np.column_stack([p.whole for p in parts]) if lagged else None
        return Response(values, np.ones(len(data)), parts=parts, with_given=whole)

    def decode(self, values: Array) -> Array | pd.DataFrame:
        return pd.DataFrame({s: f.decode(values[:, i]) for i, (s, f) in enumerate(self.families)})

    def check_estimable(self, response: Response) -> None:
        for stream, family, part, _ in self._each(response, {}):
            if not part.seen.any() and not np.isnan(part.whole).all():
                raise InputError(f"No value in column {stream!r} has its lags. Leave out given.")
            if not part.seen.any():
                raise InputError(f"Nothing is observed in column {stream!r}. Drop that stream.")
            family.check_estimable(part)

    def doubts(self, response: Response) -> list[str]:
        return [d for _, family, part, _ in self._each(response, {}) for d in family.doubts(part)]

    def log_density(self, response: Response, params: Params) -> Array:
        each = self._each(response, params)
        return np.sum([family.log_density(part, p) for _, family, part, p in each], axis=0)

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        return [family.marginals(part, p)[0] for _, family, part, p in self._each(response, params)]

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        streams = self._each(response, params)
        return np.column_stack([f.complete(part, p, states, rng) for _, f, part, p in streams])

    def sort_key(self, params: Params) -> Array:
        stream, family = self.families[0]
        return family.sort_key(unprefixed(stream, family, params))

    def max_components(self, response: Response) -> float:
        best = max(family.max_components(part) for _, family, part, _ in self._each(response, {}))
        if np.isinf(best) or len(self.families) < 3:
            return best
        # Kruskal's condition, as Sidiropoulos and Bro (2000) extend it to many streams.
        sizes = np.array([len(part.levels.y) for part in response.parts])
        k = 1
        while np.minimum(sizes, k + 1).sum() >= 2 * (k + 1) + len(sizes) - 1:
            k += 1
        return max(best, k)

    def guess(self, response: Response, weights: Array) -> Params:
        guess: Params = {}
        for stream, family, part, _ in self._each(response, {}):
            guess |= _prefixed(stream, family.guess(part, weights))
        return guess

    def spreads(self, response: Response, params: Params) -> Array:
        return np.hstack([f.spreads(part, p) for _, f, part, p in self._each(response, params)])

    def degenerate_states(
        self, response: Response, params: Params, weights: Callable[[], Array]
    ) -> Array:
        streams = self._each(response, params)
        return np.any([f.degenerate_states(part, p, weights) for _, f, part, p in streams], axis=0)

    def units(self, response: Response) -> dict[str, tuple[Array, Array]]:
        streams = self._each(response, {})
        return {k: v for s, f, part, _ in streams for k, v in _prefixed(s, f.units(part)).items()}

    def default_prior(self, response: Response) -> Hyper:
        return self.hyperparameters(response, {})

    def hyperparameters(self, response: Response, given: Mapping[Any, Any]) -> Hyper:
        for key, value in given.items():
            if key not in self.column_names() or not isinstance(value, Mapping):
                raise InputError(
                    f"For streams, the prior's emission maps each of {self.column_names()} to a "
                    f"dict of its own; got {key!r}: {value!r}."
                )
        streams = self._each(response, {})
        return {s: family.hyperparameters(part, given.get(s, {})) for s, family, part, _ in streams}

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        return {s: f.suited(hyper[s], unprefixed(s, f, params)) for s, f in self.families}

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        return {stream: family.widen(hyper[stream], factor) for stream, family in self.families}

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return [
            t
            for _, f, part, stream_params in self._each(response, p)
            for t in f.traits(stream_params, part)
        ]

    def priors(self, hyper: Hyper, p: Params) -> dict[str, Law]:
        each = (_prefixed(s, f.priors(hyper[s], unprefixed(s, f, p))) for s, f in self.families)
        return {name: law for laws in each for name, law in laws.items()}

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        return {
            s: f.pymc_emission(stream_params, part, n_axes)
            for s, f, part, stream_params in self._each(response, p)
        }

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        streams = enumerate(self._each(response, p))
        return sum(
            f.pymc_logp(y[..., i], stream_params, part, n_axes)
            for i, (_, f, part, stream_params) in streams
        )


# From what a user writes as `emission` to a family, and from a family to JSON and back.


Emission: TypeAlias = str | Family | Mapping[Any, str | Family]


def family_names() -> list[str]:
    """The families that a name alone can ask for."""
    return sorted(
        name
        for name, kind in FAMILIES.items()
        if not {"family", "families"} & {field.name for field in dataclasses.fields(kind)}
    )


def as_family(emission: Emission) -> Family:
    if isinstance(emission, Family):
        return emission
    if isinstance(emission, Mapping):
        return Streams(tuple((stream, as_family(item)) for stream, item in emission.items()))
    names = family_names()
    if not isinstance(emission, str):
        raise TypeError(
            f"emission must be one of {names}, an object such as pmhmm.emissions.Normal(), or a "
            f"dict from column to either; got {emission!r}."
        )
    if emission not in names:
        raise InputError(f"There is no emission {emission!r}. Choose from {names}.")
    return FAMILIES[emission]()


def to_record(family: Family) -> dict[str, Any]:
    if FAMILIES.get(family.name) is not type(family):
        raise InputError(f"Give {type(family).__name__} a `name` of its own, to record it by.")
    if isinstance(family, Streams):
        return {"name": family.name, "streams": [[s, to_record(f)] for s, f in family.families]}
    options = options_of(family)
    inner = getattr(family, "family", None)
    if not isinstance(inner, Family):
        return {"name": family.name, "options": options}
    options.pop("family", None)
    return {"name": family.name, "options": options, "family": to_record(inner)}


def from_record(record: dict[str, Any]) -> Family:
    if record["name"] not in FAMILIES:
        raise InputError(
            f"This result uses a family named {record['name']!r}. Define or import its class first."
        )
    if "streams" in record:
        return Streams(tuple((stream, from_record(item)) for stream, item in record["streams"]))
    inner = {"family": from_record(record["family"])} if "family" in record else {}
    return FAMILIES[record["name"]](**inner, **record["options"])
