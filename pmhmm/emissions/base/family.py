"""What the rest of pmhmm asks of an emission family.

Parameters are a dict of arrays with the state as first axis. `weights` are state probabilities,
(T, K). `hyper` holds a prior's hyperparameters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit

from pmhmm.data.covariates import as_covariates
from pmhmm.data.observations import Observations
from pmhmm.emissions.base.marginals import Marginal
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Part, Site
from pmhmm.emissions.base.spikes import find_spikes
from pmhmm.emissions.base.traits import Trait
from pmhmm.kernels.calls import Plan
from pmhmm.kernels.recursion import blank_table
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import Layout, flattened
from pmhmm.support.errors import InputError
from pmhmm.support.options import register
from pmhmm.support.types import Array, Hyper, Params, Tensor

FAMILIES: dict[str, type["Family"]] = {}


class Location(NamedTuple):
    """A parameter that moves the values, or their logarithms, without changing their shape.

    Counts get a `lift` before their logarithms are taken. With `in_odds`, those are of the odds
    against the rest of the exposure. Values at the `atoms` do not move.
    `stream` numbers its column, among streams. `weights` names those of a mixture's components.
    To widen a state by some factor, multiply the parameter `scale` by that factor to the `power`.
    The rest are the settings of `Autoregressive`.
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

    @property
    def additive(self) -> bool:
        """Whether lags can be added to values after they are drawn."""
        return not (self.lift or self.in_odds or self.atoms or self.ignore)

    def own(self, sample: Sample) -> Sample:
        return sample if self.stream is None else sample.parts[self.stream]

    def of(self, values: Array, exposure: Any = 1.0) -> Array:
        """Its columns of a family's values, on its scale, and counts for each unit: (T, D)."""
        own = values.reshape(len(values), -1) if self.stream is None else values[:, [self.stream]]
        unit = np.reshape(exposure, (-1, 1)) if self.lift else 1.0
        unit = np.maximum(unit - own, 0) + self.lift if self.in_odds else unit
        with np.errstate(divide="ignore"):
            return np.log((own + self.lift) / unit) if self.in_logs else own

    def heeded(self, values: Array) -> Array:
        """Which steps have a value that can serve as a lag."""
        own = values.reshape(len(values), -1)[:, self.stream or 0]
        return np.isfinite(self.of(values)[:, 0]) & ~np.isin(own, self.ignore)

    def put(
        self, own: Array, values: Array, where: Array | bool = True, exposure: Any = 1.0
    ) -> None:
        """The reverse of `of`."""
        columns = slice(None) if self.stream is None else slice(self.stream, self.stream + 1)
        target = values[:, columns] if values.ndim > 1 else values[:, None]
        unit, new = np.reshape(exposure, (-1, 1)) if self.lift else 1.0, own
        if self.in_odds:
            new = np.clip(expit(own) * (unit + 2 * self.lift) - self.lift, 0, unit)
        elif self.in_logs:
            new = np.maximum(np.exp(own) * unit - self.lift, 0)
        np.copyto(target, new, where=where & ~np.isin(target, self.atoms))


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a step's values given the state."""

    name: ClassVar[str]
    takes_labels: ClassVar[bool] = False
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

    def coords(self) -> dict[str, list[Any]]:
        """The labels of the dims in `layout`."""
        return {}

    def bind(self, data: Observations) -> Self:
        """This family with whatever it learns from data, such as an alphabet, settled."""
        return self

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The same, from given parameters. Also returns those that are estimated."""
        return self, dict(params)

    def units(self, sample: Sample) -> dict[str, tuple[Array, Array]]:
        """The centre and scale of the data that each parameter describes."""
        return dict.fromkeys(self.layout(), (sample.centre, sample.scale))

    def shiftable(self) -> list[str]:
        """The parameters that a formula can move."""
        return list(self.layout())

    def unused(self, params: Params) -> Params:
        """By parameter, the states or components in which others, where not NaN, leave it idle."""
        return {}

    def locations(self) -> list[Location]:
        return []

    def lagged(self) -> list[Location]:
        """Those of the `locations` that are autoregressive."""
        return []

    # Data

    def column_names(self) -> list[Any] | None:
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
    def read(self, data: Observations) -> Sample:
        """Check the data against the family's support."""

    def prepare(self, data: Observations) -> Sample:
        if data.exposure is not None and not self.takes_exposure:
            raise InputError(
                f"The {self.title} family has no use for an exposure. Leave it out"
                + ("." if self.built_in else ", or set takes_exposure = True in its class.")
            )
        return self.read(data)

    def decode(self, values: Array) -> Any:
        """A sample's values as the user would write them."""
        return values

    def encode(self, values: Array, like: Observations) -> Observations:
        """A sample's values as observations with the sequences and gaps of `like`."""
        data = Observations([self.decode(values)])
        gaps = np.isnan(self.read(like).whole).reshape(data.values.shape)
        names = "lengths", "exposure", "covariates", "groups", "times", "clock", "bursts", "settled"
        kept = {name: getattr(like, name) for name in names}
        return data.changed(values=np.where(gaps, np.nan, data.values), **kept)

    def check_estimable(self, sample: Sample) -> None:
        """Raise if no fit to this sample could be sound."""
        return

    def doubts(self, sample: Sample) -> list[str]:
        """Signs that the family itself is written wrongly."""
        return []

    def max_components(self, sample: Sample) -> float:
        """The most components that the mixture of single steps can tell apart."""
        return np.inf

    # Distribution

    @abstractmethod
    def part(self, site: Site) -> Part:
        """The compiled density, its gradient and its M-step."""

    def log_density(self, sample: Sample, params: Params) -> Array:
        """Shape (T, K), and 0 where nothing is observed."""
        layout = self.layout()
        n_states = len(params[next(iter(layout))])
        site = Site.for_table(sample, n_states, flattened(layout, params))
        shifts = {}
        for name, shift in sample.shifts.items():
            cells = layout[name].by_step(shift).reshape(len(shift), -1)
            shifts[name] = blank_table(*cells.shape)
            shifts[name][:, : cells.shape[1]] = cells
        Plan(self.part(replace(site, shifts=shifts)).forward())()
        return np.ascontiguousarray(site.table[:, :n_states])

    @abstractmethod
    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        """Each cell's distribution, broadcasting to (T, K); a gap's given the cells beside it."""

    @abstractmethod
    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        """The sample's values with every gap drawn, given the states."""

    @abstractmethod
    def pymc_emission(self, p: dict[str, Tensor], sample: Sample, n_axes: int = 1) -> Any:
        """The emission for `pmhmm.HMM`. The parameters have `n_axes` of states and components."""

    # States

    @abstractmethod
    def guess(self, sample: Sample, weights: Array) -> Params:
        """Rough parameters for each column of weights on its own, inside their ranges."""

    @abstractmethod
    def sort_key(self, params: Params) -> Array:
        """What orders the states."""

    def spreads(self, sample: Sample, params: Params) -> Array:
        """Widths of each state, (K, n), as multiples of the least that the data can show."""
        return np.empty((len(next(iter(params.values()))), 0))

    def spikes(self, sample: Sample, params: Params, weights: Callable[[], Array]) -> Array:
        """Which states have shrunk onto a few or tied values. The weights cost a recursion."""
        return find_spikes(sample, self.spreads(sample, params), weights)

    # Prior

    @abstractmethod
    def default_prior(self, sample: Sample) -> Hyper:
        """Proper hyperparameters that follow the scale of the data."""

    @abstractmethod
    def priors(self, hyper: Hyper, p: dict[str, Any]) -> dict[str, Law]:
        """A prior for each parameter. One may depend on those after it, through `p`."""

    @abstractmethod
    def traits(self, p: dict[str, Any], sample: Sample) -> list[Trait]:
        """What tells one state from others. `p` has no axis of states, and is traced."""

    def hyperparameters(self, sample: Sample, given: Mapping[Any, Any]) -> Hyper:
        """The defaults, overridden by those that the user gave."""
        hyper = self.default_prior(sample)
        for key, value in given.items():
            if key not in hyper:
                raise InputError(f"The {self.name} prior has no {key!r}. It takes {list(hyper)}.")
            value, shape = np.asarray(value, dtype=float), np.shape(hyper[key])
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
    family: Family, n_steps: int, exposure: Any = None, covariates: Any = None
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
