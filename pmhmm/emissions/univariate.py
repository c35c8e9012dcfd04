"""Families of single values, which are built from a few short methods."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.tracing.graph import as_node, state_input
from pmhmm._compiled.tracing.tensors import as_tensors
from pmhmm.data.observations import ON_ITS_SIDE, Observations
from pmhmm.emissions.family import Family, Location, Trait, measured
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response
from pmhmm.parameters.layout import Layout, wrap_angle
from pmhmm.support.errors import InputError, check_count
from pmhmm.support.types import Array, Hyper, Numeric, Params, Symbolic, Tensor

# The PyMC distribution of a family that has none of its own.


TensorLogp = Callable[[Tensor, Tensor, dict[str, Tensor]], Tensor]


def _traced_logp(family: "Univariate") -> TensorLogp:
    names = list(family.layout())
    inputs: list[Any] = [state_input(row) for row in range(2 + len(names))]
    try:
        p = dict(zip(names, inputs[2:], strict=True))
        density = as_node(family.logpdf(inputs[0], p, inputs[1]))
    except Exception as error:
        raise TypeError(
            f"The {family.name} family needs a `pymc` method, for its logpdf cannot be traced."
        ) from error

    def logp(y: Tensor, exposure: Tensor, p: dict[str, Tensor]) -> Tensor:
        given = dict(zip(inputs, [y, exposure, *p.values()], strict=True))
        return as_tensors([density], given)[0]

    return logp


def custom_distribution(
    family: "Univariate", p: dict[str, Tensor], exposure: Array, log_density: TensorLogp
) -> Tensor:
    import pymc as pm

    names = list(family.layout())

    def logp(y: Tensor, exposure: Tensor, *values: Tensor) -> Tensor:
        return log_density(y, exposure, dict(zip(names, values, strict=True)))

    def random(
        exposure: Array, *values: Array, rng: np.random.Generator, size: tuple[int, ...] | None
    ) -> Array:
        shape = np.broadcast(exposure, *values).shape if size is None else tuple(size)
        exposure, *flat = (np.broadcast_to(value, shape).ravel() for value in (exposure, *values))
        marginal = family.marginal(dict(zip(names, flat, strict=True)), exposure)
        return marginal.draw(len(exposure), rng).reshape(shape)

    return pm.CustomDist.dist(
        1.0 * exposure,
        *(p[name] for name in names),
        logp=logp,
        random=random,
        dtype="int64" if family.discrete else "floatX",
        class_name=type(family).__name__,
    )


# A family of single values, built from a few short methods.

# By the limits of the values, and whether they are discrete.
_DOMAINS = {
    (-np.inf, np.inf, False): "real",
    (0, np.inf, False): "positive",
    (0, 1, False): "unit",
    (0, np.inf, True): "counts",
    (1, np.inf, True): "counts",
}
# So many keep the intermediate arrays of a density in the cache.
_STEPS_AT_ONCE = 8192
_LOCATIONS: dict[Any, list[Location]] = {}


class Terms(NamedTuple):
    """What a closed-form M-step may use. `hyper` is None for maximum likelihood.

    For each parameter, `free` is 1 unless it is fixed, and `counted` is a state's share of its
    prior, which is less than 1 if it is tied.
    """

    y: Numeric
    exposure: Numeric
    p: Symbolic
    free: Symbolic
    counted: Symbolic
    hyper: Hyper | None


class Ratio(NamedTuple):
    """An estimate, or for a standard deviation its square. A tied one pools both over states."""

    top: Numeric
    bottom: Numeric


def weighted_moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and variance of `values` under each column of `weights`."""
    mass = weights.sum(axis=0) + 1e-300
    mean = values @ weights / mass
    return mean, ((values[:, None] - mean) ** 2 * weights).sum(axis=0) / mass


