"""A chain that can move at any moment, and is seen at uneven times."""

import numbers
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pmhmm._compiled.kernels import checked, rates
from pmhmm._compiled.kernels.trellis import Trellis, contiguous
from pmhmm.chains.base import Chain, ChainArrays, ChainInputs, Fitted, HiddenChain, TensorOps
from pmhmm.data.observations import Observations
from pmhmm.data.times import intervals_of, typical_interval
from pmhmm.parameters import laws
from pmhmm.parameters.layout import RATES
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError, check_count
from pmhmm.support.types import Array, Params, Tensor

# Intervals that differ by this factor tell of different time scales.
_FAR = 100
_NO_REPLICAS = (
    "With exact entries, the times of the rows are part of the data, so new data on the same rows "
    "would not follow the model. Use Wald intervals, the residuals, and the predicted prevalence."
)


def _times_of(data: Observations) -> Array:
    if data.times is None:
        raise InputError(
            "The continuous chain needs the time of each step. Give them as times= in "
            "Observations (--time)."
        )
    return data.times


def exponentials(matrices: Array, intervals: Array) -> Array:
    return checked.exponentials(contiguous(matrices), contiguous(intervals), np.zeros((0, 0, 0)))


def _kinds_of_steps(data: Observations) -> Array:
    """What each says of an exact entry. A step shows its state by a value, or by naming it."""
    shows, known = data.seen, data.known_states
    if known is not None:
        shows = shows | (known >= 0 if known.ndim == 1 else known.sum(axis=1) == 1)
    last = np.maximum.reduceat(np.where(shows, np.arange(len(data)), -1), data.firsts)
    before_last = np.arange(len(data)) < last[data.sequence]
    return np.select([shows, before_last], [rates.SEEN, rates.NOT_YET], rates.UNSEEN)


class _WithExactEntries(Trellis):
    """Its `transition` holds densities, and `plain` the probabilities that say what to expect."""

    plain: Array

    def alone(self) -> Trellis:
        blank = np.zeros(self.log_emission.shape)
        return Trellis(blank, self.plain, self.initial, self.lengths)

    def simulate(self, rng: np.random.Generator) -> Array:
        raise InputError(_NO_REPLICAS)

    def log_predicted(self) -> Array:
        before = np.roll(np.exp(self.log_filtered()), 1, axis=0)
        predicted = np.einsum("ti,tij->tj", before, self.plain)
        predicted[self.lengths.cumsum() - self.lengths] = self.initial
        with np.errstate(divide="ignore"):
            return np.log(predicted)


