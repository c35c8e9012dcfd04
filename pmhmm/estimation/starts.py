"""Starting points. Each comes from weights on the steps, so one recipe serves every family."""

import warnings
from collections.abc import Iterator

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.ndimage import uniform_filter1d

from pmhmm.kernels.inference import Trellis
from pmhmm.model.labellings import Labellings
from pmhmm.model.problem import Problem
from pmhmm.model.structure import Estimate
from pmhmm.parameters.kinds import Parameter
from pmhmm.support.types import Array, Params

_CELLS_AT_ONCE = 200_000
_CLUSTERED_STEPS = 2_000
_MOST_ORDERS = 45
# How a state is cut in two: low against high values, its centre against its tails, by the values
# nearby in time; or a rare state is added, on a stretch of time or on a narrow band of values.
WAYS = ("size", "tails", "nearby", "window", "band")
# A state that the data do not need fits best on a chance bump, which only a band near it finds.
SPARE_WAYS = ("band", "band", "size", "band", "window", "tails", "nearby")


def loosened(estimate: Estimate, amount: float = 0.01) -> Estimate:
    """With the chain moved off its zeros, which EM can only leave very slowly."""
    uniform = amount / len(estimate.initial)
    transition, initial = (
        (1 - amount) * p + uniform for p in (estimate.transition, estimate.initial)
    )

    def loosen(item: Parameter, value: Array) -> Array:
        if item.kind == "simplex":
            return (1 - amount) * value + amount / value.shape[-1]
        if "next_state" in item.dims:
            return value + uniform * np.median(value[value > 0]) if value.any() else value
        return np.clip(value, amount, 1 / amount)  # a shape, whose ends are flat

    return estimate._replace(transition=transition, initial=initial).with_chain(loosen)


def _random_transition(n_states: int, rng: np.random.Generator) -> Array:
    sparseness, stickiness = [(1.0, 0.0), (1.0, 0.85), (0.3, 0.0), (0.3, 0.5)][rng.integers(4)]
    moves = rng.gamma(sparseness, size=(n_states, n_states)) + 0.005
    return (1 - stickiness) * moves / moves.sum(axis=1, keepdims=True) + stickiness * np.eye(
        n_states
    )