@dataclass(frozen=True)
class Univariate(Family):
    """The base of families whose step is one number.

    A subclass sets `name` and `parameters`, and writes `logpdf`, `marginal`, `from_moments`,
    `default_prior` and `priors`. It need not handle gaps. In its methods, `p` holds the
    parameters, which broadcast against the values.
    """

    parameters: ClassVar[Layout]
    discrete: ClassVar[bool] = False
    # Whether its values lie on a grid, so that a costly density serves many steps.
    on_grid: ClassVar[bool] = False
    rule: ClassVar[str] = "values must be ones that the family's distribution can take"
    # Below this width the density loses its digits, so a state counts as collapsed.
    least_width: ClassVar[float] = 0.0
    # If not, `logpdf` runs in NumPy at every step of a fit, where a debugger can stop in it.
    compiled: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        defined = set(vars(cls)) if not cls.__module__.startswith("pmhmm.") else set()
        if defined & {"parameters", "layout"} and "traits" not in defined:
            # A parent's traits know only the parent's parameters.
            cls.traits = Univariate.traits  # type: ignore[method-assign]
        # Tails that are inherited from further up than the density belong to another one.
        nearest = next(
            vars(c) for c in cls.__mro__ if {"logpdf", "marginal", "log_tails"} & {*vars(c)}
        )
        if "log_tails" not in nearest:
            cls.log_tails = Univariate.log_tails  # type: ignore[method-assign]

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        """The log density. If it is made of NumPy's functions, pmhmm compiles it."""
        return self.marginal(p, exposure).logpdf(y)

    @abstractmethod
    def marginal(self, p: Params, exposure: Array) -> Marginal:
        """The distribution, from SciPy."""

    def log_tails(self, y: Array, p: Params, exposure: Array) -> tuple[Array, Array]:
        """The log probabilities of a value up to `y`, and of one above it.

        If they are made of NumPy's functions, pmhmm compiles the family `Rounded` too.
        """
        marginal = self.marginal(p, exposure)
        return np.log(marginal.cdf(y)), np.log(marginal.sf(y))

    def from_moments(self, mean: Array, variance: Array) -> Params:
        """Rough parameters with this mean and variance, on the `working` scale."""
        raise NotImplementedError(f"{type(self).__name__} must define from_moments or guess.")

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        """The distribution, as a PyMC `.dist()`. By default it is made from `logpdf`."""
        return custom_distribution(self, p, exposure, _traced_logp(self))

    def allows(self, y: Array, exposure: Array) -> Array:
        """Which values are in the support, by default that of `marginal`. `rule` says it."""
        lower, upper, whole = self._support(exposure)
        return (y >= lower) & (y <= upper) & ((y == np.floor(y)) | (not whole))

    @np.errstate(all="ignore")
    def _support(self, exposure: Array) -> tuple[Array, Array, bool]:
        """SciPy's limits, where no parameter moves them, and whether the values are whole."""
        rng = np.random.default_rng(0)
        varies = np.any(exposure != exposure[:1])
        p = {name: item.typical(np.full(4, np.nan), rng) for name, item in self.layout().items()}
        marginal = self.marginal(p, exposure[:, None] if varies else exposure[:1])
        if type(marginal) is not Marginal or not hasattr(marginal.distribution, "support"):
            return np.array(-np.inf), np.array(np.inf), False
        ends = map(np.atleast_2d, marginal.distribution.support(**marginal.arguments))
        lower, upper = (
            np.where((end == end[:, :1]).all(axis=1), end[:, 0], far)
            for end, far in zip(ends, (-np.inf, np.inf), strict=True)
        )
        shift = marginal.arguments.get("loc", 0)
        return lower, upper, marginal.discrete and bool(np.all(shift == np.floor(shift)))

    def without_atoms(self) -> Self:
        return self

    def working(self, y: Array) -> Array:
        """The values on the scale where states have a location and a width."""
        return y

    def width(self, p: Params) -> Array:
        """A continuous state's width on the `working` scale. It nears 0 in a collapse."""
        marginal = self.marginal(p, np.ones(1))
        if not hasattr(marginal, "bracket"):
            raise TypeError(
                f"{type(self).__name__}.marginal must return a Marginal, such as "
                "Marginal(stats.norm, loc=..., scale=...), and not a frozen distribution."
            )
        lower, upper = (marginal.bracket(q)[1] for q in (0.31, 0.69))
        return self.working(upper) - self.working(lower)

    def closed_form(self, terms: Terms) -> dict[str, Ratio] | None:
        """The exact M-step, if there is one. Otherwise EM takes a Newton step."""
        return None

    def layout(self) -> Layout:
        return self.parameters

    def domain(self) -> str | None:
        if type(self).allows is not Univariate.allows:
            return None
        lower, upper, _ = self._support(np.ones(1))
        return _DOMAINS.get((lower.item(), upper.item(), self.discrete))

    def locations(self) -> list[Location]:
        key = type(self), *self.layout()
        if key not in _LOCATIONS:
            _LOCATIONS[key] = self._tried_locations()
        return _LOCATIONS[key]

    @np.errstate(all="ignore")
    def _tried_locations(self) -> list[Location]:
        """Found by trial, so that a user's family need not say."""
        layout = self.layout()
        rng = np.random.default_rng(0)
        one = np.ones(1)
        real = [name for name, item in layout.items() if item.kind == "real"]
        if self.discrete or not real:
            return []
        name = "mu" if "mu" in real else real[0]
        y = np.array([0.3, 0.9, 1.7])
        p = {key: item.typical(np.full(1, np.nan), rng) for key, item in layout.items()}
        here = self.logpdf(y, p, one)
        moved = p | {name: p[name] + 0.5}
        for in_logs, further in (False, y + 0.5), (True, y * np.exp(0.5)):
            if np.allclose(self.logpdf(further, moved, one) + 0.5 * in_logs, here):
                return [Location(name, in_logs, scale=self._tried_scale(name, in_logs, p))]
        return []

    def _tried_scale(self, location: str, in_logs: bool, p: Params) -> str | None:
        """The parameter whose double doubles each value's distance from the location."""
        distances, one = np.array([-0.4, 0.1, 0.9]), np.ones(1)

        def logpdf(factor: float, p: Params) -> Array:
            x = p[location] + factor * distances
            return self.logpdf(np.exp(x), p, one) + x if in_logs else self.logpdf(x, p, one)

        for name, item in self.layout().items():
            if item.kind not in ("positive", "sd"):
                continue
            if np.allclose(logpdf(2, p | {name: 2 * p[name]}) + np.log(2), logpdf(1, p)):
                return name
        return None

    def unused(self, params: Params) -> Params:
        if not (self.built_in and "psi" in params):
            return {}
        return {name: params["psi"] == 0 for name in self.layout() if name != "psi"}

    def at_steps(self, response: Response, params: Params) -> Params:
        """The parameters, of which those with shifts are (T, K)."""
        layout = self.layout()
        return params | {
            n: layout[n].shifted(params[n], shift) for n, shift in response.shifts.items()
        }

    def default_exposure(self) -> float:
        return 1.0

    def column(self, data: Observations) -> tuple[Array, Array]:
        """The one column of values, and its exposure."""
        if len(data.columns) != 1:
            hint = f" {ON_ITS_SIDE}" if len(data.columns) > len(data) else ""
            raise InputError(
                f"The {self.name} family takes one column, but the data have {len(data.columns)}. "
                "Pick one, use 'mvnormal', or give a dict from column to family. If the columns "
                f"are sequences, pass them as a list of arrays.{hint}"
            )
        if data.exposure is None or not self.takes_exposure:
            return data.values[:, 0], np.full(len(data), self.default_exposure())
        usable = data.exposure > 0
        typical = np.ceil(np.median(data.exposure[usable])) if usable.any() else 1.0
        return data.values[:, 0], np.where(usable, data.exposure, typical)

    def read(self, data: Observations) -> Response:
        y, exposure = self.column(data)
        data.require_numbers()
        data.require(~np.isnan(y) & ~self.allows(y, exposure), self.rule)
        return Response(y, exposure, self.working)

    def decode(self, values: Array) -> Array | pd.DataFrame:
        return values.astype(np.int64) if self.discrete else values

    @np.errstate(all="ignore")
    def log_density(self, response: Response, params: Params) -> Array:
        if (self.discrete or self.on_grid) and not response.shifts:
            return self._at_each_step(response.distinct, params)[response.levels.of_step]
        return self._at_each_step(response, params)

    def _at_each_step(self, response: Response, params: Params) -> Array:
        layout = self.layout()
        seen = np.flatnonzero(response.seen)
        table = np.zeros((len(response.values), len(params[next(iter(layout))])))
        for first in range(0, len(seen), _STEPS_AT_ONCE):
            steps = seen[first : first + _STEPS_AT_ONCE]
            # With the steps on the last axis, NumPy's loops are long ones.
            p = {name: params[name][:, None] for name in layout}
            for name, shift in response.shifts.items():
                p[name] = layout[name].shifted(p[name], shift[steps].T)
            exposure = response.exposure[steps] if response.exposed else np.ones(1)
            table[steps] = np.transpose(self.logpdf(response.values[steps], p, exposure))
        return table

    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        varies = np.any(response.exposure != response.exposure[0])
        exposure = response.exposure[:, None] if varies else response.exposure[:1]
        return [self.marginal(self.at_steps(response, params), exposure)]

    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        values, gaps = response.values.copy(), ~response.seen
        chosen = {name: value[states[gaps]] for name, value in params.items()}
        for name, shift in response.shifts.items():
            chosen[name] = self.layout()[name].shifted(chosen[name], shift[gaps, states[gaps]])
        if gaps.any():
            values[gaps] = self.marginal(chosen, response.exposure[gaps]).draw(int(gaps.sum()), rng)
        return values

    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        varies = np.any(response.exposure != response.exposure[0])
        exposure = response.exposure.reshape(-1, *[1] * n_axes) if varies else response.exposure[0]
        return self.pymc(p, exposure)

    def sort_key(self, params: Params) -> Array:
        return self.marginal(params, np.ones(1)).mean()

    def guess(self, response: Response, weights: Array) -> Params:
        y = self.working(response.levels.y) / response.levels.exposure
        mean, variance = weighted_moments(y, response.pool(weights))
        rough = self.from_moments(mean, np.maximum(variance, (100 * response.floor) ** 2))
        if not self.built_in and not set(rough) >= set(self.layout()):
            raise InputError(
                f"{type(self).__name__}.from_moments must give {list(self.layout())}, "
                f"but gave {list(rough)}."
            )
        return rough

    @np.errstate(all="ignore")
    def doubts(self, response: Response) -> list[str]:
        if self.built_in or not response.seen.any():
            return []
        p = self.guess(response, np.ones((len(response.values), 1)))
        y = response.levels.y[:, None]
        exposure = response.levels.exposure[:, None]
        marginal = self.marginal(p, exposure)
        if type(marginal) is not Marginal:  # others may have no density of their own
            return []
        # The median forgives the far tails, where SciPy's densities can lose their digits.
        gap = np.median(np.abs(self.logpdf(y, p, exposure) - marginal.logpdf(y)))
        doubt = (
            f"The logpdf of {type(self).__name__} differs from its marginal's, by about {gap:.2g} "
            "a step, so the likelihood or the residuals are wrong. Look for a missing term."
        )
        return [doubt] if 1e-4 < gap < np.inf else []

    def traits(self, p: Params, response: Response) -> list[Trait]:
        return measured(self, p, response)

    def spreads(self, response: Response, params: Params) -> Array:
        if self.discrete:
            return super().spreads(response, params)
        width = np.atleast_2d(self.width(self.at_steps(response, params))).min(axis=0)
        return width[:, None] / max(float(response.floor), self.least_width)


