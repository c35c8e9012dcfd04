"""The total mass of a built-in prior, where it is not 1."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pmhmm._compiled.kernels.repulsion import log_factors
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm._compiled.tracing.graph import evaluate
from pmhmm.model.problem import Problem
from pmhmm.model.repulsion import Repulsion
from pmhmm.model.structure import Structure
from pmhmm.parameters.laws import Law
from pmhmm.parameters.layout import LINKS, Parameter, as_rows
from pmhmm.support.types import Array, Params

# Many sets of states from a built-in prior, which can grow, and move under its separation.

# A move of all states, in their own spread over the root of their number.
_COMMON_STEP = 0.7
# A move of one state lies between these powers of ten, times the gap between two others.
_OWN_STEP = -1.2, 0.0


def _once(item: Parameter) -> tuple[slice, ...]:
    """The index that takes a tied value from the first of a mixture's components."""
    return (slice(None), *[slice(1)] * (item.mixed * item.tied))


class Particles:
    """Draws of the states so far. Each state's values have a first axis over the particles."""

    def __init__(
        self, repulsion: Repulsion, separation: float, count: int, rng: np.random.Generator
    ) -> None:
        self.repulsion, self.count, self.rng = repulsion, count, rng
        self.layout = repulsion.layout
        self.pattern = repulsion.structure.pattern
        self.separation = separation
        self.states: list[Params] = []
        self.traits = np.empty((len(repulsion.traits), 0, count))
        # The log density that the tied parameters were drawn from.
        self.drawn_from = np.zeros(count)

    def _laws(self, p: Params) -> dict[str, Law]:
        problem = self.repulsion.problem
        effects = problem.effect_priors(self.repulsion.structure)
        return problem.family.priors(problem.hyper or {}, p) | effects

    def _draw(self, state: int) -> Params:
        p = dict(self.states[0]) if self.states else {}
        for name, item in self.layout.items():
            p.setdefault(name, item.typical(self.pattern[name][:1]).repeat(self.count, axis=0))
        # A prior may depend on the parameters after it.
        for name, item in reversed(self.layout.items()):
            if not (item.tied and self.states):
                fixed = np.broadcast_to(self.pattern[name][state], p[name].shape)
                value = self._laws(p)[name].draw(fixed.shape, self.rng)
                value = as_rows(value, fixed) if item.kind == "simplex" else value
                p[name] = np.where(np.isnan(fixed), value[_once(item)], fixed)
        return p

    def _log_prior(self, p: Params, state: int, tied: bool, once: bool = False) -> Array:
        """Of a state's `tied` cells, or the others. Components count on average, or the first."""
        laws, total = self._laws(p), np.zeros(self.count)
        for name, item in self.layout.items():
            if item.tied == tied and item.kind in LINKS:
                logs = np.where(np.isnan(self.pattern[name][state]), laws[name].logpdf(p[name]), 0)
                share = logs[_once(item)].size / logs.size
                logs = logs[_once(item)] if once else logs * share
                total += logs.reshape(self.count, -1).sum(axis=1)
        return total

    def _traits(self, p: Params, state: int) -> Array:
        repulsion = self.repulsion
        columns = np.hstack([p[name].reshape(self.count, -1) for name in self.layout]).T
        fixed = np.hstack([self.pattern[name][state].ravel() for name in self.layout])
        given = dict(zip(repulsion.inputs, columns, strict=True))
        # The prior of a free intercept is that of the mean after average values.
        lifts = zip(repulsion.lifts, evaluate(repulsion.lifts.values(), given), strict=True)
        given |= {mu: given[mu] - lift for mu, lift in lifts if np.isnan(fixed[mu.label])}
        return np.array(np.broadcast_arrays(columns[0], *evaluate(repulsion.traits, given))[1:])

    def log_factor(self, states: range, separation: float | None = None) -> Array:
        """Of the pairs that have one of these states."""
        separation = float(separation or self.separation)
        return log_factors(contiguous(self.traits), states.start, states.stop, separation)

    def grow(self) -> Array:
        """Add a state, and return each particle's log weight."""
        state = len(self.states)
        self.states.append(p := self._draw(state))
        if not state:
            self.drawn_from = self._log_prior(p, 0, tied=True, once=True)
        logs = self._log_prior(p, state, tied=True) - self.drawn_from
        logs /= self.repulsion.structure.n_states
        if self.separation:
            self.traits = np.concatenate([self.traits, self._traits(p, state)[:, None]], axis=1)
            logs += self.log_factor(range(state, state + 1))
        return logs

    def keep(self, rows: Array) -> None:
        self.states = [{name: value[rows] for name, value in p.items()} for p in self.states]
        self.traits = self.traits.take(rows, axis=-1)
        self.drawn_from = self.drawn_from[rows]

    # Metropolis moves, once all states are there

    def _log_target(self, states: range, own_prior: bool) -> Array:
        """The terms that depend on these states."""
        total = self.log_factor(states)
        for k in states:
            total += self._log_prior(self.states[k], k, tied=True) / len(self.states)
            total += self._log_prior(self.states[k], k, tied=False) if own_prior else 0.0
        return total

    def _offer(self, states: range, offers: list[Params], log_jacobian: Array | None) -> None:
        """With no Jacobian, they are fresh draws from the states' own prior."""
        rows = slice(states.start, states.stop)
        own_prior = log_jacobian is not None
        olds = self.states[rows]
        old_traits = self.traits[:, rows].copy()
        before = self._log_target(states, own_prior)
        for k, offer in zip(states, offers, strict=True):
            self.states[k] = self.states[k] | offer
            self.traits[:, k] = self._traits(self.states[k], k)
        gain = self._log_target(states, own_prior) - before
        gain += 0.0 if log_jacobian is None else log_jacobian
        back = ~(np.log(self.rng.random(self.count)) < gain)
        np.copyto(self.traits[:, rows], old_traits, where=back)
        for old, offer in zip(olds, offers, strict=True):
            for name, value in offer.items():
                value[back] = old[name][back]

    def _nudge(self, name: str, states: range, change: Array, log_volume: Array | float) -> None:
        """On the scale of the link, with a row for each state and each cell's `log_volume`."""
        kind = self.layout[name].kind
        old = np.array([self.states[k][name] for k in states])
        link = LINKS[kind]
        free = np.isnan(self.pattern[name][states, None])
        new = np.where(free, link.backward(link.forward(old) + change), old)
        slopes = np.where(new != old, np.log(link.slope(new) / link.slope(old)), 0.0).sum(axis=0)
        logs = log_volume + slopes * (2 if kind == "sd" else 1)  # an sd's prior is the variance's
        self._offer(
            states, [{name: value} for value in new], logs.reshape(self.count, -1).sum(axis=1)
        )

    def _move_one(self, name: str, state: int) -> None:
        kind = self.layout[name].kind
        others = np.delete(range(len(self.states)), state)
        gap: Array | float = 1.0
        if kind != "angle" and len(others) > 1:
            a, b = (self.states[k][name] for k in self.rng.choice(others, 2, replace=False))
            gap = LINKS[kind].forward(a) - LINKS[kind].forward(b)
        shape = self.states[state][name].shape
        change = gap * 10 ** self.rng.uniform(*_OWN_STEP, shape) * self.rng.normal(size=shape)
        self._nudge(name, range(state, state + 1), change, 0.0)

    def _move_all(self, name: str, stretch: bool) -> None:
        """A crowd of states spreads far beyond their prior, which single moves reach slowly."""
        free = np.isnan(self.pattern[name][:, None])
        link = LINKS[self.layout[name].kind]
        values = np.where(free, link.forward(np.array([p[name] for p in self.states])), 0.0)
        n_free = np.maximum(free.sum(axis=0), 1)
        offsets = free * (values - values.sum(axis=0) / n_free)
        step = self.rng.normal(size=values.shape[1:]) * _COMMON_STEP / np.sqrt(n_free)
        change = np.expm1(step) * offsets if stretch else step * offsets.std(axis=0)
        self._nudge(name, range(len(values)), change, stretch * step * (n_free - 1))

    def move(self) -> None:
        """One sweep, which keeps the distribution under the present separation."""
        untied = {name: item for name, item in self.layout.items() if not item.tied}
        for state in range(len(self.states)):
            fresh = self._draw(state)
            self._offer(range(state, state + 1), [{name: fresh[name] for name in untied}], None)
        for name, item in untied.items():
            if item.kind not in LINKS:
                continue
            for state in range(len(self.states)):
                self._move_one(name, state)
            if untied[name].kind != "angle":
                for stretch in (True, False, True):
                    self._move_all(name, stretch)