@dataclass(frozen=True)
class ContinuousTime(Chain):
    """State i turns into state j at `rates`[i, j] for each unit of time: K (K - 1) parameters.

    The data need `times`. With dates the unit is a day. The diagonal of `rates` is 0.

    `interval` is a typical time between steps, by default the median in the fitted data. A
    result's `transition` is the matrix over that time, and a forecast's steps are that far apart
    unless it is given times. `takes_dates` is false in a chain that was fitted to numbers.

    In a formula on the rates, a row's covariates hold over the interval that ends at that row.

    Entry into one of the `exact` states, such as death, is seen at its exact time: the first row
    that shows such a state is when it was entered (Jackson 2011). Those states are never left.

    Prior: each rate times `interval` is Gamma(`move`, rate `stay`), whatever the unit of time.
    """

    name = "continuous"
    parameters: ClassVar = {"rates": RATES}
    moves = "rates"
    is_matrix = has_m_step = in_steps = False
    takes_formula = True
    interval: float | None = None
    takes_dates: bool = True
    exact: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        states = {
            check_count(state, "An exact state", 0) for state in np.ravel(self.exact).tolist()
        }
        object.__setattr__(self, "exact", tuple(sorted(states)))
        if (given := self.interval) is None:
            return
        if not (isinstance(given, numbers.Real) and 0 < given < np.inf):
            raise InputError(f"interval must be a positive number (for dates, of days): {given!r}.")
        object.__setattr__(self, "interval", float(given))

    @property
    def unit(self) -> float:
        return self.interval or 1.0

    def intervals(self, data: Observations) -> Array:
        """The time since the step before, in multiples of `interval`."""
        if _times_of(data).dtype.kind == "M" and not self.takes_dates:
            raise InputError(
                "This model's times were numbers, of a unit that it does not know, and these are "
                "dates. Give them as numbers in the same unit."
            )
        return intervals_of(_times_of(data), data.lengths) / self.unit

    def bound(self, data: Observations) -> "ContinuousTime":
        typical = typical_interval(self.intervals(data))
        return replace(
            self, interval=self.interval or typical, takes_dates=_times_of(data).dtype.kind == "M"
        )

    def doubts(self, data: Observations) -> list[str]:
        intervals = intervals_of(_times_of(data), data.lengths)
        doubts = []
        if not intervals.any():
            return ["No time passes within any sequence, so the data say nothing of the rates."]
        typical = typical_interval(intervals)
        long = np.quantile(intervals[intervals > 0], 0.95)
        if long > _FAR * typical and self.interval in (None, typical):
            doubts.append(
                f"The median interval is {typical:.3g}, but some are over {long:.3g}. "
                "`transition` and any prior are stated for the median. If states last far longer, "
                "set the chain's interval= to about their time."
            )
        return doubts

    def held(self, fixed: Params, n_states: int) -> Params:
        never = np.eye(n_states, dtype=bool) | self._is_exact(n_states)[:, None]
        return {"rates": np.where(never, 0.0, np.nan)}

    def _is_exact(self, n_states: int) -> Array:
        return np.isin(np.arange(n_states), self.exact)

    def check_order(self, n_states: int) -> None:
        if max(self.exact, default=0) >= n_states:
            raise InputError(
                f"exact names state {max(self.exact)}, but with {n_states} states they count from "
                f"0 to {n_states - 1}."
            )

    def check_steps(self, trellis: Trellis, data: Observations) -> None:
        entered = np.exp(trellis.log_filtered()) @ self._is_exact(trellis.n_states) > 1 - 1e-12
        if (late := np.flatnonzero(np.roll(entered, 1) & (data.position > 0) & data.seen)).size:
            raise InputError(
                f"The visit at {data.where(late[0])} comes after death, or another entry into an "
                "exact state. Remove it, or correct the times."
            )

    def entries(self, data: Observations, n_states: int) -> dict[str, Array | float]:
        """The arguments that the kernels of exact entries share."""
        exact, kinds = (
            contiguous(a, np.int64) for a in (self._is_exact(n_states), _kinds_of_steps(data))
        )
        return {"exact": exact, "kinds": kinds, "unit": self.unit}

    def cells(self, p: Params, n_states: int) -> ChainArrays:
        return ChainArrays((p["rates"] * (self.unit * (1 - np.eye(n_states))))[None])

    def transition(self, p: Params, n_states: int) -> Array:
        return exponentials(self.cells(p, n_states).matrices, np.ones(1))[0]

    def check_replicable(self) -> None:
        if self.exact:
            raise InputError(_NO_REPLICAS)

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

    def further_starts(
        self, fitted: Fitted, count: int, rng: np.random.Generator
    ) -> list[tuple[Array | None, Params]]:
        """Rates for each other scale of the intervals. Between two the likelihood is flat."""
        intervals = self.intervals(fitted.data)
        n = len(fitted.transition)
        powers = np.unique(np.log10(intervals[intervals > 0]).round())
        usual = self.guess(0.5 * np.eye(n) + 0.5 / n)["rates"]
        return [(None, {"rates": usual / 10**power}) for power in powers[abs(powers) > 1][-count:]]

    def trellis(
        self, table: Array, chain_inputs: ChainInputs, data: Observations, memory: int
    ) -> Trellis:
        steps = exponentials(chain_inputs.matrices, self.intervals(data))
        if not self.exact:
            return Trellis(table, steps, chain_inputs.starts, data.lengths, memory)
        given = contiguous(chain_inputs.matrices)
        densities = np.zeros(steps.shape)
        if given[:, self._is_exact(steps.shape[1])].any():
            raise InputError("An exact state is never left. Make its rates 0.")
        entries = self.entries(data, steps.shape[1])
        rates.enter_exactly(plain=steps, rates=given, transition=densities, **entries)
        trellis = _WithExactEntries(table, densities, chain_inputs.starts, data.lengths)
        trellis.plain = steps
        return trellis

    def pymc_transition(self, cells: ChainArrays, n_states: int, ops: TensorOps) -> Tensor:
        return ops.exponentials(cells.matrices, np.ones(1))[0]

    def pymc_chain(
        self, cells: ChainArrays, start: Tensor, data: Observations, n_states: int, ops: TensorOps
    ) -> HiddenChain:
        if self.exact:
            raise InputError(
                "pmhmm.HMM has no exact entries. Draw from this model with pmhmm.sample."
            )
        steps = ops.exponentials(cells.matrices, self.intervals(data))
        return HiddenChain(steps, ops.start(start, cells.matrices))