# What families share when their values are counts, successes in trials, or angles.


@dataclass(frozen=True)
class Counts(Univariate):
    """Counts, whose mean `mu` is multiplied by any exposure."""

    discrete = True
    rule = "counts must be whole numbers of at least 0"

    @property
    def takes_exposure(self) -> bool:
        return True

    def domain(self) -> str:
        return "counts"

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y >= 0) & (y == np.floor(y))

    def sort_key(self, params: Params) -> Array:
        return params["mu"] * params.get("psi", 1.0)

    def guess(self, response: Response, weights: Array) -> Params:
        y = response.levels.y
        exposure = response.levels.exposure
        pooled = response.pool(weights)
        mean, variance = weighted_moments(y / exposure, pooled)
        # Off zero, which EM cannot leave, but by less than any state's spread.
        lift = min(1e-3 * mean.mean(), 0.1 / exposure.max(initial=1e-300)) + 1e-12
        rough = self.from_moments(mean + lift, variance)
        if "psi" in rough:  # a rate cannot exceed the mean of the counts above zero
            ceiling = (y @ pooled + 1e-9) / ((y > 0) * exposure @ pooled + 1e-9)
            rough["mu"] = np.minimum(rough["mu"], ceiling)
        return rough

    def default_prior(self, response: Response) -> Hyper:
        events = response.values[response.seen].sum()
        exposure = response.exposure[response.seen].sum()
        return {"alpha": 1.0, "beta": exposure / max(events, 1.0) or 1.0}


