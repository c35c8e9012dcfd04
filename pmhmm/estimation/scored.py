"""What every fit has, whether its model is built in or written in PyMC."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.kernels.constants import EMPTY_BELOW
from pmhmm.support.display import Block, Result
from pmhmm.support.types import Array, Seed


class Scored(Result):
    """A maximum with its criteria, its decoded states, and what became of the search's starts."""

    loglik: float
    converged: bool
    degenerate: bool
    n_iter: int
    n_starts: int
    n_collapsed: int
    n_failed: int

    # Each kind of fit gives these in its own way, as fields or properties.
    if TYPE_CHECKING:

        @property
        def data(self) -> Observations: ...
        @property
        def n_states(self) -> int: ...
        @property
        def n_params(self) -> int: ...
        @property
        def n_obs(self) -> int: ...
        @property
        def icl(self) -> float: ...
        @property
        def pml(self) -> float: ...
        @property
        def singular(self) -> bool: ...
        @property
        def boundary(self) -> Mapping[str, Array]: ...
        @property
        def sojourn_times(self) -> Array: ...
        @property
        def notes(self) -> tuple[str, ...]: ...

    @abstractmethod
    def viterbi(self) -> Any: ...

    @abstractmethod
    def smooth(self) -> Any: ...

    @abstractmethod
    def residuals(self, kind: str = "ordinary", random_seed: Seed = None) -> Any: ...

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

    def _summed_up(self, by_map: bool, model: str) -> list[Block]:
        kind = "MAP" if by_map else "Maximum-likelihood"
        criteria = {"AIC": self.aic, "BIC": self.bic, "ICL": self.icl, "PML": self.pml}
        scores = ", ".join(f"{k} {v:.2f}" for k, v in criteria.items() if not np.isnan(v))
        return [
            f"{kind} fit to {self.data.describe()}{model}" + "; converged." * self.converged,
            f"Log-likelihood {self.loglik:.3f} with {self.n_params} parameters; {scores}.",
        ]

    def _on_the_maximum(self, collapsed: list[int], visits: Array, cure: str) -> list[str]:
        notes = []
        if self.degenerate:
            notes.append(
                "Degenerate: a state has collapsed onto a few or tied values "
                f"(states {collapsed}), where the likelihood has no bound. Use fewer states, a "
                "tied variance or a prior."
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
