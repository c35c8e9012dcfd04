"""The lagged values of a location, laid out for `kernels.lags`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmhmm._compiled.kernels import lags as kernels
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Family, Location
from pmhmm.emissions.response import Response
from pmhmm.support.types import Array, Numeric, Params, Symbolic

# After a longer gap, the next value is taken as the first of a sequence.
_LONGEST_GAP = 2 * kernels.BURN_IN


def lags_of(family: Family) -> list[Location]:
    return [location for location in family.lagged() if location.lags]


def memory_of(family: Family) -> int:
    """How many earlier states a step's density depends on, where all its lags are observed."""
    return max((location.lags for location in family.lagged() if location.deviations), default=0)


def remembered(n_states: int, memory: int, lag: int = 0) -> Array:
    """For each hidden state, the user's state that many steps ago."""
    return np.arange(n_states ** (memory + 1)) // n_states**lag % n_states


def _as_lags(location: Location, response: Response, data: Observations) -> Array:
    """Each value on the location's scale, (T, D), or the last one that is heeded in its place."""
    values = location.of(response.whole, location.response_of(response).exposure)
    if not (location.ignore or location.atoms):
        return values
    gaps = np.isnan(values[:, 0])
    heeded = location.heeded(response.whole)
    steps = np.arange(len(values))
    if location.given is None:
        last = np.maximum.accumulate(np.where(heeded, steps, -1))
        has_none = gaps | (last < steps - data.position)
        return np.where(has_none[:, None], np.nan, values[last])
    heeded[data.firsts] = True
    last = np.maximum.accumulate(steps * heeded)
    # A sequence may begin at a zero, which has no logarithm.
    return np.nan_to_num(values[np.where(gaps[last], steps, last)], nan=np.nan, neginf=0.0)


class Column(NamedTuple):
    """One column of the values, in the arrays of these names that the kernels take."""

    rows: Array
    series: Array
    form: Array
    uncertain: Array

    @classmethod
    def of(
        cls, location: Location, values: Array, scored: Array, exposure: Array, data: Observations
    ) -> "Column":
        n_lags = location.lags
        present = np.flatnonzero(scored | ~np.isnan(values))
        far = np.diff(present, prepend=0) > _LONGEST_GAP
        begins = far | (np.diff(data.sequence[present], prepend=-1) > 0)
        firsts, lasts = present[begins], present[np.roll(begins, -1)]
        sizes = n_lags + lasts - firsts + 1
        offset = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes + n_lags, sizes)
        step = firsts.repeat(sizes) + np.maximum(offset, 0)
        kind = np.where(np.isnan(values[step]), kernels.MISSING, kernels.OBSERVED)
        kind[offset < 0] = kernels.PRESAMPLE
        burn_in = np.zeros((n_lags + kernels.BURN_IN, 4), np.int64)
        burn_in[n_lags:, kernels.KIND] = kernels.MISSING
        fields = kind, step, data.position[step], scored[step] & (offset >= 0)
        rows = np.vstack([burn_in, np.column_stack(fields)])
        series = np.column_stack([np.nan_to_num(values[step]), location.lift / exposure[step]])
        unseen = np.cumsum(np.append(0, rows[:, kernels.KIND] != kernels.OBSERVED))
        uncertain = n_lags + np.flatnonzero(unseen[n_lags + 1 :] > unseen[: -n_lags - 1])
        return cls(
            rows,
            np.vstack([np.zeros((len(burn_in), 2)), series]),
            np.array([location.deviations, location.in_odds, location.circular], np.int64),
            uncertain if location.scale and location.given is None else uncertain[:0],
        )

    def remembering(self, memory: int) -> "Column":
        rows = self.rows.copy()
        if self.form[kernels.CIRCULAR] and not self.form[kernels.DEVIATIONS]:
            memory = 0  # the present state's direction serves for all the lags
        rows[:, kernels.DEPTH] = np.minimum(rows[:, kernels.DEPTH], memory)
        return self._replace(rows=rows)