@dataclass(frozen=True)
class Trials(Univariate):
    """Successes in `n` trials, or in as many as the exposure says."""

    discrete = True
    rule = "successes must be whole numbers from 0 to a whole number of trials"
    n: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", check_count(self.n, "The number of trials", most=2**53))

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        rest = dict(params)
        n: Any = rest.pop("n", self.n)  # it is checked when the family is made
        return replace(self, n=n), rest

    @property
    def takes_exposure(self) -> bool:
        return self.n is None

    def domain(self) -> str | None:
        return None if self.n == 1 else "trials"

    def default_exposure(self) -> float:
        if self.n is None:
            raise InputError(
                f"The {self.name} family needs the number of trials. Use "
                f"emissions.{type(self).__name__}(n=...) (--emission '{self.name}(n=10)'), or "
                "give the trials as exposure= in Observations (--exposure)."
            )
        return float(self.n)

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y >= 0) & (y <= exposure) & (y == np.floor(y)) & (exposure == np.floor(exposure))

    def max_components(self, response: Response) -> float:
        return max((response.levels.exposure.max(initial=1) + 1) // (1 + len(self.layout())), 1)


@dataclass(frozen=True)
class Angles(Univariate):
    """Angles with a mean direction `mu`, in radians even if the values are in `degrees`."""

    rule = "angles must lie within a full turn either way, in radians unless degrees=True"
    degrees: bool = False

    @property
    def unit(self) -> float:
        return 180 / np.pi if self.degrees else 1.0

    def decode(self, values: Array) -> Array:
        return values * self.unit

    def from_resultant(self, length: Array) -> Params:
        """The other parameters, roughly, given the mean length of the unit vectors."""
        raise NotImplementedError

    def domain(self) -> str:
        return "circle"

    def allows(self, y: Array, exposure: Array) -> Array:
        return np.abs(y) <= (2 * np.pi + 1e-3) * self.unit

    def read(self, data: Observations) -> Response:
        response = super().read(data)
        return Response(wrap_angle(response.values / self.unit), response.exposure)

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def guess(self, response: Response, weights: Array) -> Params:
        pooled = response.pool(weights)
        resultant = np.exp(1j * response.levels.y) @ pooled / (pooled.sum(axis=0) + 1e-300)
        length = np.clip(np.abs(resultant), 0.02, 0.9999)
        return {"mu": np.angle(resultant)} | self.from_resultant(length)
