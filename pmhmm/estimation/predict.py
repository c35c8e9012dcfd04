"""Any quantity of a model at chosen covariates, with its interval, for fits and for draws."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import expm

from pmhmm.chains.base import stationary_of
from pmhmm.chains.continuous import exponentials
from pmhmm.data.inputs import as_covariates
from pmhmm.data.times import typical_interval
from pmhmm.estimation.fitted_model import FittedModel
from pmhmm.inference.base import Model, subset
from pmhmm.parameters.layout import STATE_DIMS, Quantity
from pmhmm.support.display import listing, note_blocks
from pmhmm.support.errors import MAX_CELLS, InputError, check_count
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Params

At: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | None
# From sets of values to a quantity, with first axes for those and for the rows of covariates.
Evaluate = Callable[[Params], Quantity]

OVER_TIME = ("time_in_states", "prevalence")
_OF_PAIRS = ("transition", "time_in_states")
_MOST_DRAWS = 1000
_MOST_ROWS = 10_000
_LONGEST_CYCLE = 3000  # steps
_PREVALENCE_TIMES = 11


# The covariates to predict at.


def _typical(column: pd.Series) -> object:
    return column.mean() if column.dtype.kind in "iuf" else column.mode().iloc[0]


def _given(at: At) -> pd.DataFrame:
    """A table's rows as they are, or every combination of a dict's values."""
    if at is None:
        return pd.DataFrame(index=[0])
    if isinstance(at, Mapping):
        lists = [list(values) if np.ndim(values) else [values] for values in at.values()]  # type: ignore[arg-type]
        check_count(int(np.prod([float(len(each)) for each in lists])), "Rows of at", 1, _MOST_ROWS)
        at = pd.DataFrame(itertools.product(*lists), columns=list(at))
    if not isinstance(at, pd.DataFrame):
        raise TypeError(f"at must be a dict, as {{'x': [0, 1]}}, or a DataFrame; got {at!r}.")
    check_count(len(at), "Rows of at", 1, _MOST_ROWS)
    return as_covariates(at, None)


def _completed(given: pd.DataFrame, used: pd.DataFrame) -> pd.DataFrame:
    """With the covariates that it lacks at their mean or commonest, and with every sequence."""
    table = given.copy()
    for name, column in used.items():
        if name == "sequence" and name not in table:
            table = table.merge(pd.DataFrame({name: column.unique()}), how="cross")
        elif name not in table:
            table[name] = _typical(column)
    return table


def _check_known(model: Model, given: pd.DataFrame) -> None:
    known = list(dict.fromkeys(c for name in model.quantity_names for c in model.covariates(name)))
    if unknown := [name for name in given if name not in known]:
        cure = f"Its covariates are {listing(known)}." if known else "It has none."
        raise InputError(
            f"The model has no covariate {unknown[0]!r}. {cure} A covariate comes from a formula, "
            "or in a PyMC model from a pm.Data of one column."
        )


# The chain over longer times.


def _generators(rates: Array) -> Array:
    return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)


def _over(moves: Array, interval: float, in_steps: bool, summed: bool) -> Array:
    """The transitions over an interval or, `summed`, the time spent in each state within it.

    The sum is a corner of the power, or the exponential, of a block matrix (Van Loan 1978).
    """
    n = moves.shape[-1]
    block = np.zeros((*moves.shape[:-2], 2 * n, 2 * n))
    block[..., :n, n:] = np.eye(n)
    if in_steps:
        block[..., :n, :n], block[..., n:, n:] = moves, np.eye(n)
        whole = np.linalg.matrix_power(block, int(interval))
    else:
        block[..., :n, :n] = _generators(moves)
        whole = expm(block * interval)
    result = whole[..., :n, n:] if summed else whole[..., :n, :n]
    # Rounding error must not make a move that is impossible look estimated.
    reachable = np.linalg.matrix_power(1.0 * (moves > 0) + np.eye(n), n) > 0
    return np.where(reachable, result.clip(0), 0.0)


def _over_interval(model: Model, name: str, at: pd.DataFrame, interval: float | None) -> Evaluate:
    intervals, summed = model.intervals, name == "time_in_states"
    if interval is None and summed:
        raise InputError("Say over what time the states are counted, as with interval=10.")
    if interval is None:
        interval = 1 if intervals is None else typical_interval(intervals)
    if intervals is None:
        check_count(interval, "interval, which counts steps,", most=10**9)
    elif not 0 < interval < np.inf:
        raise InputError(f"interval must be a positive time, not {interval!r}.")
    if (summed or interval != 1) and not model.is_markov:
        raise InputError(
            "Under this chain the next moves depend on more than the present state, so there is no "
            "one matrix for several steps. Use a forecast, or chain='markov'."
        )

    def evaluate(values: Params) -> Quantity:
        moves, dims, _ = model.quantity(model.moves, values, at)
        result = _over(moves, interval, intervals is None, summed)
        return Quantity(result, dims, "positive" if summed else "probability")

    return evaluate


# The shares of the states where the transitions go round a cycle, as over a day.


def _period(matrices: Array) -> int:
    """The fewest steps after which they all come again, or 0."""
    flat = matrices.reshape(len(matrices), -1)
    again = np.flatnonzero(np.abs(flat - flat[0]).max(axis=1) < 1e-9)
    for period in again[(again > 0) & (2 * again <= len(flat))]:
        if np.abs(flat[period:] - flat[:-period]).max() < 1e-9:
            return int(period)
    return 0


def _continuations(column: pd.Series) -> Iterator[pd.Series]:
    """Its values in turn. If it counts the steps, also that count without jitter and lost rows."""
    yield column
    if column.dtype.kind not in "iuf" or len(column) < 3:
        return
    increments = np.diff(values := column.to_numpy(float))
    usual = float(np.median(increments))
    if not usual or np.isclose(increments, usual, rtol=0.2, atol=0).mean() <= 0.5:
        return
    if np.isclose(increments, usual).mean() <= 0.5:
        usual = float(Fraction(usual).limit_denominator(12)) or usual
        values = usual * np.rint(values / usual)
    yield pd.Series(values[0] + usual * np.arange(2 * _LONGEST_CYCLE))
    if np.count_nonzero(increments < -np.ptp(values) / 2) > 1:  # it wraps round, as hours do
        yield pd.Series(np.tile(np.unique(values), 2))


def cycle_of(model: Model, values: Params) -> pd.DataFrame:
    """The covariates that make the transitions periodic, over one period. It may have none."""
    used = model.covariates("transition")
    data = model.data
    turns = {}
    longest = used[data.sequence[used.index] == data.lengths.argmax()].iloc[: 2 * _LONGEST_CYCLE]
    if model.intervals is None and len(longest):
        for name, column in longest.items():
            if column.nunique() < 2:
                continue
            for series in _continuations(column):
                table = _completed(series.to_frame(name).reset_index(drop=True), used.iloc[:1])
                with suppress(InputError):  # the count went beyond the categories or the spline
                    matrices = model.quantity("transition", subset(values, [0]), table).values[0]
                    if (period := _period(matrices)) > 1:
                        turns[name] = series.to_numpy()[:period]
                        break
    period = int(np.lcm.reduce([1, *map(len, turns.values())]))
    check_count(period, "The steps in the cycle of the transitions", most=10 * _LONGEST_CYCLE)
    return pd.DataFrame({name: np.resize(turn, period) for name, turn in turns.items()})


def _periodic_shares(matrices: Array) -> Array:
    """At each step of the cycle, which its own matrix leads into (Koslik et al. 2023)."""
    whole = np.eye(matrices.shape[-1])
    for matrix in matrices:
        whole = whole @ matrix
    shares = [stationary_of(whole)]
    for matrix in matrices:
        shares.append(shares[-1] @ matrix)
    return np.array(shares[1:])


def _along_cycle(name: str, interval: int, matrices: Array) -> tuple[Array, Array]:
    """A quantity at each step of the cycle, and the weight of that step in a mean."""
    period, n = matrices.shape[:2]
    staying = np.einsum("tii->ti", matrices)
    if name == "stationary":
        return _periodic_shares(matrices), np.ones((period, n))
    if name == "sojourn_times":  # of a stay that begins there, weighted by how many do
        lasting = np.cumprod([np.roll(staying, -d, axis=0) for d in range(1, period + 1)], axis=0)
        shares = _periodic_shares(matrices)
        entries = (shares - np.roll(shares, 1, axis=0) * staying).clip(1e-300)
        with np.errstate(divide="ignore"):
            return (1 + lasting[:-1].sum(axis=0)) / (1 - lasting[-1]), entries
    product = np.broadcast_to(np.eye(n), matrices.shape)
    total = np.zeros(matrices.shape)
    for step in range(interval):
        product, total = product @ np.roll(matrices, -step, axis=0), total + product
    return product if name == "transition" else total, np.ones(matrices.shape)


def _over_cycle(
    fitted: FittedModel, name: str, interval: int, at: pd.DataFrame, cycle: pd.DataFrame
) -> Evaluate:
    """A row gets the mean over those steps of the cycle that agree with it."""
    model, values = fitted.model, fitted.values
    chosen = [name for name in cycle if name in at]
    others = [n for n in at if n not in cycle]
    kinds = (
        at.groupby(others, sort=False, observed=True).ngroup() if others else np.zeros(len(at), int)
    )
    firsts = np.unique(kinds, return_index=True)[1]
    steps = at[others].iloc[firsts].merge(cycle, how="cross")
    check_count(len(steps) * model.n_states**2, "Rows times the steps of the cycle", most=MAX_CELLS)
    agree = np.ones((len(at), len(cycle)), dtype=bool)
    for column in chosen:
        # Two values agree if they give the same matrix, as the hours 1 and 25 may.
        both = pd.DataFrame({column: [*at[column], *cycle[column]]}).merge(
            steps.drop(columns=column).iloc[:1], how="cross"
        )
        matrices = model.quantity("transition", subset(values, [0]), both).values[0]
        flat = matrices.reshape(len(both), -1)
        same = np.abs(flat[: len(at), None] - flat[len(at) :]).max(axis=2) < 1e-9
        equal = at[column].to_numpy()[:, None] == cycle[column].to_numpy()
        agree &= np.where(equal.any(axis=1, keepdims=True), equal, same)
    if not agree.any(axis=1).all():
        row = at[chosen].iloc[agree.any(axis=1).argmin()].to_dict()
        raise InputError(
            f"The transitions go round a cycle of {len(cycle)} steps, and none of those has {row}. "
            "Ask for values that the steps take."
        )
    names = ["state", "next_state"] if name in _OF_PAIRS else ["state"]
    dims = dict.fromkeys(names, np.arange(model.n_states))

    def evaluate(values: Params) -> Quantity:
        matrices = model.quantity("transition", values, steps).values
        n = model.n_states
        turns = matrices.reshape(-1, len(cycle), n, n)
        each = np.array([_along_cycle(name, interval, turn) for turn in turns]).swapaxes(0, 1)
        each = each.reshape(2, len(matrices), len(firsts), *each.shape[2:])[:, :, np.asarray(kinds)]
        total, weight = np.einsum("rp,wsrp...->wsr...", agree, [each[0] * each[1], each[1]])
        is_time = name in ("sojourn_times", "time_in_states")
        return Quantity(total / weight, dims, "positive" if is_time else "probability")

    return evaluate


# Expected against observed prevalence, as in msm (Jackson 2011).


class _Prevalence:
    """A sequence counts until its last step, or for good if that is in a state never left."""

    def __init__(self, fitted: FittedModel, times: ArrayLike | None) -> None:
        self.model = model = fitted.model
        data = model.data
        intervals = model.intervals
        some = fitted.thinned(50)
        clock = np.cumsum(np.ones(len(data)) if intervals is None else intervals)
        elapsed = clock - clock[data.firsts][data.sequence]
        lasts = data.lengths.cumsum() - 1
        if times is None:
            times = np.linspace(0, elapsed.max(), _PREVALENCE_TIMES)
            times = np.unique(times.round()) if intervals is None else times
        self.times = np.atleast_1d(np.asarray(times, dtype=float))
        whole = intervals is not None or not np.any(self.times % 1)
        if self.times.ndim > 1 or not (whole and np.all((self.times >= 0) & (self.times < np.inf))):
            raise InputError(
                "times must list how long after each sequence's first step to count: in whole "
                "steps, or in continuous time in the unit of the rates."
            )
        check_count(len(self.times) * len(lasts), "Times by sequences", most=MAX_CELLS // 1000)
        # For each time and sequence, the last step so far.
        reached = np.add.reduceat(elapsed <= self.times[:, None] + 1e-9, data.firsts, axis=1)
        self.steps = data.firsts + reached - 1
        self.since = (self.times[:, None] - elapsed[self.steps]).clip(0)
        used = model.covariates(model.moves)
        following = np.minimum(self.steps + 1, lasts).ravel()
        rows = used.reindex(following).fillna({n: _typical(c) for n, c in used.items()})
        kinds = (
            rows.groupby(list(rows), sort=False, observed=True).ngroup()
            if len(rows.columns)
            else None
        )
        self.kinds = np.zeros(len(rows), int) if kinds is None else kinds.to_numpy()
        self.at = rows.iloc[np.unique(self.kinds, return_index=True)[1]].reset_index(drop=True)
        weights = np.mean(list(model.smoothed(some)), axis=0)
        moves = model.quantity(model.moves, subset(some, [0]), self.at).values[0]
        absorbing = ~(moves * (1 - np.eye(model.n_states))).any(axis=(0, 2))
        ended = (weights[lasts] @ absorbing > 0.5) & model.is_markov
        self.counted = (elapsed[lasts] >= self.times[:, None] - 1e-9) | ended
        self.observed = self._mean(weights[self.steps])

    def _mean(self, shares: Array) -> Array:
        with np.errstate(invalid="ignore"):  # nobody may be left
            return np.einsum("ts,tsk->tk", self.counted, shares) / self.counted.sum(1)[:, None]

    def __call__(self, values: Params) -> Quantity:
        model, n, each = self.model, self.model.n_states, []
        matrices = model.quantity(model.moves, values, self.at).values
        since = (self.since * self.counted).ravel()
        for trellis, moves in zip(model.trellises(values), matrices, strict=True):
            alone = trellis.alone()
            shares = alone.by_state(np.exp(alone.log_predicted()))[self.steps.ravel()]
            if model.intervals is None:
                pairs, kind = np.unique(
                    [self.kinds, since.astype(int)], axis=1, return_inverse=True
                )
                onward = np.array([np.linalg.matrix_power(moves[i], p) for i, p in pairs.T])[kind]
            else:
                onward = exponentials(moves[self.kinds], since)
            shares = np.einsum("ri,rij->rj", shares, onward.reshape(-1, n, n))
            each.append(self._mean(shares.reshape(*self.steps.shape, n)))
        return Quantity(np.array(each), {"state": np.arange(n)}, "probability")


# The table.


def _long_table(
    fitted: FittedModel, evaluate: Evaluate, rows: pd.DataFrame, level: float
) -> pd.DataFrame:
    """A row for each of the `rows` and each cell of the quantity."""
    first = evaluate(subset(fitted.values, [0]))
    labels: dict[str, list[Hashable]] = {
        dim: fitted.states if dim in STATE_DIMS else list(coords)
        for dim, coords in first.dims.items()
    }
    cells = pd.DataFrame(itertools.product(*labels.values()), columns=list(labels))
    cells = cells if labels else pd.DataFrame(index=[0])

    def flat(values: Params) -> Array:
        array = evaluate(values).values
        return array.reshape(len(array), -1)

    thinned = replace(fitted, values=fitted.thinned(_MOST_DRAWS))
    numbers = pd.DataFrame(thinned.summarised(flat, first, level))
    rows = rows.rename(columns={name: f"{name}_data" for name in (*cells, *numbers)})
    return pd.concat([rows.merge(cells, how="cross"), numbers], axis=1)


def _prevalence(fitted: FittedModel, times: ArrayLike | None, level: float) -> pd.DataFrame:
    prevalence = _Prevalence(fitted, times)
    rows = pd.DataFrame({"time": prevalence.times, "n": prevalence.counted.sum(axis=1)})
    table = _long_table(fitted, prevalence, rows, level)
    table.insert(3, "observed", prevalence.observed.ravel())
    return table


def _at_covariates(
    fitted: FittedModel, name: str, at: At, interval: float | None, level: float
) -> tuple[pd.DataFrame, list[str]]:
    model, given, notes = fitted.model, _given(at), []
    if len(given.columns):
        _check_known(model, given)
    used = model.covariates(model.moves if name in _OF_PAIRS else name)
    cycle = pd.DataFrame()
    is_one_move = name == "transition" and interval in (None, 1)
    if name in (*_OF_PAIRS, "stationary", "sojourn_times"):
        cycle = cycle_of(model, fitted.values)
    if is_one_move and {*cycle} <= {*given}:  # it can be at any time, also between two steps
        cycle = pd.DataFrame()
    rows = _completed(given, used.drop(columns=list(cycle)))
    evaluate: Evaluate = partial(model.quantity, name, at=rows)
    if name in _OF_PAIRS:
        evaluate = _over_interval(model, name, rows, interval)
    if len(cycle) and not model.is_markov:
        raise InputError(
            f"The transitions go round a cycle in {listing(list(cycle))}, and under this chain no "
            "matrix says what follows from that. Use a forecast, or ask for 'transition' at chosen "
            "values of the cycle."
        )
    if len(cycle):
        steps = check_count(interval or 1, "Under a cycle, interval", most=_LONGEST_CYCLE)
        evaluate = _over_cycle(fitted, name, steps, rows, cycle)
        notes.append(
            f"The transitions go round a cycle of {len(cycle)} steps in {listing(list(cycle))}, so "
            "these are the values that the chain has as it follows that cycle."
        )
    table = _long_table(fitted, evaluate, rows, level)
    if name == "rates":
        table = table[(table["estimate"] != 0) | (table["se"] != 0)].reset_index(drop=True)
    return table, notes


def predict(
    fitted: FittedModel,
    name: str,
    at: At = None,
    level: float = 0.95,
    interval: float | None = None,
    times: ArrayLike | None = None,
) -> pd.DataFrame:
    names = [*fitted.model.quantity_names, *OVER_TIME]
    if name not in names:
        raise InputError(
            f"This model has no {name!r} to predict. Choose from {listing(names, 30)}."
        )
    if interval is not None and name not in _OF_PAIRS:
        raise InputError("Only 'transition' and 'time_in_states' take an interval. Leave it out.")
    if name == "prevalence":
        if at is not None:
            raise InputError("The prevalence is that of the data's own covariates. Leave out at.")
        return noted(_prevalence(fitted, times, level), note_blocks(fitted.notes))
    if times is not None:
        raise InputError("Only 'prevalence' takes times. For a transition, give interval=.")
    table, notes = _at_covariates(fitted, name, at, interval, level)
    if table["se"].isna().any() and not fitted.are_draws:
        notes.append(
            "A row without an interval is on the boundary of its range, or the information matrix "
            "is singular."
        )
    return noted(table, note_blocks((*notes, *fitted.notes)))
