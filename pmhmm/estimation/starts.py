"""Starting points. Each comes from weights on the steps, so one initialiser serves every family."""

import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.ndimage import uniform_filter1d

from pmhmm._compiled.kernels.trellis import Trellis
from pmhmm.chains.base import Fitted
from pmhmm.inference.frozen import FrozenHMM, definition_of
from pmhmm.model.labellings import Labellings
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN, Effects, Regression, stream_of
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.layout import Parameter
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
    values = problem.response.values.reshape(len(problem.data), -1).T
    means = np.nansum(values, axis=1) / np.maximum(problem.response.cells.sum(axis=0), 1)
    return np.where(np.isnan(values), means[:, None], values)


def _progress(problem: Problem) -> Array:
    """How far through its sequence each step is, from 0 to 1."""
    return problem.data.position / np.repeat(problem.data.lengths, problem.data.lengths)


def plain_starts(problem: Problem, n_states: int) -> list[Estimate]:
    """States that share out the values by size, and states that share out time."""
    seen = problem.response.seen
    rank = np.empty(len(seen))
    order = np.argsort(np.where(seen, _columns(problem)[0], np.inf), kind="stable")
    rank[order] = np.arange(len(seen))
    shares = [rank / seen.sum()]
    if n_states > 1:
        shares.append(_progress(problem))
    starts = []
    for share in shares:
        weights = ((share * n_states).astype(int)[:, None] == np.arange(n_states)) + 0.01
        params = problem.family.guess(problem.response, _with_known(problem, weights))
        uniform = np.full(n_states, 1 / n_states)
        starts.append(Estimate(0.5 * np.eye(n_states) + 0.5 * uniform, uniform, params))
    return starts


