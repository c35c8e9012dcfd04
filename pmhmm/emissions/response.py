"""The data as one family sees it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pmhmm._compiled.kernels.calls import COLLAPSED_BELOW, EMPTY_BELOW
from pmhmm.support.types import Array, Params


class Levels(NamedTuple):
    """The distinct observed pairs of value and exposure. Densities are computed once for each."""

    y: Array
    exposure: Array
    of_step: Array  # a gap points one past the last level
    pooling: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Response:
    """Values with NaN at gaps, their exposure, and for streams a response for each.

    `working` maps values to the scale on which the family's locations and spreads live.
    `with_given` also has the values that are only conditioned on. `shifts` are added to some
    parameters on their links' scale, (T, K, ...), by `n_slopes` coefficients of each state.
    """

    values: Array
    exposure: Array
    working: Callable[[Array], Array] = np.asarray
    parts: tuple["Response", ...] = ()
    with_given: Array | None = None
    shifts: Params = field(default_factory=dict)
    n_slopes: int = 0

    @property
    def whole(self) -> Array:
        return self.values if self.with_given is None else self.with_given

    def take(self, steps: Array) -> "Response":
        return replace(
            self,
            values=self.values[steps],
            exposure=self.exposure[steps],
            parts=tuple(part.take(steps) for part in self.parts),
            with_given=None if self.with_given is None else self.with_given[steps],
            shifts={name: shift[steps] for name, shift in self.shifts.items()},
        )

    def with_values(self, values: Array) -> "Response":
        parts = tuple(part.with_values(values[:, i].copy()) for i, part in enumerate(self.parts))
        return replace(self, values=values, parts=parts, with_given=None)

    def blank(self) -> "Response":
        """With no values, so that no cell's distribution depends on those beside it."""
        return self.with_values(np.full(self.values.shape, np.nan))

    def moved(self, shifts: Params, n_slopes: int = 0) -> "Response":
        """With these shifts, and all that has been computed from the values."""
        if not (shifts or self.shifts or n_slopes):
            return self
        _ = self.derived, self._summary
        moved = replace(self, shifts=shifts, n_slopes=n_slopes)
        vars(moved).update(vars(self) | vars(moved))
        return moved

    @cached_property
    def cells(self) -> Array:
        """Whether each cell is observed, (T, D)."""
        return ~np.isnan(self.values.reshape(len(self.values), -1))

    @cached_property
    def seen(self) -> Array:
        return np.asarray(self.cells.any(axis=1))

    @cached_property
    def has_gaps(self) -> bool:
        return not self.seen.all()

    @cached_property
    def exposed(self) -> bool:
        return bool(np.any(self.exposure != 1))

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """What traced formulas have computed from these data."""
        return {}

    @cached_property
    def distinct(self) -> "Response":
        """A step for each level, and a last one that is a gap."""
        y, exposure = self.levels.y, self.levels.exposure
        return Response(np.append(y, np.nan), np.append(exposure, 1.0), self.working)

    @cached_property
    def levels(self) -> Levels:
        steps = np.flatnonzero(self.seen)
        pairs = self.values[steps]
        if self.exposed:
            pairs = pairs + 1j * self.exposure[steps]
        _, first, level = np.unique(pairs, return_index=True, return_inverse=True)
        of_step = np.full(len(self.values), len(first))
        of_step[steps] = level
        shape = (len(first), len(self.values))
        pooling = sparse.csr_array((np.ones(len(steps)), (level, steps)), shape=shape)
        return Levels(self.values[steps[first]], self.exposure[steps[first]], of_step, pooling)

    def pool(self, weights: Array) -> Array:
        """Weights of steps, (T, K), summed for each level."""
        return self.levels.pooling @ weights

    @cached_property
    def patterns(self) -> list[tuple[Array, Array]]:
        """For vectors: each set of observed cells that occurs, and the steps where it does."""
        if self.cells.all():
            return [(self.cells[0], np.arange(len(self.cells)))]
        kinds, kind = np.unique(self.cells, axis=0, return_inverse=True)
        return [(cells, np.flatnonzero(kind == i)) for i, cells in enumerate(kinds) if cells.any()]

    @cached_property
    def _summary(self) -> Array:
        with np.errstate(divide="ignore"):
            columns = self.working(self.values).reshape(len(self.values), -1).T
        rows = []
        for column in columns:
            column = np.sort(column[np.isfinite(column)])
            centre = column.mean() if column.size else 0.0
            gaps = np.diff(column)
            gaps = gaps[gaps > 0]
            scale = column.std() if gaps.size else abs(centre) or 1.0
            rows.append((centre, scale, max(1e-3 * gaps.min(initial=scale), 1e-12 * scale)))
        return np.array(rows).T.reshape(3, *self.values.shape[1:])

    @property
    def centre(self) -> Array:
        return self._summary[0]

    @property
    def scale(self) -> Array:
        return self._summary[1]

    @property
    def floor(self) -> Array:
        """A spread so far below the closest two values that a state with it covers only one."""
        return self._summary[2]


