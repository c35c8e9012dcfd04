"""What reports, pictures and predictions ask of a model, whether built in or written in PyMC.

Parameters come as `values`: a dict of arrays whose first axis runs over one or more sets of them.
A fit has one set, and a posterior has one for each draw.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.data.observations import Observations
from pmhmm.inference.prediction import Prediction
from pmhmm.inference.unobserved import ForecastInputs
from pmhmm.parameters.layout import Quantity
from pmhmm.support.types import Array, Params

# What every chain has, beside the parameters that a model names itself.
OF_ANY_CHAIN = ("transition", "stationary", "sojourn_times")
MOST_COUNTS = 60  # that get a bar each in a histogram


def count_of(values: Params) -> int:
    return len(next(iter(values.values())))


def subset(values: Params, rows: Array | list[int] | slice) -> Params:
    return {name: value[rows] for name, value in values.items()}


def each_set(values: Params) -> Iterator[Params]:
    """Without the first axis."""
    for i in range(count_of(values)):
        yield {name: value[i] for name, value in values.items()}


class Column(NamedTuple):
    """One column's scored values, with NaN at the gaps. Categories are positions in `labels`.

    At its `atoms`, a continuous distribution has a probability of its own. The user's values are
    these times `unit`, as for angles in degrees.
    """

    name: Hashable
    values: Array
    discrete: bool = False
    circular: bool = False
    labels: Array | None = None
    atoms: tuple[float, ...] = ()
    unit: float = 1.0

    @property
    def seen(self) -> Array:
        return np.asarray(~np.isnan(self.values))

    @property
    def is_text(self) -> bool:
        return self.labels is not None and self.labels.dtype.kind not in "biuf"

    @property
    def numbers(self) -> Array:
        """The values as the user wrote them, or the positions of text labels."""
        if self.labels is None or self.is_text:
            return self.values
        return np.where(self.seen, self.labels[np.nan_to_num(self.values).astype(int)], np.nan)

    def edges(self, bins: int) -> Array:
        """Those of its histogram."""
        values = self.values[self.seen]
        if self.discrete and np.ptp(values) <= MOST_COUNTS:
            return np.arange(values.min() - 0.5, values.max() + 1)
        edges = np.histogram_bin_edges(values, bins)
        if not self.discrete:
            return edges
        edges[0] -= 1e-9
        return np.unique(np.floor(edges)) + 0.5


class Curves(NamedTuple):
    """Each state's density on a grid, weighted by its share of the steps."""

    grid: Array
    heights: Array
    discrete: bool


class ForecastDraws(NamedTuple):
    """`states` and `values` have the axes draw, sequence and step. `steps` are how far ahead.

    `times` are those of all the sequences' steps end to end, if the data have any.
    """

    sequences: list[Hashable]
    steps: Array
    states: Array
    values: Array
    times: pd.Index | None = None


