"""What the rest of pmhmm asks of an emission family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from pmhmm.data.inputs import as_covariates
from pmhmm.data.observations import Observations
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response, find_degenerate
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout
from pmhmm.support.errors import InputError
from pmhmm.support.options import register
from pmhmm.support.types import Array, Covariates, Hyper, Labels, Numeric, Params, Symbolic, Tensor

# How far apart two states are, as a prior with a separation measures it.
#
# A family describes one state by a few traits. The squared distance between two states adds up,
# over the traits, the squared gap between their positions times the mean of their information. So
# it is about the gap in standard errors of one step, and for two normal states of equal width it is
# the gap between their means in standard deviations.

# It keeps the derivative of a root finite at 0.
_TINY = 1e-300


class Trait(NamedTuple):
    position: Numeric
    information: Numeric = 1.0


def centred(centre: Numeric, width: Numeric) -> list[Trait]:
    """Of a bell with this standard deviation."""
    return [Trait(centre, width**-2), Trait(np.log(width), 2.0)]


def tail(freedom: Numeric) -> Trait:
    """Of a t distribution. All light tails are alike."""
    return Trait(np.log1p(1 / freedom), 3.5)


def chances(shares: Sequence[Numeric], trials: Numeric = 1.0) -> list[Trait]:
    """Square roots have the same information everywhere."""
    return [Trait(2 * np.sqrt(share + _TINY), trials) for share in shares]


def counted(mean: Numeric, dispersion: Numeric = 1.0) -> list[Trait]:
    """Of counts whose variance is `dispersion` times their mean."""
    return [*chances([mean], 1 / dispersion), Trait(np.log(dispersion), 0.5)]


def directed(direction: Numeric, length: Numeric, information: Numeric) -> list[Trait]:
    """A point in the disc, so that the direction matters less as its length nears 0."""
    return [Trait(length * wave(direction), information) for wave in (np.cos, np.sin)]


def sometimes(traits: Sequence[Trait], share: Numeric) -> list[Trait]:
    """With these traits in a `share` of the steps, and one exact value in the rest."""
    shown = [Trait(position, share * information) for position, information in traits]
    return shown + chances([share, 1 - share])


def pooled(components: Sequence[Sequence[Trait]], shares: Sequence[Numeric]) -> list[Trait]:
    """Each trait's mean and spread over a mixture, which no order of the components changes."""
    traits: list[Trait] = []
    for each in zip(*components, strict=True):
        pairs = list(zip(shares, each, strict=True))
        mean = sum(share * trait.position for share, trait in pairs)
        information = sum(share * trait.information for share, trait in pairs)
        spread = information * sum(share * (trait.position - mean) ** 2 for share, trait in pairs)
        traits += Trait(mean, information / (1 + spread)), Trait(np.log1p(spread), 0.5)
    return traits


