"""What every fit has, whether its model is built in or written in PyMC."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pmhmm._compiled.kernels.calls import EMPTY_BELOW
from pmhmm.data.observations import Observations
from pmhmm.estimation import predict
from pmhmm.estimation.fitted_model import FittedModel, wald_limits
from pmhmm.estimation.tables import entry_names, summary_table
from pmhmm.inference.base import Model, NormalApproximation
from pmhmm.inference.prediction import Prediction
from pmhmm.inference.residuals import is_given_all
from pmhmm.parameters.layout import Quantity
from pmhmm.support.display import (
    Block,
    FrozenDict,
    Result,
    as_text,
    note_blocks,
    read_only,
)
from pmhmm.support.errors import InputError, check_level
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Params, PerStep, Seed

_SINGULAR = (
    "The information matrix is singular, so standard errors do not exist. The data do not identify "
    "this many states, or all of a state's parameters: try fewer, or a simpler family."
)


class Intervals(FrozenDict[str, tuple[Array, Array]]):
    """Lower and upper limits by name, with `notes` on how far to trust them."""

    def __init__(self, limits: Mapping[str, tuple[Array, Array]], notes: tuple[str, ...]) -> None:
        super().__init__(limits)
        self.notes = notes

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{as_text(note_blocks(self.notes))}".rstrip()


class StandardErrors(NamedTuple):
    """By the name of each quantity."""

    errors: Params
    boundary: Params
    singular: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BaseFit(Result):
    """A maximum with its criteria, its decoded states, and what became of the search's starts."""

    loglik: float
    converged: bool
    degenerate: bool
    n_iter: int
    n_starts: int
    n_collapsed: int
    n_failed: int
    state_names: tuple[str, ...] | None = field(default=None)

    # Each kind of fit gives these in its own way, as fields or properties.
    if TYPE_CHECKING:

        @property
        def estimate(self) -> str: ...
        @property
        def n_params(self) -> int: ...
        @property
        def n_obs(self) -> int: ...
        @property
        def icl(self) -> float: ...
        @property
        def pml(self) -> float: ...
        @property
        def sojourn_times(self) -> Array: ...
        @property
        def notes(self) -> tuple[str, ...]: ...
        @property
        def caveats(self) -> tuple[str, ...]: ...
        @property
        def forecast(self) -> Callable[..., Prediction]: ...
        @property
        def _model(self) -> Model: ...
        @property
        def _values(self) -> Params: ...
        @property
        def _quantities(self) -> dict[str, Quantity]: ...
        @property
        def _errors(self) -> StandardErrors: ...

    @abstractmethod
    def _approximation(self) -> NormalApproximation: ...

    @abstractmethod
    def _headline(self) -> list[Block]: ...

    @abstractmethod
    def one_step(self) -> pd.DataFrame: ...

    @property
    def _estimates(self) -> FittedModel:
        notes = self.data.notes if self.converged else (self.notes[0], *self.data.notes)
        return FittedModel(self._model, self._values, self._approximation, self.state_names, notes)

    @property
    def data(self) -> Observations:
        """The fitted data, with only the covariates that the formulas read."""
        return self._model.data

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self._model.n_states

    def named(self, state_names: Sequence[Hashable]) -> Self:
        """The same fit, whose tables and pictures call the states by these names."""
        names = () if isinstance(state_names, str) else tuple(map(str, state_names))
        if not len(names) == len({*names} - {"all"}) == self.n_states:
            raise InputError(
                f"Give a list of {self.n_states} different names, one for each state and none of "
                f"them 'all'; got {state_names!r}."
            )
        return replace(self, state_names=names)

    # Criteria

    def _penalised(self, loglik: float) -> float:
        return float(-2 * loglik + self.n_params * np.log(self.n_obs))

    @property
    def aic(self) -> float:
        """-2 log L + 2 d, for d free parameters."""
        return -2 * self.loglik + 2 * self.n_params

    @property
    def bic(self) -> float:
        """-2 log L + d log n, for d free parameters and n observed steps."""
        return self._penalised(self.loglik)

    # The states

    def viterbi(self) -> PerStep:
        """The most probable path of states, shape (T,)."""
        return self.data.wrap(next(self._model.trellises(self._values)).viterbi()[0])

    def smooth(self) -> PerStep:
        """The state probabilities given all steps, shape (T, K)."""
        return self.data.wrap(next(self._model.smoothed(self._values)), self.state_names)

    def filter(self) -> PerStep:
        """The state probabilities given the steps so far, shape (T, K)."""
        return self.data.wrap(next(self._model.filtered(self._values)), self.state_names)

    def residuals(self, kind: str = "ordinary", random_seed: Seed = None) -> PerStep:
        """The pseudo-residuals; see `FrozenHMM.residuals`."""
        model = self._model
        rng = np.random.default_rng(random_seed)
        (residuals,) = model.residuals(self._values, is_given_all(kind), rng)
        if model.is_vector:
            return self.data.wrap(residuals, [column.name for column in model.columns])
        return self.data.wrap(residuals[:, 0])

    # The estimates

    @property
    def standard_errors(self) -> Mapping[str, Array]:
        """From the observed information, for each row of the `summary`.

        NaN for an estimate on the boundary, and throughout if the information is singular.
        A fixed value has 0. For a MAP fit, the curvature is that of the log posterior.
        """
        return FrozenDict((name, read_only(se)) for name, se in self._errors.errors.items())

    @property
    def boundary(self) -> Mapping[str, Array]:
        """Which estimates lie on the boundary of their range, as masks."""
        return FrozenDict((n, read_only(m, bool)) for n, m in self._errors.boundary.items())

    @property
    def singular(self) -> bool:
        """Whether the information matrix has no inverse, so that no standard errors exist."""
        return self._errors.singular

    @cached_property
    def _on_errors(self) -> tuple[str, ...]:
        stuck = [
            entry
            for name, mask in self.boundary.items()
            if mask.any()
            for entry in np.array(entry_names(name, self._quantities[name], self.state_names))[
                mask.ravel()
            ]
        ]
        listed = ", ".join(stuck[:8]) + (", ..." if len(stuck) > 8 else "")
        edge = (
            f"On the boundary, with no standard error: {listed}. The other errors hold these fixed."
        )
        notes = [edge] if stuck else []
        return (*notes, _SINGULAR) if self.singular else tuple(notes)

    def intervals(self, level: float = 0.95) -> Intervals:
        """Wald intervals (lower, upper). They are symmetric on the log or logit scale."""
        check_level(level)
        limits = {
            name: wald_limits(value, self._errors.errors[name], kind, level)
            for name, (value, _, kind) in self._quantities.items()
        }
        return Intervals(limits, self.notes + self._on_errors)

    def _columns(self, intervals: Intervals) -> dict[str, Mapping[str, Array]]:
        columns: dict[str, Mapping[str, Array]] = {
            "estimate": {name: quantity.values for name, quantity in self._quantities.items()},
            "se": self.standard_errors,
        }
        for i, end in enumerate(("lower", "upper")):
            columns[end] = {name: limits[i] for name, limits in intervals.items()}
        return columns

    def _summary(self, intervals: Intervals) -> pd.DataFrame:
        columns = self._columns(intervals) | {"boundary": self.boundary}
        return summary_table(self._quantities, columns, self.state_names)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimate with its standard error and Wald interval. What is fixed is left out.

        It prints with the notes, and has `to_latex` and `to_markdown`, as all a fit's tables do.
        """
        intervals = self.intervals(level)
        return noted(self._summary(intervals), self._headline() + note_blocks(intervals.notes))

    def predict(
        self,
        name: str,
        at: predict.At = None,
        level: float = 0.95,
        interval: float | None = None,
        times: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """A quantity at chosen covariates, with its interval; see `pmhmm.predict`."""
        return predict.predict(self._estimates, name, at, level, interval, times)

    # Words

    def _summed_up(self, model: str) -> list[Block]:
        kind = "MAP" if self.estimate == "map" else "Maximum-likelihood"
        criteria = {"AIC": self.aic, "BIC": self.bic, "ICL": self.icl, "PML": self.pml}
        scores = ", ".join(f"{k} {v:.2f}" for k, v in criteria.items() if not np.isnan(v))
        ending = "; converged." if self.converged else ""
        return [
            f"{kind} fit to {self.data.describe()}{model}{ending}",
            f"Log-likelihood {self.loglik:.3f} with {self.n_params} parameters; {scores}.",
        ]

    def _on_the_maximum(self, collapsed: list[int], visits: Array, cure: str) -> list[str]:
        notes = []
        if self.degenerate:
            notes.append(
                "Degenerate: a state has collapsed onto a few or tied values (states "
                f"{collapsed}), where the likelihood has no bound. Use fewer states, a tied "
                "variance (--emission 'normal(tied=True)') or a prior (--estimate map)."
            )
        elif not self.converged:
            notes.append(f"Not converged after {self.n_iter} steps. {cure}")
        if empty := np.flatnonzero(visits < EMPTY_BELOW).tolist():
            notes.append(
                f"Empty: no step belongs to states {empty}, so their parameters mean nothing. "
                "Start them nearer to the data, or use fewer states."
            )
        return notes

    def _on_the_starts(self) -> list[str]:
        notes = []
        if self.n_collapsed and not self.degenerate:
            notes.append(
                f"{self.n_collapsed} of {self.n_starts} starts collapsed onto a few or tied values "
                "and were set aside."
            )
        if self.n_failed:
            notes.append(f"{self.n_failed} of {self.n_starts} starts failed and were skipped.")
        return notes


def fitted_model(fit: BaseFit) -> FittedModel:
    return fit._estimates