class Past(NamedTuple):
    """The `columns` of a lagged location, and the `steps` at which it is scored.

    Starts, priors and the lags of other columns use the last observed `values` before each step,
    (T, lags, D). Where there is none they have their mean, the `centre`.
    """

    location: Location
    columns: list[Column]
    steps: Array
    values: Array
    centre: Array

    @classmethod
    def of(cls, location: Location, response: Response, data: Observations) -> "Past":
        stream = location.response_of(response)
        lags = _as_lags(location, response, data)
        columns = [
            Column.of(location, column, scored, stream.exposure, data)
            for column, scored in zip(lags.T, stream.cells.T, strict=True)
        ]
        steps, seen = np.flatnonzero(stream.seen), ~np.isnan(lags)
        latest = np.maximum.accumulate(np.where(seen, np.arange(len(lags))[:, None], -1))
        earlier = np.arange(len(lags))[:, None] - np.arange(1, location.lags + 1)
        latest = np.where(earlier[..., None] < 0, -1, latest[np.maximum(earlier, 0)])
        known = latest >= data.firsts[data.sequence, None, None]
        found = np.where(known, lags[latest, np.arange(lags.shape[1])], 0.0)
        centre = found[steps].sum(axis=(0, 1)) / np.maximum(known[steps].sum(axis=(0, 1)), 1)
        return cls(location, columns, steps, np.where(known, found, centre), centre)

    @property
    def design(self) -> Array:
        """The `values` with a column for each of the data's and each lag, in the order of `rho`."""
        return self.values.mT.reshape(len(self.values), -1)

    @property
    def n_terms(self) -> int:
        """The coefficients of one column."""
        return self.location.lags * (len(self.columns) if self.location.full else 1)

    @property
    def scale(self) -> str | None:
        """The parameter that widens where a lag is predicted, if any does."""
        return self.location.scale if self.location.given is None else None

    @property
    def has_inner_gaps(self) -> bool:
        """Whether a scored value follows a step of its sequence that gives no lag."""
        for column in self.columns:
            rows = column.rows[self.location.lags + kernels.BURN_IN :]
            if np.any((rows[:-1, kernels.KIND] == kernels.MISSING) & rows[1:, kernels.SCORED]):
                return True
        return False

    def earlier(self, n_states: int, memory: int) -> Array:
        """The state at each lag of each hidden state, for each number of steps that it recalls."""
        lags = range(1, self.location.lags + 1)
        each = [[remembered(n_states, memory, min(j, n)) for j in lags] for n in range(memory + 1)]
        return contiguous(each, np.int64)

    def shifts(
        self, p: Symbolic, before: Numeric, n_states: int, memory: int, ops: "LagOps"
    ) -> tuple[Numeric, Numeric]:
        """Those of the location and of the scale, (T, H, ...), for arrays or for tensors.

        `before` is the shift that covariates give the location, or 0.
        """
        location = self.location
        n_steps, n_lags, size = self.values.shape
        rho = p[str(location.rho)]
        mean = p[location.name].reshape((n_states, -1, size))
        weights = np.ones((n_states, 1)) if location.weights is None else p[location.weights]
        mean = (weights[..., None] * mean).sum(axis=1)
        shape = n_steps, n_states ** (memory + 1), size
        before = np.zeros(shape if rho.ndim >= 3 else shape[:2]) + before
        if location.full:  # the other columns act as covariates do
            others = (rho * (1 - np.eye(size))[..., None]).reshape((n_states, size, -1))
            shifts = (others @ self.design.T).transpose(2, 0, 1)
            before = before + shifts[:, remembered(n_states, memory)]
            rho = location.own_lags(rho)
        places = np.arange(n_states * (1 + n_lags)).reshape(n_states, -1)
        earlier, each = self.earlier(n_states, memory), []
        for i, column in enumerate(self.columns):
            coefficients = [mean[:, i, None], rho.reshape((n_states, size, n_lags))[:, i]]
            given = ops.concatenate(coefficients, axis=1).ravel(), before.reshape(shape)[..., i]
            constants = places, earlier, *column.remembering(memory), location.power
            each.append(ops.shifted(*given, *constants)[:2])
        if rho.ndim < 3:
            return each[0][0], each[0][1]
        shifts, scales = ([pair[i][..., None] for pair in each] for i in range(2))
        return ops.concatenate(shifts, axis=2), ops.concatenate(scales, axis=2)


