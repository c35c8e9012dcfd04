"""The total mass of a built-in prior, where it is not 1.

A separation multiplies the prior by a factor below 1, whose mean has no closed form. A tied
parameter whose prior depends on each state's own gets the geometric mean of those priors. Both are
integrated by sequential Monte Carlo, which draws one state after another from the prior. Where the
states are so many that a new one seldom finds room, they are drawn under a smaller separation,
which then grows while they move.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pmhmm.bayes.particles import Particles
from pmhmm.model.problem import Problem
from pmhmm.model.repulsion import Repulsion
from pmhmm.model.structure import Structure
from pmhmm.support.types import Array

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
    particles, every = (
        Particles(repulsion, first, _RUNS * size, rng),
        range(repulsion.structure.n_states),
    )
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
    repulsion, rng = Repulsion(problem, structure), np.random.default_rng(0)
    cells = _RUNS * (len(repulsion.inputs) + len(repulsion.traits)) * structure.n_states
    first = last = repulsion.separation
    most = max(_MOST_CELLS // cells, 4)
    logs = _runs(repulsion, first, last, size := min(_FIRST_PARTICLES, most), rng)
    if last and logs.std() > _CROWDED:
        while logs.std() > _ROOMY and first > last / 1e4:
            first *= 0.7
            logs = _runs(repulsion, first, first, size, rng)
        wanted_se, most = max(wanted_se, _WANTED_WITH_MOVES), max(_MOST_MOVED_CELLS // cells, 4)
        logs = _runs(repulsion, first, last, size := min(_FIRST_MOVED, most), rng)
    while True:
        mean = float(logsumexp(logs) - np.log(_RUNS))
        se = float(np.exp(logs - mean).std(ddof=1) / np.sqrt(_RUNS))
        if not se > wanted_se or 1.5 * size > most:
            return Mass(mean, se)
        size = min(int(size * max(1.5 * (se / wanted_se) ** 2, 2)), most)
        logs = _runs(repulsion, first, last, size, rng)
