"""What the rest of pmhmm asks of an emission family.

Parameters are a dict of arrays with the state as first axis. `weights` are state probabilities,
(T, K). `hyper` holds a prior's hyperparameters, and is None for maximum likelihood.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pmhmm._types import Array, Hyper, Params, Tensor
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.parameters import Held, Parameter
from pmhmm.emissions.sample import Sample
from pmhmm.observations import Observations

FAMILIES: dict[str, type["Family"]] = {}


class Routines(NamedTuple):
    """A family's compiled fast path: a module of `pmhmm.kernels` and the arrays that it reads."""

    module: ModuleType
    data: Array
    settings: Array
    offset: float = 0.0  # the part of the log-likelihood that the routines leave out


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a step's values given the state."""

    name: ClassVar[str]
    discrete: ClassVar[bool] = False
    takes_labels: ClassVar[bool] = False
    # "normal" or "poisson" if that is a state's shape on the working scale, as MSCAD needs.
    shape: ClassVar[str | None] = None
    # What to try when the residuals show that states have the wrong shape.
    alternative: ClassVar[str] = "another emission family"
    # Hyperparameters that may have any sign. All others must be positive.
    signed: ClassVar[tuple[str, ...]] = ("mean",)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    # Shape

    @abstractmethod
    def layout(self) -> dict[str, Parameter]:
        """The parameters, in a fixed order."""

    def bind(self, data: Observations) -> Self:
        """This family with whatever it learns from data, such as an alphabet, settled."""
        return self

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        """The same, from given parameters. Also returns those that are estimated."""
        return self, dict(params)

    def column_names(self) -> list[Any] | None:
        """The names of a step's cells, or None if a step is a single value."""
        return None

    @property
    def takes_exposure(self) -> bool:
        return False

    # Data

    def narrow(self, data: Observations) -> Observations:
        """The data without the columns that the family ignores."""
        return data

    @abstractmethod
    def read(self, data: Observations) -> Sample:
        """Check the data against the family's support."""

    def prepare(self, data: Observations) -> Sample:
        if data.exposure is not None and not self.takes_exposure:
            raise ValueError(f"The {self.name} family has no use for an exposure. Leave it out.")
        return self.read(data)

    def decode(self, values: Array) -> Any:
        """A sample's values as the user would write them."""
        return values

    def encode(self, values: Array, like: Observations) -> Observations:
        """A sample's values as observations with the sequences and gaps of `like`."""
        data = Observations([self.decode(values)])
        gaps = ~self.read(like).cells
        return data.changed(
            values=np.where(gaps, np.nan, data.values), lengths=like.lengths, exposure=like.exposure
        )

    def check_estimable(self, sample: Sample) -> None:
        """Raise if no fit to this sample could be sound."""
        return

    # Distribution

    @abstractmethod
    def log_density(self, sample: Sample, params: Params) -> Array:
        """Shape (T, K), and 0 where nothing is observed."""

    @abstractmethod
    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        """Each cell's distribution, broadcasting to (T, K); a gap's given the cells beside it."""

    @abstractmethod
    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        """The sample's values with every gap drawn, given the states."""

    @abstractmethod
    def sort_key(self, params: Params) -> Array:
        """What orders the states."""

    def max_components(self, sample: Sample) -> float:
        """The most components that the mixture of single steps can tell apart."""
        return np.inf

    # Estimation

    @abstractmethod
    def guess(self, sample: Sample, weights: Array) -> Params:
        """Rough parameters for each column of weights on its own, inside their ranges."""

    @abstractmethod
    def update(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None, held: Held
    ) -> Params:
        """An M-step: parameters with a weighted log density plus log prior that is no lower."""

    @abstractmethod
    def gradient(
        self, sample: Sample, weights: Array, params: Params, hyper: Hyper | None
    ) -> Params:
        """The gradient of what `update` raises."""

    def spreads(self, sample: Sample, params: Params) -> Array:
        """Widths of each state, (K, n), as multiples of the width at which it has collapsed."""
        return np.empty((len(self.sort_key(params)), 0))

    def top_share(self, sample: Sample, weights: Array) -> Array:
        """How much of each continuous state's weight lies on one value."""
        return np.zeros(weights.shape[1])

    def units(self, sample: Sample) -> dict[str, tuple[Array, Array]]:
        """The centre and scale of the data that each parameter describes."""
        return dict.fromkeys(self.layout(), (sample.centre, sample.scale))

    def routines(self, sample: Sample, hyper: Hyper | None) -> Routines | None:
        return None

    # Prior

    @abstractmethod
    def default_prior(self, sample: Sample) -> Hyper:
        """Proper hyperparameters that follow the scale of the data."""

    def hyperparameters(self, sample: Sample, given: Mapping[Any, Any]) -> Hyper:
        """The defaults, overridden by those that the user gave."""
        hyper = self.default_prior(sample)
        for key, value in given.items():
            if key not in hyper:
                raise ValueError(f"The {self.name} prior has no {key!r}. It takes {list(hyper)}.")
            value, shape = np.asarray(value, dtype=float), np.shape(hyper[key])
            if value.shape not in ((), shape):
                raise ValueError(
                    f"The prior's {key!r} has shape {value.shape}. Give one value for all states."
                )
            if not np.isfinite(value).all() or (key not in self.signed and np.any(value <= 0)):
                raise ValueError(f"The prior's {key!r} is {value}. Make it finite and positive.")
            hyper[key] = np.broadcast_to(value, shape)
        return {key: np.asarray(value, dtype=float).tolist() for key, value in hyper.items()}

    def widen(self, hyper: Hyper, factor: float) -> Hyper:
        """A prior about `factor` times as wide, around the same place.

        Hyperparameters other than locations count prior observations, so all shrink alike.
        """
        return {
            key: value if key in self.signed else (np.asarray(value) / factor**2).tolist()
            for key, value in hyper.items()
        }

    def has_mode(self, hyper: Hyper, params: Params) -> bool:
        """Whether the prior's density is bounded."""
        return True

    @abstractmethod
    def log_prior(self, params: Params, hyper: Hyper) -> float:
        """With every constant, on the scale in which the prior is stated."""

    # PyMC

    def coords(self) -> dict[str, list[Any]]:
        """The labels of the dims in `layout`."""
        return {}

    @abstractmethod
    def pymc_emission(self, sample: Sample, hyper: Hyper, prefix: str = "") -> Tensor:
        """Add the parameters to the current model, and return the emission for `pmhmm.HMM`."""

    def pymc_observed(self, sample: Sample) -> Any:
        return sample.values


def variable_dims(parameter: Parameter, prefix: str = "") -> tuple[str, ...]:
    """The dims of a parameter's variable in a model or a posterior."""
    return ("state",) * (not parameter.tied) + tuple(prefix + dim for dim in parameter.dims)


def blank_sample(family: Family, n_steps: int, exposure: Any = None) -> Sample:
    """Steps with nothing observed yet."""
    names = family.column_names()
    if exposure is not None:
        if np.shape(exposure) not in ((), (n_steps,)) or not np.all(np.asarray(exposure) > 0):
            raise ValueError(f"exposure must be one positive number, or {n_steps} of them.")
        exposure = np.broadcast_to(exposure, n_steps)
    blank = np.full(n_steps, np.nan)
    values = blank if names is None else dict.fromkeys(names, blank)
    return family.prepare(Observations(values, exposure=exposure))