class LagOps(NamedTuple):
    """What `Past.shifts` needs beside arithmetic."""

    concatenate: Callable[..., Numeric]
    shifted: Callable[..., Numeric]


def _shifted(values: Array, before: Array, *constants: Numeric) -> tuple[Array, ...]:
    return kernels.shifted(contiguous(values), contiguous(before), *constants)


ON_ARRAYS = LagOps(np.concatenate, _shifted)


class Centring(NamedTuple):
    """An intercept plus `factor` times each rho is the mean after average values.

    That mean, unlike the intercept, does not depend on the data's origin. It has the prior, and
    is a coordinate. `rho_at` and `mu_at` are places in a point.
    """

    rho_at: Array
    mu_at: Array
    factor: Array

    @classmethod
    def of(cls, pasts: list[Past], places: Params, free: Array) -> "Centring":
        columns = [np.zeros((3, 0))]
        for location, *_, centre in pasts:
            if location.has_intercept:
                rho, mu = places[str(location.rho)], places[location.name]
                rho = rho.reshape(len(rho), 1, len(centre), -1)
                factor = centre.repeat(location.lags) if location.full else centre[:, None]
                cells = np.broadcast_arrays(rho, mu.reshape(len(mu), -1, len(centre), 1), factor)
                columns.append(np.array([cell[free[cells[1]]] for cell in cells]))
        rho_at, mu_at, factor = np.hstack(columns)
        return cls(rho_at.astype(np.int64), mu_at.astype(np.int64), factor.copy())

    def applied(self, points: Array, sign: float = 1.0) -> Array:
        moved = np.array(points)
        np.add.at(moved.T, self.mu_at, (sign * self.factor * points[..., self.rho_at]).T)
        return moved


# One least-squares fit for all states, which shows what is left for the states to explain.

# Imagined steps at the common level, which keep a short sequence's mean from following its states.
_SHRINKAGE = 5.0


class Pooled(NamedTuple):
    """Coefficients with a row for each column of the values, and the `shift` that they give."""

    slopes: Array
    rho: Array
    by_sequence: Array
    shift: Array


def pooled_fit(
    location: Location, response: Response, rows: Array, past: Past | None, sequence: Array | None
) -> Pooled:
    """`sequence` numbers the steps' sequences, if each has a level of its own."""
    values = location.of(response.values, location.response_of(response).exposure)
    shift = np.zeros(values.shape)
    n_terms = rows.shape[1]
    n_sequences = 1 if sequence is None else sequence.max() + 1
    found = np.zeros((values.shape[1], n_terms + (past.n_terms if past else 0)))
    levels = np.zeros((values.shape[1], n_sequences))
    for i, column in enumerate(values.T):
        seen = np.isfinite(column)
        if seen.sum() < 2 * (found.shape[1] + 1) or location.circular:
            continue
        x = rows[seen]
        if past is not None:
            x = np.hstack([x, (past.design if location.full else past.values[..., i])[seen]])
        x = x - x.mean(axis=0)
        y = column[seen] - column[seen].mean()
        sizes = np.maximum(np.abs(x).max(axis=0), 1e-300)
        for _ in range(1 if sequence is None else 4):
            level = 0.0 if sequence is None else levels[i, sequence[seen]]
            found[i] = np.linalg.lstsq(x / sizes, y - level)[0] / sizes
            shift[seen, i] = x @ found[i]
            if sequence is not None:
                sums, counts = (
                    np.bincount(sequence[seen], w, n_sequences) for w in (y - shift[seen, i], None)
                )
                levels[i] = sums / (counts + _SHRINKAGE)
                shift[seen, i] += levels[i, sequence[seen]]
    return Pooled(found[:, :n_terms], found[:, n_terms:], levels, shift)