# The total mass of a built-in prior, where it is not 1.
#
# A separation multiplies the prior by a factor below 1, whose mean has no closed form. A tied
# parameter whose prior depends on each state's own gets the geometric mean of those priors. Both
# are integrated by sequential Monte Carlo, which draws one state after another from the prior.
# Where the states are so many that a new one seldom finds room, they are drawn under a smaller
# separation, which then grows while they move.

# Independent runs, whose spread gives the standard error.
_RUNS = 12
_FIRST_PARTICLES, _FIRST_MOVED = 300, 60
_MOST_CELLS, _MOST_MOVED_CELLS = 8_000_000, 400_000
# Moves are dear, and many states have a rougher evidence anyway.
WANTED_SE, _WANTED_WITH_MOVES = 0.012, 0.05
# The runs' standard deviation above which states are crowded, and below which they have room.
_CROWDED, _ROOMY = 0.5, 0.2
# The standard deviation of the log weights in one step of the separation.
_STEP = 0.35


class Mass(NamedTuple):
    log_mass: float
    se: float


def _resample(particles: Particles, logs: Array) -> Array:
    """Systematically, within each run. It returns each run's log mean weight."""
    logs = np.nan_to_num(logs, nan=-np.inf).reshape(_RUNS, -1)
    means = logsumexp(logs, axis=1) - np.log(logs.shape[1])
    edges = np.cumsum(np.exp(logs - means[:, None]))
    marks = np.arange(logs.size).reshape(logs.shape) + particles.rng.random((_RUNS, 1))
    particles.keep(np.searchsorted(edges[:-1], marks.ravel()))
    return means


