"""The default M-step and gradient, by finite differences.

No state's objective depends on another state's parameters, so one evaluation moves them all.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from pmhmm._types import Array, Params
from pmhmm.emissions.parameters import LINKS, Held, Parameter

_LONGEST_STEP = 2.0


@functools.cache
def _stencil(n: int) -> Array:
    """Each unit vector, its negative, the origin, and each sum of two."""
    eye = np.eye(n)
    pairs = [eye[i] + eye[j] for i, j in itertools.combinations(range(n), 2)]
    return np.vstack([eye, -eye, np.zeros(n), *pairs]).T[:, :, None]


class Surface:
    """An objective for each state, seen from `params` in unconstrained local coordinates.

    `units` gives the scale of a coordinate on which the objective changes, where that is not 1.
    """

    def __init__(
        self,
        objective: Callable[[Params], Array],
        params: Params,
        layout: dict[str, Parameter],
        units: Params,
    ) -> None:
        self.objective, self.params, self.layout, self.units = objective, params, layout, units

    def _moved(self, steps: Array) -> Params:
        moved = {}
        for (name, parameter), step in zip(self.layout.items(), steps, strict=True):
            link = LINKS[parameter.kind]
            step = step * self.units.get(name, 1.0)
            moved[name] = link.backward(link.forward(self.params[name]) + step)
        return moved

    @np.errstate(all="ignore")
    def gradient(self) -> Params:
        n, h = len(self.layout), 1e-5
        values = self.objective(self._moved(h * _stencil(n)[:, : 2 * n]))
        gradient = {}
        for i, (name, parameter) in enumerate(self.layout.items()):
            slope = LINKS[parameter.kind].slope(self.params[name]) * self.units.get(name, 1.0)
            gradient[name] = (values[i] - values[n + i]) / (2 * h * slope + 1e-300)
        return gradient

    @np.errstate(all="ignore")
    def newton_step(self, held: Held) -> Params:
        """One damped Newton step for each state, kept only where it gains."""
        n, h = len(self.layout), 1e-3
        values = self.objective(self._moved(h * _stencil(n)))
        up, down, here = values[:n], values[n : 2 * n], values[2 * n]
        slope, curve = (up - down).T / (2 * h), np.empty((len(here), n, n))
        curve[:, range(n), range(n)] = (up + down - 2 * here).T / h**2
        for both, (i, j) in zip(
            values[2 * n + 1 :], itertools.combinations(range(n), 2), strict=True
        ):
            curve[:, i, j] = curve[:, j, i] = (both - up[i] - up[j] + here) / h**2

        free = np.empty(slope.shape, dtype=bool)
        for i, (name, parameter) in enumerate(self.layout.items()):
            value = self.params[name]
            stuck = np.where(slope[:, i] > 0, value >= parameter.upper, value <= parameter.lower)
            free[:, i] = ~stuck & np.isnan(held(name, np.full(len(here), np.nan)))
        slope = np.nan_to_num(np.where(free, slope, 0))
        curve = np.nan_to_num(np.where(free[:, :, None] & free[:, None, :], curve, 0))
        # Absolute curvatures make this an ascent direction where the surface is not concave.
        sizes, axes = np.linalg.eigh(curve)
        along = np.einsum("kij,ki->kj", axes, slope) / (np.abs(sizes) + 1e-12)
        step = np.einsum("kij,kj->ik", axes, np.clip(along, -_LONGEST_STEP, _LONGEST_STEP)) * free.T

        best, waiting = dict(self.params), np.ones(len(here), dtype=bool)
        for shrink in 1, 0.25, 0.05, 0.005:
            trial = {
                name: held(name, np.clip(value, self.layout[name].lower, self.layout[name].upper))
                for name, value in self._moved(shrink * step).items()
            }
            gain = self.objective(trial) - here
            best = {name: np.where(waiting & (gain > 0), trial[name], best[name]) for name in best}
            waiting &= ~(gain > -1e-11 * np.abs(here))
            if not waiting.any():
                break
        return best