# Recognising a degenerate state: one that has shrunk onto a few values, or onto tied ones.

# A state that is this much narrower than the others is degenerate if it has this few steps (and one
# more for each further coordinate) beside its ties, or nearly all its weight on one value.
NARROW = 0.1
FEW_STEPS = 6
ON_ONE_VALUE = 0.95
# It is one too if it gains less than BIC charges for a third state, which has six parameters.
_LEAST_GAIN = 3.0  # times log(n)
_COPY_RHO, _COPY_WIDTH = 0.9, 1 / 3


def few_steps(n_slopes: int) -> int:
    """A line or a plane can pass close to far more points by chance than a level can."""
    return FEW_STEPS * (1 + min(n_slopes, 2)) + 2 * max(n_slopes - 2, 0)


def _on_one_value(response: Response, weights: Array) -> tuple[Array, Array]:
    """The most weight that each state has on one single value, and its share of the whole."""
    if response.values.ndim > 1:
        return np.zeros(weights.shape[1]), np.zeros(weights.shape[1])
    with np.errstate(divide="ignore"):  # a mass at zero is not part of the density
        pooled = response.pool(weights)[np.isfinite(response.working(response.levels.y))]
    most = pooled.max(axis=0, initial=0)
    return most, most / (pooled.sum(axis=0) + 1e-6)


def _by_chance(weights: Array) -> Array:
    """Whether each state holds no more than a cluster that the others could have drawn.

    Without a state, a step loses the share w of its density and every step gains its rate.
    """
    gain = (-np.log1p(-np.minimum(weights, 1 - 1e-12)) - weights).sum(axis=0)
    return gain < _LEAST_GAIN * np.log(len(weights))


def find_degenerate(response: Response, spreads: Array, get_weights: Callable[[], Array]) -> Array:
    collapsed = np.asarray((spreads < COLLAPSED_BELOW).any(axis=1))
    return collapsed if collapsed.any() else too_narrow(response, spreads, get_weights)


def too_narrow(response: Response, spreads: Array, get_weights: Callable[[], Array]) -> Array:
    """Those that are far narrower than the other states. The spreads may have any unit."""
    if not np.any(spreads < NARROW * spreads.max(axis=0)):
        return np.zeros(len(spreads), dtype=bool)
    weights = get_weights()
    mass = weights[response.seen].sum(axis=0)
    others = (mass @ spreads - mass[:, None] * spreads) / (mass.sum() - mass + 1e-300)[:, None]
    most, share = _on_one_value(response, weights)
    few = mass - np.maximum(most - 1, 0) < few_steps(response.n_slopes) + spreads.shape[1] - 0.5
    tied = share > ON_ONE_VALUE
    narrow = (mass >= EMPTY_BELOW) & (spreads < NARROW * others).any(axis=1)
    return narrow & (few | tied | _by_chance(weights[response.seen]))


def copies(rho: Array, spreads: Array, get_weights: Callable[[], Array]) -> Array:
    """The states that only repeat the last value: they keep all of it, are narrow, and do not last.

    One bad fix of an animal's position makes such a pair of steps, out and back.
    """
    kept = rho.sum(axis=-1).reshape(len(rho), -1).min(axis=1)
    narrow = (spreads < _COPY_WIDTH * spreads.max(axis=0)).any(axis=1)
    if not (suspect := narrow & (kept > _COPY_RHO)).any():
        return suspect
    weights = get_weights()
    stays = (weights[1:] * weights[:-1]).sum(axis=0)
    return suspect & (2 * stays < weights.sum(axis=0)) & (kept.min() < _COPY_RHO)