@np.errstate(all="ignore")
def _runs(
    repulsion: Repulsion, first: float, last: float, size: int, rng: np.random.Generator
) -> Array:
    """Each run's log mass from `size` particles, whose separation grows from `first` to `last`."""
    particles = Particles(repulsion, first, _RUNS * size, rng)
    every = range(repulsion.structure.n_states)
    logs = sum(_resample(particles, particles.grow()) for _ in every)
    while (now := particles.separation) < last:
        particles.move()
        before = particles.log_factor(every)
        slope = (particles.log_factor(every, 1.01 * now) - before).std() / 0.01
        particles.separation = min(now * np.exp(np.fmin(_STEP / slope, 0.3)), last)
        logs += _resample(particles, particles.log_factor(every) - before)
    return np.asarray(logs)


def prior_mass(problem: Problem, structure: Structure, wanted_se: float = WANTED_SE) -> Mass:
    """It takes no seed, so that one model always has the same constant."""
    layout = structure.family_layout
    tied = any(item.tied for item in layout.values()) and len(layout) > 1
    if not (problem.separates(structure) or tied):
        return Mass(0.0, 0.0)
    repulsion = Repulsion(problem, structure)
    rng = np.random.default_rng(0)
    cells = _RUNS * (len(repulsion.inputs) + len(repulsion.traits)) * structure.n_states
    first = last = repulsion.separation
    most = max(_MOST_CELLS // cells, 4)
    logs = _runs(repulsion, first, last, size := min(_FIRST_PARTICLES, most), rng)
    if last and logs.std() > _CROWDED:
        while logs.std() > _ROOMY and first > last / 1e4:
            first *= 0.7
            logs = _runs(repulsion, first, first, size, rng)
        wanted_se = max(wanted_se, _WANTED_WITH_MOVES)
        most = max(_MOST_MOVED_CELLS // cells, 4)
        logs = _runs(repulsion, first, last, size := min(_FIRST_MOVED, most), rng)
    while True:
        mean = float(logsumexp(logs) - np.log(_RUNS))
        se = float(np.exp(logs - mean).std(ddof=1) / np.sqrt(_RUNS))
        if not se > wanted_se or 1.5 * size > most:
            return Mass(mean, se)
        size = min(int(size * max(1.5 * (se / wanted_se) ** 2, 2)), most)
        logs = _runs(repulsion, first, last, size, rng)