@np.errstate(all="ignore")
def measured(family: Any, p: Symbolic, response: Response) -> list[Trait]:
    """For a family of single values that names no traits: each parameter on its link's scale.

    Its information is the mean squared score in three states that share out the values by size.
    """
    y, exposure, seen = response.values, response.exposure, response.seen
    rank = np.argsort(np.argsort(y / exposure, kind="stable"))
    weights = (3 * rank // max(seen.sum(), 1))[:, None] == np.arange(3)
    guess = family.guess(response, weights + 0.01)

    def logs(params: Symbolic) -> Numeric:
        return family.logpdf(y[seen, None], params, exposure[seen, None])

    shares = np.exp(logs(guess))
    shares /= shares.sum(axis=1, keepdims=True)
    traits = []
    for name, item in family.layout().items():
        unit = float(response.scale) if item.kind == "real" else 1.0
        up, down = (
            logs(guess | {name: item.shifted(guess[name], s * unit)}) for s in (1e-4, -1e-4)
        )
        squares = np.nansum(shares * ((up - down) / 2e-4) ** 2) / max(seen.sum(), 1)
        information = (float(squares) if 0 < squares < np.inf else 1.0) / unit**2
        if item.kind == "angle":
            traits += directed(p[name], 1.0, information)
        else:
            traits.append(Trait(item.linked(p[name] + _TINY), information))
    return traits


# What the rest of pmhmm asks of an emission family.
#
# Parameters are a dict of arrays with the state as first axis. `weights` are state probabilities,
# (T, K). `hyper` holds a prior's hyperparameters.

FAMILIES: dict[str, type["Family"]] = {}


class Location(NamedTuple):
    """A parameter that moves the values, or their logarithms, without changing their shape.

    Counts get a `lift` before their logarithms are taken. With `in_odds`, those are of the odds
    against the rest of the exposure. Values at the `atoms` do not move.
    `stream` numbers its column, among streams. `weights` names those of a mixture's components.
    To widen a state by some factor, multiply the parameter `scale` by that factor to the `power`.
    A `circular` one is a direction. The rest are the settings of `Autoregressive`.
    """

    name: str
    in_logs: bool = False
    stream: int | None = None
    rho: str | None = None
    lags: int = 0
    deviations: bool = False
    given: int | None = None
    lift: float = 0.0
    ignore: tuple[float, ...] = ()
    atoms: tuple[float, ...] = ()
    in_odds: bool = False
    weights: str | None = None
    scale: str | None = None
    power: float = 1.0
    circular: bool = False
    full: bool = False

    @property
    def has_intercept(self) -> bool:
        """Whether the parameter is an intercept beside the lags, and no longer the mean."""
        return not (self.deviations or self.circular)

    def own_lags(self, rho: Numeric) -> Numeric:
        """The coefficients by which each column follows itself."""
        return rho.diagonal(0, rho.ndim - 3, rho.ndim - 2).swapaxes(-1, -2) if self.full else rho

    def at_average(self, rho: Numeric, centre: Array) -> Numeric:
        """What the lags add to each column after values at their `centre`."""
        if self.full:
            return (rho.sum(axis=-1) * centre).sum(axis=-1)
        return rho.sum(axis=-1) * (centre if len(centre) > 1 else centre[0])

    def as_matrices(self, rho: Array) -> Array:
        """Shape (K, D, D, lags), whatever the family."""
        if self.full:
            return rho
        own = rho.reshape(len(rho), -1, 1, self.lags)
        return own * np.eye(own.shape[1])[..., None]

    @property
    def additive(self) -> bool:
        """Whether lags can be added to values after they are drawn."""
        return not (self.lift or self.in_odds or self.atoms or self.ignore or self.circular)

    def response_of(self, response: Response) -> Response:
        return response if self.stream is None else response.parts[self.stream]

    def of(self, values: Array, exposure: Array | float = 1.0) -> Array:
        """Its columns of a family's values, on its scale, and counts for each unit: (T, D)."""
        columns = (
            values.reshape(len(values), -1) if self.stream is None else values[:, [self.stream]]
        )
        unit = np.reshape(exposure, (-1, 1)) if self.lift else 1.0
        unit = np.maximum(unit - columns, 0) + self.lift if self.in_odds else unit
        with np.errstate(divide="ignore"):
            return np.log((columns + self.lift) / unit) if self.in_logs else columns

    def heeded(self, values: Array) -> Array:
        """Which steps have a value that can serve as a lag."""
        column = values.reshape(len(values), -1)[:, self.stream or 0]
        return np.isfinite(self.of(values)[:, 0]) & ~np.isin(column, self.ignore)

    def put(
        self,
        located: Array,
        values: Array,
        where: Array | bool = True,
        exposure: Array | float = 1.0,
    ) -> None:
        """The reverse of `of`."""
        columns = slice(None) if self.stream is None else slice(self.stream, self.stream + 1)
        target = values[:, columns] if values.ndim > 1 else values[:, None]
        unit = np.reshape(exposure, (-1, 1)) if self.lift else 1.0
        new = located
        if self.in_odds:
            new = np.clip(expit(located) * (unit + 2 * self.lift) - self.lift, 0, unit)
        elif self.in_logs:
            new = np.maximum(np.exp(located) * unit - self.lift, 0)
        np.copyto(target, new, where=where & ~np.isin(target, self.atoms))


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a step's values given the state."""

    name: ClassVar[str]
    takes_labels: ClassVar[bool] = False
    # Whether the values are the states themselves, perhaps misread.
    shows_states: ClassVar[bool] = False
    # "normal" or "poisson" if that is a state's shape on the working scale, as MSCAD needs.
    shape: ClassVar[str | None] = None
    # What to try when the residuals show that states have the wrong shape.
    alternative: ClassVar[str] = "another emission family"
    # Hyperparameters that may have any sign. All others must be positive.
    signed: ClassVar[tuple[str, ...]] = ("mean",)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            register(cls, FAMILIES)

    @property
    def title(self) -> str:
        return self.name

    @property
    def built_in(self) -> bool:
        return self.__module__.startswith("pmhmm.")

    @property
    def has_m_step(self) -> bool:
        """Whether EM can fit it. Otherwise L-BFGS does."""
        return True

    # Parameters

    @abstractmethod
    def layout(self) -> Layout:
        """The parameters, in a fixed order."""

    def coords(self) -> Labels:
        """The labels of the dims in `layout`."""
        return {}

    def bind(self, data: Observations) -> Self:
        """This family with whatever it learns from data, such as an alphabet, settled."""
        return self

    def bind_params(self, params: Mapping[str, ArrayLike]) -> tuple[Self, dict[str, ArrayLike]]:
        """The same, from given parameters. Also returns those that are estimated."""
        return self, dict(params)

    def units(self, response: Response) -> dict[str, tuple[Array, Array]]:
        """The centre and scale of the data that each parameter describes."""
        return dict.fromkeys(self.layout(), (response.centre, response.scale))

    def shiftable(self) -> list[str]:
        """The parameters that a formula can move."""
        return list(self.layout())

    def held(self, n_states: int) -> Params:
        """The values that the family itself fixes, with NaN where they are free."""
        return {}

    def unused(self, params: Params) -> Params:
        """By parameter, the states or components in which others, where not NaN, leave it idle."""
        return {}

    def locations(self) -> list[Location]:
        return []

    def lagged(self) -> list[Location]:
        """Those of the `locations` that are autoregressive."""
        return []

    def atoms(self) -> tuple[float, ...]:
        """The values at which a continuous family has a probability, and not a density."""
        return ()

    # Data

    def streams(self) -> list[tuple[Hashable, "Family"]]:
        """The independent parts of a step, by name. A family that has only one names it None."""
        return [(None, self)]

    def with_stream(self, name: Hashable, family: "Family") -> "Family":
        """With that family for one of the `streams`."""
        return family

    def column_names(self) -> list[Hashable] | None:
        """The names of a step's cells, or None if a step is a single value."""
        return None

    @property
    def takes_exposure(self) -> bool:
        return False

    def domain(self) -> str | None:
        """Where the values lie, if `WithOutliers` has a wide distribution there."""
        return None

    def narrow(self, data: Observations) -> Observations:
        """The data without the columns that the family ignores."""
        return data

    @abstractmethod
    def read(self, data: Observations) -> Response:
        """Check the data against the family's support."""

    def prepare(self, data: Observations) -> Response:
        if data.exposure is not None and not self.takes_exposure:
            raise InputError(
                f"The {self.title} family has no use for an exposure. Leave it out"
                + ("." if self.built_in else ", or set takes_exposure = True in its class.")
            )
        return self.read(data)

    @property
    def unit(self) -> float:
        """What a value of 1 in its `Response` is in the data, as for angles in degrees."""
        return 1.0

    def column_units(self) -> Array:
        """One for each stream, which broadcasts over the columns."""
        return np.array([family.unit for _, family in self.streams()])

    def decode(self, values: Array) -> Array | pd.DataFrame:
        """A response's values as the user would write them."""
        return values

    def encode(self, values: Array, like: Observations) -> Observations:
        """A response's values as observations with the sequences and gaps of `like`."""
        data = Observations([self.decode(values)])
        gaps = np.isnan(self.read(like).whole).reshape(data.values.shape)
        names = "lengths", "exposure", "covariates", "groups", "times", "clock", "bursts", "settled"
        kept = {name: getattr(like, name) for name in names}
        return data.changed(values=np.where(gaps, np.nan, data.values), **kept)

    def check_estimable(self, response: Response) -> None:
        """Raise if no fit to this response could be valid."""
        return

    def doubts(self, response: Response) -> list[str]:
        """Signs that the family itself is written wrongly."""
        return []

    def max_components(self, response: Response) -> float:
        """The most components that the mixture of single steps can tell apart."""
        return np.inf

    # Distribution

    @abstractmethod
    def log_density(self, response: Response, params: Params) -> Array:
        """Shape (T, K), and 0 where nothing is observed."""

    @abstractmethod
    def marginals(self, response: Response, params: Params) -> list[Marginal]:
        """Each cell's distribution, broadcasting to (T, K); a gap's given the cells beside it."""

    @abstractmethod
    def complete(
        self, response: Response, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        """The response's values with every gap drawn, given the states."""

    @abstractmethod
    def pymc_emission(self, p: dict[str, Tensor], response: Response, n_axes: int = 1) -> Tensor:
        """The emission for `pmhmm.HMM`. The parameters have `n_axes` of states and components."""

    def pymc_logp(self, y: Tensor, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        """The log density in PyTensor, with the cells of `y` that are NaN marginalised."""
        import pymc as pm
        import pytensor.tensor as pt
        from pymc.distributions.shape_utils import change_dist_size

        gaps = pt.isnan(y)
        usual = response.values[response.seen.argmax()]
        emission = self.pymc_emission(p, response, n_axes)
        # PyMC derives some densities only for a value of their whole shape.
        firsts = (p[name][..., *[0] * len(item.shape)] for name, item in self.layout().items())
        y = pt.broadcast_arrays(pt.switch(gaps, usual, y), *firsts)[0]
        return pt.switch(gaps, 0.0, pm.logp(change_dist_size(emission, y.shape), y))

    def custom_emission(self, p: dict[str, Tensor], response: Response, n_axes: int) -> Tensor:
        """A `pymc_emission` from `pymc_logp` and `complete`, where PyMC has none."""
        import pymc as pm

        layout, cell = self.layout(), response.values.shape[1:]

        def logp(y: Tensor, *values: Tensor) -> Tensor:
            return self.pymc_logp(y, dict(zip(layout, values, strict=False)), response, n_axes)

        def random(*values: Array, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
            given = list(zip(layout.items(), values, strict=False))
            batches = (v.shape[: v.ndim - len(item.shape)] for (_, item), v in given)
            size = np.broadcast_shapes(*batches) if size is None else tuple(size)
            drawn = []
            params = {
                name: np.broadcast_to(value, size + item.shape).reshape(-1, *item.shape)
                for (name, item), value in given
            }
            # Each draw is a state of its own, at a blank step with the exposure of its place.
            steps = np.indices(size)[0].ravel() % len(response.values)
            for batch in np.array_split(np.arange(len(steps)), len(steps) // 100 + 1):
                blank = response.take(steps[batch]).with_values(
                    np.full((len(batch), *cell), np.nan)
                )
                of_batch = {name: value[batch] for name, value in params.items()}
                drawn.append(self.complete(blank, of_batch, np.arange(len(batch)), rng))
            return np.concatenate(drawn).reshape(size + cell)

        # A last input tells PyMC the width of a vector, and that an exposure varies over time.
        inputs = [",".join(f"n{size}" for size in item.shape) for item in layout.values()]
        output = "d" if cell else ""
        signature = ",".join(f"({core_dims})" for core_dims in [*inputs, output]) + f"->({output})"
        # A tied parameter lacks the axes of a mixture's components.
        values = [p[name] * np.ones(item.shape) for name, item in layout.items()]
        exposed = any(part.exposed for part in (response, *response.parts))
        steps = (len(response.values), *[1] * n_axes) if exposed else ()
        values.append(np.zeros(steps + cell))
        emission = pm.CustomDist.dist(
            *values, logp=logp, random=random, signature=signature, class_name=type(self).__name__
        )
        type(emission.owner.op).takes_gaps = True
        return emission

    # States

    @abstractmethod
    def guess(self, response: Response, weights: Array) -> Params:
        """Rough parameters for each column of weights on its own, inside their ranges."""

    @abstractmethod
    def sort_key(self, params: Params) -> Array:
        """What orders the states."""

    def spreads(self, response: Response, params: Params) -> Array:
        """Widths of each state, (K, n), as multiples of the least that the data can show."""
        return np.empty((len(next(iter(params.values()))), 0))

    def degenerate_states(
        self, response: Response, params: Params, weights: Callable[[], Array]
    ) -> Array:
        """Which states have shrunk onto a few or tied values. The weights cost a recursion."""
        return find_degenerate(response, self.spreads(response, params), weights)

    # Prior

    @abstractmethod
    def default_prior(self, response: Response) -> Hyper:
        """Proper hyperparameters that follow the scale of the data."""

    @abstractmethod
    def priors(self, hyper: Hyper, p: Params) -> dict[str, Law]:
        """A prior for each parameter. One may depend on those after it, through `p`."""

    @abstractmethod
    def traits(self, p: Params, response: Response) -> list[Trait]:
        """What tells one state from others. `p` has no axis of states, and is traced."""

    def hyperparameters(self, response: Response, given: Mapping[Any, Any]) -> Hyper:
        """The defaults, overridden by those that the user gave."""
        hyper = self.default_prior(response)
        for key, value in given.items():
            if key not in hyper:
                raise InputError(f"The {self.name} prior has no {key!r}. It takes {list(hyper)}.")
            value = np.asarray(value, dtype=float)
            shape = np.shape(hyper[key])
            if value.shape not in ((), shape):
                raise InputError(
                    f"The prior's {key!r} has shape {value.shape}. Give one value for all states."
                )
            if not np.isfinite(value).all() or (key not in self.signed and np.any(value <= 0)):
                raise InputError(f"The prior's {key!r} is {value}. Make it finite and positive.")
            hyper[key] = np.broadcast_to(value, shape)
        return {key: np.asarray(value, dtype=float).tolist() for key, value in hyper.items()}

    def suited(self, hyper: Hyper, params: Params) -> Hyper:
        """The default prior, changed if states like these would be far outside it."""
        return hyper

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        """A prior about `factor` times as wide, around the same place.

        Hyperparameters other than locations count prior observations, so all shrink alike.
        """
        return {
            key: value if key in self.signed else (np.asarray(value) / factor**2).tolist()
            for key, value in hyper.items()
        }


def blank_data(
    family: Family,
    n_steps: int,
    exposure: ArrayLike | None = None,
    covariates: Covariates | None = None,
) -> Observations:
    """Steps with nothing observed yet."""
    names = family.column_names()
    if exposure is not None:
        if np.shape(exposure) not in ((), (n_steps,)) or not np.all(np.asarray(exposure) > 0):
            raise InputError(f"exposure must be one positive number, or {n_steps} of them.")
        exposure = np.broadcast_to(exposure, n_steps)
    if covariates is not None:  # by position, for the blanks have no index of the user's
        covariates = as_covariates(covariates, n_steps)
    blank = np.full(n_steps, np.nan)
    values = blank if names is None else dict.fromkeys(names, blank)
    return Observations(values, exposure=exposure, covariates=covariates).as_steps()
