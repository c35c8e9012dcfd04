"""A chain that can move at any moment, and is seen at uneven times."""

import numbers
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pmhmm.chains.base import Calls, Cells, Chain, Course
from pmhmm.data.observations import Observations
from pmhmm.data.times import intervals_of, typical_interval
from pmhmm.kernels import checked, rates
from pmhmm.kernels.calls import bind
from pmhmm.kernels.inference import Trellis, plain
from pmhmm.parameters import laws
from pmhmm.parameters.kinds import RATES
from pmhmm.parameters.prior import Prior
from pmhmm.support.types import Array, Params


def _exponentials(matrices: Array, intervals: Array) -> Array:
    return checked.exponentials(plain(matrices), plain(intervals), np.zeros((0, 0, 0)))


@dataclass(frozen=True)
class ContinuousTime(Chain):
    """State i turns into state j at `rates`[i, j] for each unit of time: K (K - 1) parameters.

    The data need `times`. With dates the unit is a day. The diagonal of `rates` is 0.

    `interval` is a typical time between steps, by default the median in the fitted data. A
    result's `transition` is the matrix over that time, and a forecast's steps are that far apart
    unless it is given times.

    Prior: each rate times `interval` is Gamma(`move`, rate `stay`), whatever the unit of time.
    """

    name = "continuous"
    parameters: ClassVar = {"rates": RATES}
    moves = "rates"
    is_matrix = has_m_step = in_steps = False
    interval: float | None = None

    def __post_init__(self) -> None:
        if (given := self.interval) is None:
            return
        if not (isinstance(given, numbers.Real) and 0 < given < np.inf):
            raise ValueError(f"interval must be a positive number (for dates, of days): {given!r}.")
        object.__setattr__(self, "interval", float(given))

    @property
    def unit(self) -> float:
        return self.interval or 1.0

    def intervals(self, data: Observations) -> Array:
        """The time since the step before, in multiples of `interval`."""
        if data.times is None:
            raise ValueError(
                "The continuous chain needs the time of each step. Pass Observations(y, times=...)."
            )
        return intervals_of(data.times, data.lengths) / self.unit

    def bound(self, data: Observations) -> "ContinuousTime":
        typical = typical_interval(self.intervals(data))
        return self if self.interval else replace(self, interval=typical)

    def doubts(self, data: Observations) -> list[str]:
        return []

    def held(self, fixed: Params, n_states: int) -> Params:
        return {"rates": np.where(np.eye(n_states, dtype=bool), 0.0, np.nan)}

    def cells(self, p: Params, n_states: int) -> Cells:
        return Cells((p["rates"] * (self.unit * (1 - np.eye(n_states))))[None])

    def transition(self, p: Params, n_states: int) -> Array:
        return _exponentials(self.cells(p, n_states).matrices, np.ones(1))[0]

    def sojourn_times(self, p: Params, transition: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.unit / self.cells(p, len(transition)).matrices[0].sum(axis=1)

    def priors(self, prior: Prior, n_states: int) -> dict[str, laws.Law]:
        return {"rates": laws.Gamma(prior.move, prior.stay * self.unit)}

    def guess(self, transition: Array) -> Params:
        """The rates that give these jumps, and these chances of none within an interval."""
        moves = transition * (1 - np.eye(len(transition)))
        leaving = moves.sum(axis=1, keepdims=True).clip(1e-300, 0.9)
        return {"rates": moves * -np.log1p(-leaving) / leaving / self.unit}

    def recursion(self, wires: dict[str, Any], data: Observations, memory: int) -> Calls:
        given, slopes = wires["transition"], wires["d_transition"]
        steps, d_steps = np.zeros((2, len(data), *given.shape[1:]))
        wires = wires | {"transition": steps, "d_transition": d_steps}
        own = wires | {"rates": given, "d_rates": slopes, "intervals": self.intervals(data)}
        forward = super().recursion(wires, data, memory).forward
        return Calls([bind(rates.elapse, **own), *forward], [bind(rates.elapse_back, **own)])

    def trellis(self, table: Array, course: Course, data: Observations, memory: int) -> Trellis:
        steps = _exponentials(course.matrices, self.intervals(data))
        return Trellis(table, steps, course.starts, data.lengths, memory)