def _with_known(problem: Problem, weights: Array, n_states: int | None = None) -> Array:
    """Let the steps whose state is known outweigh the others."""
    n_states = n_states or weights.shape[1]
    if (possible := problem.data.possible_states(n_states)) is None:
        return weights
    marked = np.tile(possible & problem.data.has_known_state[:, None], weights.shape[1] // n_states)
    return weights / weights.sum(axis=0) + 3 * marked / np.maximum(marked.sum(axis=0), 1)


class _Windows:
    """Random weights that stress a single step or a stretch of time, and lightly all the rest."""

    def __init__(self, problem: Problem, n_states: int, rng: np.random.Generator) -> None:
        response, self.rng = problem.response, rng
        self.n_seen = int(response.seen.sum())
        self.rank = np.cumsum(response.seen)[:, None] - 1
        self.longest = max(self.n_seen / n_states, 1)
        self.shortest = response.cells.shape[1] - 1  # a covariance needs more steps than columns
        overall = problem.family.guess(response, np.ones((len(problem.data), 1)))
        logs = problem.family.log_density(response, overall)[response.seen, 0]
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
    windows = _Windows(problem, n_states, rng)
    uniform = np.full(n_states, 1 / n_states)
    starts = []
    n_columns, seen = problem.response.cells.shape[1], problem.response.seen
    points = _standardised(_columns(problem)).T if n_columns > 1 else np.empty(0)
    for size in _batches(count, len(problem.data) * n_states * n_columns):
        weights = windows.draw(size * n_states)
        # The more columns, the less a few steps say about a state, and the more clusters do.
        for first in range(0, size * n_states, n_states):
            if n_columns > 1 and rng.random() < (n_columns - 1) / (n_columns + 1):
                weights[:, first : first + n_states] = _clusters(points, seen, n_states, rng)
        params = problem.family.guess(problem.response, _with_known(problem, weights, n_states))
        for i in range(size):
            of_start = _rows(params, i * n_states, n_states)
            starts.append(Estimate(_random_transition(n_states, rng), uniform, of_start))
    return starts


def segment_starts(
    problem: Problem, n_states: int, count: int, rng: np.random.Generator
) -> list[Estimate]:
    """States that follow one another, as around change points."""
    progress = _progress(problem)
    uniform = np.full(n_states, 1 / n_states)
    starts = []
    for _ in range(count):
        segment = np.searchsorted(np.sort(rng.random(n_states - 1)), progress)
        weights = (segment[:, None] == np.arange(n_states)) + 0.1 / len(progress)
        params = problem.family.guess(problem.response, _with_known(problem, weights))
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
    return [
        loosened(estimate.reordered(order), 1e-3) for order in other_orders(len(estimate.initial))
    ]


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
    weights = trellis.gradients()[1] * problem.response.seen[:, None] + 1e-12
    cumulative = np.cumsum(weights, axis=0)
    windows = _Windows(problem, n_old + 1, rng)

    def coordinate(step_weights: Array) -> Array:
        """One column, or the direction in which a state's vectors spread most."""
        if len(columns) == 1 or rng.random() < 2 / (len(columns) + 1):
            return columns[rng.integers(len(columns))]
        centred = _standardised(columns)
        centred -= (centred @ step_weights / step_weights.sum())[:, None]
        return np.linalg.eigh((centred * step_weights) @ centred.T)[1][:, -1] @ centred

    def halves(state: int, way: str) -> list[Array]:
        state_weights = weights[:, state]
        if way == "window":
            return [state_weights, windows.draw(1)[:, 0]]
        key = column = coordinate(state_weights)
        if way == "band":
            middle = column[
                np.searchsorted(cumulative[:-1, state], rng.random() * state_weights.sum())
            ]
            width = (
                rng.uniform(0.15, 0.5) * np.sqrt(np.cov(column, aweights=state_weights, ddof=0))
                + 1e-300
            )
            near = np.exp(-0.5 * np.minimum(np.abs(column - middle) / width, 9) ** 2)
            return [state_weights, state_weights * near]
        if way == "tails":
            key = trellis.log_emission[:, state]
        elif way == "nearby":
            span = int(2 * (len(state_weights) / 8 + 1) ** rng.random())
            key = uniform_filter1d(column - column.mean(), span)
        pivot = key[
            np.searchsorted(cumulative[:-1, state], rng.uniform(0.1, 0.9) * cumulative[-1, state])
        ]
        upper = 0.5 + 0.45 * np.sign(key - pivot)
        return [state_weights * (1 - upper), state_weights * upper]

    starts: list[Estimate] = []
    lags = [location.rho for location in problem.family.lagged()]
    for size in _batches(count, 2 * columns.size):
        numbers = range(len(starts), len(starts) + size)
        plans = [(i % n_old, ways[i // n_old % len(ways)]) for i in numbers]
        cut = np.column_stack([half for plan in plans for half in halves(*plan)])
        guesses = problem.family.guess(problem.response, cut)
        for i, (state, way) in enumerate(plans):
            twin = duplicated(smaller, state)
            transition, params = twin.transition, twin.params
            for name, item in problem.family.layout().items():
                if not item.tied and name not in lags:
                    params[name][[state, -1]] = guesses[name][2 * i : 2 * i + 2]
            pair = [state, n_old]
            fresh = _random_transition(n_old + 1, rng)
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


# Starts for a model with covariates or lags: those of a plain model, given slopes.
#
# The plain initialisers see values that have had the slopes' part taken out. Until a start is
# `finished`, a location with lags is the mean after average values, and not the intercept.

# A random intercept's first sd where no least-squares fit suggests one, on the link's scale.
_FIRST_SD = 0.5
# Chance gives this much at one of a few hundred slopes about once in ten thousand.
_CLEAR_GAIN = 30.0


def _winding(angles: Array, rows: Array) -> Array:
    """Slopes that wind an angle round the circle, which no optimisation from 0 would reach."""
    steps = np.flatnonzero(~np.isnan(angles))
    steps = steps[:: len(steps) // 1000 + 1]
    grid = np.arange(-30, 30, 0.2)
    left = np.exp(1j * angles[steps])
    slopes = np.zeros(rows.shape[1])
    for j, column in enumerate(rows[steps].T if len(steps) else ()):
        # Twice the gain in log-likelihood, roughly. Of equal windings, the least is taken.
        gains = 2 * np.abs(np.exp(-1j * grid[:, None] * column) @ left) ** 2 / len(steps)
        near = gains >= 0.9 * gains.max()
        if 0.9 * gains.max() > 2 * abs(left.sum()) ** 2 / len(steps) + _CLEAR_GAIN:
            slopes[j] = grid[near][np.abs(grid[near]).argmin()]
            left = left * np.exp(-1j * slopes[j] * column)
    return slopes


class CoefficientStarts:
    """For one structure. `pooled` has the slopes that least squares gives all states together."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure
        self.centring = problem.centring(structure)
        size = len(structure.fixed_point)
        self.pooled = np.zeros(size)
        self.spread = np.zeros(size)
        self.is_slope = np.zeros(size, bool)
        pooled, spread, is_slope = map(structure.named, (self.pooled, self.spread, self.is_slope))
        left = {name: np.asarray(unit) for name, (_, unit) in problem.units(structure).items()}
        for name in (*structure.effect_layout, *(str(past.location.rho) for past in problem.pasts)):
            is_slope[name][...] = True
        for regression in structure.regressions:
            fit = problem.pooled.get(regression.target)
            scale = (
                left[regression.target]
                if fit
                else np.array(1.0 if regression.target in OF_CHAIN else 0.5)
            )
            for name, per_state, columns in regression.slopes():
                spread[name][...] = (
                    scale[..., None] * per_state / np.sqrt(len(regression.design.names))
                )
                pooled[name][...] = fit.slopes[:, columns].reshape(*scale.shape, -1) if fit else 0
            if (
                regression.item.kind == "angle"
                and regression.design.names
                and not regression.item.mixed
            ):
                angles = stream_of(regression.target, problem.family, problem.response).values
                found = _winding(angles, problem.rows(regression))
                for name, _, columns in regression.slopes():
                    pooled[name][...] = found[columns]
            random = list(regression.intercepts(structure.n_states))
            for sd, offsets, _ in random:
                levels = (
                    fit.by_sequence.reshape(*scale.shape, -1) / len(random) if fit else np.zeros(1)
                )
                pooled[sd][...] = np.hypot(levels.std(axis=-1), _FIRST_SD * (scale if fit else 1))
                pooled[offsets][...] = levels / pooled[sd][..., None]
        for location, *_ in problem.pasts:
            rho = str(location.rho)
            whole = problem.family.units(problem.response)[location.name][1]
            pooled[rho][...] = problem.pooled[location.name].rho.reshape(pooled[rho].shape[1:])
            share = 0.5 * left[location.name] / whole
            if location.full:
                share = share[:, None] / np.sqrt(len(share))
            spread[rho][...] = left[rho] * share[..., None] / np.sqrt(location.lags)

    def _finished(self, point: Array) -> Estimate:
        structure = self.structure
        point = structure.point(structure.estimate(point))
        return structure.estimate(self.centring.applied(point, -1.0))

    def _shaken(self, rng: np.random.Generator) -> Array:
        return self.spread * rng.uniform(0.2, 1.3) * rng.standard_normal(len(self.spread))

    def given(
        self, plain: list[Estimate], rng: np.random.Generator | None, pooled: bool = True
    ) -> list[Estimate]:
        """Starts from `problem.residualised` with the pooled slopes, or from the data with none."""
        base, result = self.pooled.copy(), []
        for name, value in self.structure.named(base).items():
            value *= pooled or self.structure.layout[name].kind == "positive"
        for estimate in plain:
            slopes = base + self._shaken(rng) if rng and rng.random() < 0.7 else base
            result.append(
                self._finished(np.where(self.is_slope, slopes, self.structure.point(estimate)))
            )
        return result

    def with_first_sds(self, estimate: Estimate) -> Array:
        """Its point, with the same random intercepts under the sds that all starts share."""
        point = self.structure.point(estimate)
        named, first = self.structure.named(point), self.structure.named(self.pooled)
        for sd, offsets, _ in self.structure.intercepts:
            named[offsets] *= (named[sd] / first[sd])[..., None]
            named[sd][...] = first[sd]
        return point

    def _level_of(self, smaller: Estimate) -> tuple[Problem, Params]:
        """The data without the smaller fit's shifts, and its parameters to go with them."""
        problem, params = self.problem, dict(smaller.params)
        shifts = dict(problem.hidden(smaller)[0].shifts)
        weights = problem.trellis(smaller).hidden_weights()
        for location, _, steps, _, centre in problem.pasts:
            if location.has_intercept:
                mu = params[location.name]
                average = location.at_average(params[str(location.rho)], centre)
                shifts[location.name] = np.array(shifts[location.name])
                shifts[location.name][steps] -= np.resize(average, shifts[location.name].shape[1:])
                params[location.name] = mu + average.reshape(
                    len(mu), *[1] * (mu.ndim - average.ndim), *average.shape[1:]
                )
        means = {
            name: np.einsum("th,th...->t...", weights, s).reshape(len(s), -1)
            for name, s in shifts.items()
        }
        return problem.without_shifts(means), params

    def splits(
        self,
        smaller: Estimate,
        count: int,
        rng: np.random.Generator,
        adjacent: bool,
        ways: tuple[str, ...],
    ) -> list[Estimate]:
        """As `starts.split_starts`, and with some states told apart by their slopes."""
        level, params = self._level_of(smaller)
        centred = smaller._replace(params=params)
        trellis = self.problem.trellis(smaller)
        result = []
        for estimate in split_starts(level, centred, trellis, count, rng, adjacent, ways):
            point = self.with_first_sds(estimate)
            if rng.random() < 0.6:
                shaken = self._shaken(rng)
                for name, value in self.structure.named(shaken).items():
                    if len(smaller.initial) > 1 and self.structure.layout[name].per_state:
                        value[:-1] *= 0.1
                point += shaken
            result.append(self._finished(point))
        return result


def further_starts(
    problem: Problem, estimate: Estimate, count: int, rng: np.random.Generator
) -> list[Estimate]:
    """A fit's states, with other values for a chain whose own parameters have many maxima."""
    fitted = Fitted(estimate.transition, problem.data, lambda: problem.trellis(estimate))
    starts = []
    for order, chain in estimate.chain_kind.further_starts(fitted, count, rng):
        start = estimate
        if order is not None:
            start = estimate.with_matrix(estimate.transition).reordered(order)
        starts.append(start._replace(chain=chain))
    return (
        [loosened(start, 1e-3) for start in starts] if estimate.chain_kind.n_classes > 1 else starts
    )


# Which starts a search gets, and in what proportions.


class Initialisers:
    """For one structure, which may be plain or have slopes."""

    def __init__(self, problem: Problem, structure: Structure, rng: np.random.Generator) -> None:
        self.problem, self.structure, self.rng = problem, structure, rng
        self.slopes = CoefficientStarts(problem, structure) if structure.varies else None
        self.labelled = not structure.exchangeable

    def plain(self) -> list[Estimate]:
        points = plain_starts(self.problem.residualised, self.structure.n_states)
        return self.slopes.given(points, None) if self.slopes else points

    def _drawn(self, recipe: Callable[..., list[Estimate]], count: int) -> list[Estimate]:
        problem, n_states, rng = self.problem, self.structure.n_states, self.rng
        if self.slopes is None:
            return recipe(problem, n_states, count, rng)
        # The pooled slopes can stand in for the states, so some starts do without them.
        level, raw = (
            recipe(problem.residualised, n_states, count - count // 3, rng),
            problem.without_shifts({}),
        )
        without = self.slopes.given(recipe(raw, n_states, count // 3, rng), rng, pooled=False)
        return self.slopes.given(level, rng) + without

    def fresh(self, smaller: Estimate | None, wanted: int, ways: tuple[str, ...]) -> list[Estimate]:
        new = []
        if self.labelled and self.structure.reducible:
            new += self._drawn(segment_starts, wanted // 3)
        if smaller:
            how = (wanted - len(new)) * 2 // 3, self.rng, self.labelled, ways
            if self.slopes:
                new += self.slopes.splits(smaller, *how)
            else:
                trellis = self.problem.trellis(smaller)
                new += split_starts(self.problem, smaller, trellis, *how)
        return new + self._drawn(random_starts, wanted - len(new))


# A user's model as the one start of a fit.


def _checked_start(problem: Problem, n_states: int, start: FrozenHMM) -> Estimate:
    layout = problem.family.layout()
    wanted = {name: (n_states, *parameter.shape) for name, parameter in layout.items()}
    given = {name: np.shape(value) for name, value in start.params.items()}
    if given != wanted or start.emission.name != problem.family.name:
        raise ValueError(
            f"The start is {start.emission.name} with parameters of shapes "
            f"{given}, but this fit is "
            f"{problem.family.name} with {wanted}. Make its family and number of states agree."
        )
    for name, parameter in layout.items():
        if parameter.kind != "simplex" and (rule := parameter.problem(start.params[name])):
            raise ValueError(f"For this family, the start's {name} must be {rule}.")
    params = {name: start.params[name] for name in layout}
    return definition_of(start).estimate._replace(params=params, effects=None)


def carried_over(
    formulas: Iterable[Regression],
    old: Effects | None,
    estimate: Estimate,
    problem: Problem,
    structure: Structure,
) -> Estimate:
    """`estimate` with the effects of other formulas, by least squares in the new ones' columns."""
    values, n = structure.values(estimate), structure.n_states
    known = set(problem.data.numbered())
    before = {each.target: each for each in formulas if known >= set(each.design.covariates)}
    for new in structure.regressions:
        if old is None or (same := before.get(new.target)) is None:
            continue
        needed, moving = problem.needed(new), new.moving(n)
        rows = [each.design.rows(problem.data, needed)[needed] for each in (same, new)]
        shifts = same.of_columns(old.values, rows[0], n)
        shape = *moving.shape, len(new.design.names)
        found = np.full(shape, np.nan)
        for name, _, columns in new.slopes():
            found[..., columns] = structure.pattern[name]
        intercepts = np.zeros(moving.shape)
        for cell in np.ndindex(moving.shape):
            free = np.isnan(found[cell])
            x = np.column_stack([np.ones(len(rows[1])), rows[1][:, free]])
            solved = np.linalg.lstsq(x, shifts[cell] - rows[1] @ np.nan_to_num(found[cell]))[0]
            intercepts[cell], found[cell][free] = solved[0], solved[1:]
        values[new.base] = new.item.shifted(values[new.base], new.item.by_step(intercepts[None])[0])
        for name, per_state, columns in new.slopes():
            values[name] = found[..., columns]
            if not per_state and new.target == "transition":
                values[name] = values[name][structure.moving(new)].mean(axis=0)
            elif not per_state:
                values[name] = values[name].mean(axis=0)
        for sd, _, _ in new.intercepts(n):
            values[sd] = old.values.get(sd, values[sd])
    return structure.estimate_of(values) if before else estimate


def given_start(start: FrozenHMM, problem: Problem, structure: Structure) -> Estimate:
    estimate = _checked_start(problem, structure.n_states, start)
    given = definition_of(start)
    return carried_over(given.regressions, given.estimate.effects, estimate, problem, structure)