class Model(ABC):
    """One number of states on one data set."""

    @property
    @abstractmethod
    def data(self) -> Observations: ...

    @property
    @abstractmethod
    def n_states(self) -> int: ...

    @property
    @abstractmethod
    def columns(self) -> list[Column]: ...

    @property
    def is_vector(self) -> bool:
        """Whether results have an axis of columns."""
        return self.data.is_vector

    @property
    @abstractmethod
    def has_lags(self) -> bool:
        """Whether a step's density depends on earlier values."""

    @property
    def has_known_state(self) -> Array:
        """Whether some state is ruled out at each step."""
        return self.data.has_known_state

    def places_of(self, column: Hashable) -> list[int]:
        """That of the column with this name, or with None all."""
        names = [each.name for each in self.columns]
        if column is not None and column not in names:
            raise ValueError(f"column must be one of {names}, not {column!r}.")
        return list(range(len(names))) if column is None else [names.index(column)]

    def cures(self, values: Params) -> tuple[str, str]:
        """What to try if the residuals are not normal, and if they are autocorrelated."""
        return "another emission", "more states, or a trend, a season or lags in the emission"

    # The states and the values, given the data

    @abstractmethod
    def trellises(self, values: Params) -> Iterator[Trellis]: ...

    def smoothed(self, values: Params) -> Iterator[Array]:
        """The state probabilities given all steps."""
        return (trellis.smoothed() for trellis in self.trellises(values))

    def filtered(self, values: Params) -> Iterator[Array]:
        """The state probabilities given the steps so far."""
        return (each.by_state(np.exp(each.log_filtered())) for each in self.trellises(values))

    def inlier_weights(self, values: Params, column: int) -> Array:
        """At the first set of values: the probability of each state and of no outlier."""
        return next(self.smoothed(values))

    @abstractmethod
    def residuals(self, values: Params, given_all: bool, rng: np.random.Generator) -> Array:
        """Pseudo-residuals, with the axes set, step and column."""

    @abstractmethod
    def curves(self, values: Params, column: int, bins: int) -> Curves:
        """The `heights` have the axes set, grid and state."""

    @abstractmethod
    def parts(self) -> dict[Hashable, list[int]]:
        """The columns that can be left out on their own, by name. All together are named None."""

    @abstractmethod
    def log_densities(self, values: Params, columns: list[int]) -> Iterator[Array]:
        """The trellis's log emissions, as if only these columns had been observed."""

    # New values

    @abstractmethod
    def replicas(self, values: Params, states: Array, rng: np.random.Generator) -> Array:
        """A new series for each set of values and its path of states."""

    @abstractmethod
    def completed(
        self, values: Params, states: Array, rng: np.random.Generator, hidden: Sequence[int] = ()
    ) -> Array:
        """The same, but only the gaps and the `hidden` columns are new."""

    @abstractmethod
    def ahead(
        self, values: Params, given: ForecastInputs, rng: np.random.Generator
    ) -> ForecastDraws:
        """For each set of values, states and values that go on after each sequence ends."""

    def prediction(self, drawn: ForecastDraws) -> Prediction:
        """A forecast whose every summary comes from these draws."""
        names, steps, states, values, times = drawn
        states = states.reshape(len(states), -1)
        sequences = pd.Index(names, tupleize_cols=False)
        return Prediction(
            steps=np.tile(steps, len(names)),
            sequences=sequences.to_numpy().repeat(len(steps)) if len(names) > 1 else None,
            times=times,
            state_probabilities=(states[..., None] == np.arange(self.n_states)).mean(axis=0),
            draws=values.reshape(*states.shape, *values.shape[3:]),
            _names=[column.name for column in self.columns] if self.is_vector else None,
            _circular=np.array([column.circular for column in self.columns]),
        )

    # Parameters at chosen covariates

    @property
    @abstractmethod
    def quantity_names(self) -> list[str]:
        """Those `OF_ANY_CHAIN`, "rates" in continuous time, and the model's parameters."""

    @abstractmethod
    def covariates(self, name: str) -> pd.DataFrame:
        """Those that a quantity depends on, at the steps that use them. Categories are marked."""

    @abstractmethod
    def quantity(self, name: str, values: Params, at: pd.DataFrame) -> Quantity:
        """With first axes for the sets of values and for the rows of covariates."""

    @property
    @abstractmethod
    def is_markov(self) -> bool:
        """Whether the moves over several steps follow from those over one."""

    @property
    @abstractmethod
    def intervals(self) -> Array | None:
        """In continuous time, the time that leads into each step. Otherwise None."""

    @property
    def moves(self) -> str:
        """The quantity that says how the states follow one another."""
        return "transition" if self.intervals is None else "rates"


class NormalApproximation(NamedTuple):
    """The uncertainty of a maximum, in coordinates that `values_at` turns into parameters.

    `covariance` is None if the information is singular. It holds the `flat` directions fixed.
    `elsewhere` are two sets of values between which every free parameter differs.
    """

    values_at: Callable[[Array], Params]
    centre: Array
    covariance: Array | None
    flat: Array
    elsewhere: Params

    def draws(self, count: int, rng: np.random.Generator) -> Params:
        x = np.tile(self.centre, (count, 1))
        if self.covariance is not None and x.size:
            x = rng.multivariate_normal(
                self.centre, self.covariance, count, check_valid="ignore", method="eigh"
            )
        return self.values_at(x)