def _batches(total: int, cells_each: int) -> Iterator[int]:
    size = max(_CELLS_AT_ONCE // cells_each, 1)
    return (min(size, total - done) for done in range(0, total, size))


def _rows(params: Params, first: int, count: int) -> Params:
    return {name: value[first : first + count] for name, value in params.items()}


def _columns(problem: Problem) -> Array:
    """The values as (D, T), with a column's mean in its gaps."""
    values = problem.sample.values.reshape(len(problem.data), -1).T
    means = np.nansum(values, axis=1) / np.maximum(problem.sample.cells.sum(axis=0), 1)
    return np.where(np.isnan(values), means[:, None], values)


def _progress(problem: Problem) -> Array:
    """How far through its sequence each step is, from 0 to 1."""
    return problem.data.position / np.repeat(problem.data.lengths, problem.data.lengths)


def plain_starts(problem: Problem, n_states: int) -> list[Estimate]:
    """States that share out the values by size, and states that share out time."""
    data, seen = problem.data, problem.sample.seen
    rank = np.empty(len(data))
    rank[np.argsort(np.where(seen, _columns(problem)[0], np.inf), kind="stable")] = range(len(data))
    starts = []
    for share in (rank / seen.sum(), _progress(problem))[: 1 + (n_states > 1)]:
        weights = ((share * n_states).astype(int)[:, None] == np.arange(n_states)) + 0.01
        params = problem.family.guess(problem.sample, _with_known(problem, weights))
        uniform = np.full(n_states, 1 / n_states)
        starts.append(Estimate(0.5 * np.eye(n_states) + 0.5 * uniform, uniform, params))
    return starts


def _with_known(problem: Problem, weights: Array, n_states: int | None = None) -> Array:
    """Let the steps whose state is known outweigh the others."""
    known = problem.data.known_states
    if known is None:
        return weights
    marked = known[:, None] == np.arange(weights.shape[1]) % (n_states or weights.shape[1])
    return weights / weights.sum(axis=0) + 3 * marked / np.maximum(marked.sum(axis=0), 1)


class _Windows:
    """Random weights that stress a single step or a stretch of time, and lightly all the rest."""

    def __init__(self, problem: Problem, n_states: int, rng: np.random.Generator) -> None:
        sample, self.rng = problem.sample, rng
        self.n_seen = int(sample.seen.sum())
        self.rank = np.cumsum(sample.seen)[:, None] - 1
        self.longest = max(self.n_seen / n_states, 1)
        self.shortest = sample.cells.shape[1] - 1  # a covariance needs more steps than columns
        overall = problem.family.guess(sample, np.ones((len(problem.data), 1)))
        logs = problem.family.log_density(sample, overall)[sample.seen, 0]
        # Half of the windows sit where one state explains the data worst.
        surprise = np.clip(logs.max() - logs, 0, 50) + 1e-9
        self.chance = np.cumsum(surprise / surprise.sum() + 1 / self.n_seen) / 2

    def draw(self, count: int) -> Array:
        rng = self.rng
        centre = np.searchsorted(self.chance[:-1], rng.random(count))
        half = np.where(rng.random(count) < 0.6, 0, self.longest ** rng.random(count) / 2)
        inside = np.abs(self.rank - centre) <= np.maximum(half, self.shortest)
        rest = 0.02 * 20 ** rng.random(count)
        return inside * ((1 - rest) / inside.sum(axis=0)) + rest / self.n_seen


def _standardised(columns: Array) -> Array:
    spread = columns.std(axis=1, keepdims=True)
    return (columns - columns.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)


def _clusters(points: Array, seen: Array, n_states: int, rng: np.random.Generator) -> Array:
    """Weights from a few rounds of k-means, on some of the observed steps."""
    some = points[rng.permutation(np.flatnonzero(seen))[:_CLUSTERED_STEPS]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a cluster may be empty; it is only a start
        centres = kmeans2(some, n_states, rng.integers(1, 8), minit="++", seed=rng)[0]
    return (vq(points, centres)[0][:, None] == np.arange(n_states)) + 1e-3


def random_starts(
    problem: Problem, n_states: int, count: int, rng: np.random.Generator
) -> list[Estimate]:
    windows, uniform, starts = _Windows(problem, n_states, rng), np.full(n_states, 1 / n_states), []
    n_columns, seen = problem.sample.cells.shape[1], problem.sample.seen
    points = _standardised(_columns(problem)).T if n_columns > 1 else np.empty(0)
    for size in _batches(count, len(problem.data) * n_states * n_columns):
        weights = windows.draw(size * n_states)
        # The more columns, the less a few steps say about a state, and the more clusters do.
        for i in range(size if n_columns > 1 else 0):
            if rng.random() < (n_columns - 1) / (n_columns + 1):
                weights[:, i * n_states :][:, :n_states] = _clusters(points, seen, n_states, rng)
        params = problem.family.guess(problem.sample, _with_known(problem, weights, n_states))
        for i in range(size):
            own = _rows(params, i * n_states, n_states)
            starts.append(Estimate(_random_transition(n_states, rng), uniform, own))
    return starts


def segment_starts(
    problem: Problem, n_states: int, count: int, rng: np.random.Generator
) -> list[Estimate]:
    """States that follow one another, as around change points."""
    progress, uniform, starts = _progress(problem), np.full(n_states, 1 / n_states), []
    for _ in range(count):
        segment = np.searchsorted(np.sort(rng.random(n_states - 1)), progress)
        weights = (segment[:, None] == np.arange(n_states)) + 0.1 / len(progress)
        params = problem.family.guess(problem.sample, _with_known(problem, weights))
        leave = min(n_states / problem.data.lengths.mean(), 0.5)
        starts.append(Estimate((1 - leave) * np.eye(n_states) + leave * uniform, uniform, params))
    return starts


def other_orders(n_states: int) -> list[Array]:
    """All orders of a few states, or one swap among more."""
    every = Labellings.every(n_states)
    orders = list(every.each())[1:] if every.size <= _MOST_ORDERS else every.moves()[:_MOST_ORDERS]
    return [np.array(order) for order in orders]


def relabelled(estimate: Estimate) -> list[Estimate]:
    """The same states in other roles."""
    return [loosened(estimate.reordered(own), 1e-3) for own in other_orders(len(estimate.initial))]


def duplicated(smaller: Estimate, state: int) -> Estimate:
    """The same process with one state written twice, and so of the same likelihood."""
    larger = smaller.reordered(np.append(np.arange(len(smaller.initial)), state))
    for probabilities in larger.transition, larger.initial:
        probabilities[..., [state, -1]] /= 2
    shares = np.where(
        np.isin(np.arange(len(larger.initial)), [state, len(smaller.initial)]), 0.5, 1
    )
    return larger.with_chain(lambda item, v: v * shares if "next_state" in item.dims else v)


def split_starts(
    problem: Problem,
    smaller: Estimate,
    trellis: Trellis,
    count: int,
    rng: np.random.Generator,
    adjacent: bool,
    ways: tuple[str, ...] = WAYS,
) -> list[Estimate]:
    """The fit with one state fewer, with a state cut in two or a new one added.

    The new state comes last, or if `adjacent` beside the one that it came from. `trellis` is
    that of the smaller fit.
    """
    n_old, columns = len(smaller.initial), _columns(problem)
    weights = trellis.gradients()[1] * problem.sample.seen[:, None] + 1e-12
    cumulative, windows = np.cumsum(weights, axis=0), _Windows(problem, n_old + 1, rng)

    def coordinate(own: Array) -> Array:
        """One column, or the direction in which a state's vectors spread most."""
        if len(columns) == 1 or rng.random() < 2 / (len(columns) + 1):
            return columns[rng.integers(len(columns))]
        centred = _standardised(columns)
        centred -= (centred @ own / own.sum())[:, None]
        return np.linalg.eigh((centred * own) @ centred.T)[1][:, -1] @ centred

    def halves(state: int, way: str) -> list[Array]:
        own = weights[:, state]
        if way == "window":
            return [own, windows.draw(1)[:, 0]]
        key = column = coordinate(own)
        if way == "band":
            middle = column[np.searchsorted(cumulative[:-1, state], rng.random() * own.sum())]
            width = rng.uniform(0.15, 0.5) * np.sqrt(np.cov(column, aweights=own, ddof=0)) + 1e-300
            near = np.exp(-0.5 * np.minimum(np.abs(column - middle) / width, 9) ** 2)
            return [own, own * near]
        if way == "tails":
            key = trellis.log_emission[:, state]
        elif way == "nearby":
            span = int(2 * (len(own) / 8 + 1) ** rng.random())
            key = uniform_filter1d(column - column.mean(), span)
        pivot = key[
            np.searchsorted(cumulative[:-1, state], rng.uniform(0.1, 0.9) * cumulative[-1, state])
        ]
        upper = 0.5 + 0.45 * np.sign(key - pivot)
        return [own * (1 - upper), own * upper]

    starts: list[Estimate] = []
    lags = [location.rho for location in problem.family.lagged()]
    for size in _batches(count, 2 * columns.size):
        numbers = range(len(starts), len(starts) + size)
        plans = [(i % n_old, ways[i // n_old % len(ways)]) for i in numbers]
        cut = np.column_stack([half for plan in plans for half in halves(*plan)])
        guesses = problem.family.guess(problem.sample, cut)
        for i, (state, way) in enumerate(plans):
            twin = duplicated(smaller, state)
            transition, params = twin.transition, twin.params
            for name, item in problem.family.layout().items():
                if not item.tied and name not in lags:
                    params[name][[state, -1]] = guesses[name][2 * i : 2 * i + 2]
            pair, fresh = [state, n_old], _random_transition(n_old + 1, rng)
            if way == "band":
                share = rng.uniform(0.03, 0.15)
                transition[:, pair] *= 2 * (1 - share), 2 * share
            elif way == "window":
                transition[:, state] *= 2
                transition[:, -1], transition[-1] = 0.1 * fresh[:, -1], fresh[-1]
            else:
                transition[:, pair] *= fresh[:, pair] / fresh[:, pair].mean(axis=1, keepdims=True)
                transition[pair] += rng.choice([0, 0.5]) * fresh[pair]
            transition /= transition.sum(axis=1, keepdims=True)
            start = loosened(twin.with_matrix(transition), 0.003 if way == "band" else 0.03)
            if adjacent:
                start = start.reordered(np.insert(np.arange(n_old), state + rng.integers(2), n_old))
            starts.append(start)
    return starts
