"""One chain of NUTS, which can stop, travel to another process, and go on."""

from typing import NamedTuple

import numpy as np

from pmhmm.bayes.metric import Metric
from pmhmm.bayes.modes import Mode
from pmhmm.kernels import nuts
from pmhmm.kernels.calls import raise_pending
from pmhmm.model.density import CELLS_A_CALL, Smooth
from pmhmm.support.types import Array

# Tuning ends with this share, and at least this many draws, for the step size alone.
_LAST_SHARE, _LAST_DRAWS = 0.15, 20
# Fewer draws than this know less of the posterior's shape than the curvature at a maximum does.
_BEATS_CURVATURE = 100
_PYTHON_CALLS = 2_000


class Draws(NamedTuple):
    """A row for each draw: its coordinates, the gradient there, and the columns of `nuts`."""

    places: Array
    slopes: Array
    stats: Array

    @classmethod
    def blank(cls, count: int, size: int) -> "Draws":
        return cls(*(np.empty((count, width)) for width in (size, size, nuts.DIVERGING + 1)))

    def then(self, later: "Draws") -> "Draws":
        return Draws(*map(np.concatenate, zip(self, later, strict=True)))


class Walker:
    """It starts near a mode. Its methods take the density around that mode's point, `template`."""

    def __init__(self, mode: Mode, density: Smooth, rng: np.random.Generator) -> None:
        self.template, self.metric, self.rng = mode.point, mode.metric, rng
        self._at_maximum = np.isfinite(mode.log_mass)
        centre = density.origin
        tries = (centre + s * self.metric.scale * rng.normal(size=len(centre)) for s in (0.5, 0.01))
        try:
            self.at = next(x for x in tries if np.isfinite(density(x)[0]))
        except StopIteration:
            raise ValueError(
                "NUTS could not run: the posterior density is not finite where it would start. "
                "Check the prior against the scale of the data."
            ) from None
        self.pace = np.zeros(nuts.COUNT + 1)
        self.pace[nuts.AVERAGE] = np.log(0.5)
        self.draws = Draws.blank(0, len(centre))
        self.spent = 0  # gradients

    def _walk(self, density: Smooth, count: int, target: float) -> Draws:
        new, done = Draws.blank(count, len(self.at)), 0
        most = max(CELLS_A_CALL // (8 * density.cells), 1)
        most = most if density.compiled else min(most, _PYTHON_CALLS)
        while done < count:
            rest = (each[done:] for each in new)
            moving = self.at, *density.plan, *self.metric, self.pace, target, self.rng
            done += nuts.walk(*moving, *rest, most)
            raise_pending()
        self.spent += int(new.stats[:, nuts.N_STEPS].sum())
        return new

    def _adapt(self, density: Smooth, count: int, target: float, metric: Metric) -> Draws:
        self.metric, step = metric, self.pace[nuts.AVERAGE]
        self.pace[[nuts.NOW, nuts.ANCHOR, nuts.SHORTFALL, nuts.COUNT]] = step, step, 0, 0
        return self._walk(density, count, float(target))

    def tune(self, density: Smooth, count: int, target: float) -> None:
        """Learn the metric in windows that double, and the step size that accepts `target`."""
        ends = [max(count - max(int(_LAST_SHARE * count), _LAST_DRAWS), 0)]
        shortest = _BEATS_CURVATURE if self._at_maximum else 10
        while ends[0] >= 2 * shortest:
            ends.insert(0, ends[0] // 2)
        metric, done = self.metric, 0
        for end in ends if ends[0] >= shortest else ():
            window = self._adapt(density, end - done, target, metric)
            metric, done = metric.learnt(window.places, window.slopes), end
        self._adapt(density, count - done, target, metric)

    def retune(self, density: Smooth, target: float) -> None:
        """With what the draws so far have shown of the posterior's shape."""
        metric = self.metric.learnt(self.draws.places, self.draws.slopes)
        self._adapt(density, 2 * _LAST_DRAWS, target, metric)

    def forget(self) -> None:
        self.draws = Draws.blank(0, len(self.at))

    def reach(self, density: Smooth, count: int) -> None:
        """Draw until there are this many."""
        self.draws = self.draws.then(self._walk(density, count - len(self.draws.places), 0.0))
