"""A family whose formulas cannot be traced runs in NumPy, with finite differences.

No state's objective depends on another state's parameters, so one evaluation moves them all.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from pmhmm.emissions.base.site import Site
from pmhmm.kernels.calls import Call, in_python
from pmhmm.parameters.kinds import LINKS
from pmhmm.support.types import Array, Params


@functools.cache
def _stencil(n: int) -> Array:
    """Each unit vector, its negative, the origin, and each sum of two."""
    eye = np.eye(n)
    pairs = [eye[i] + eye[j] for i, j in itertools.combinations(range(n), 2)]
    return np.vstack([eye, -eye, np.zeros(n), *pairs]).T[:, :, None]


class Differences:
    """It stands in for `Compiled`, and works on the distinct values."""

    def __init__(self, family: Any, site: Site, inputs: Array, counted: Array) -> None:
        self.family, self.site, self.layout = family, site, family.layout()
        self.padded_width, self.counted = (
            inputs.shape[1],
            dict(zip(self.layout, counted, strict=True)),
        )
        self.p = dict(zip(self.layout, inputs[:, : site.n_states], strict=True))
        self.y, self.exposure = site.sample.levels.y[:, None], site.sample.levels.exposure[:, None]

    def _filling(self, rows: Array, function: Callable[[], Any]) -> tuple[list[Call], Array]:
        @np.errstate(all="ignore")
        def fill() -> float:
            rows[:, : self.site.n_states] = function()
            return 0.0

        return [in_python(fill)], rows

    def _rows(self, count: int, function: Callable[[], Any]) -> tuple[list[Call], Array]:
        return self._filling(np.zeros((count, self.padded_width)), function)

    def _log_prior(self, p: Params) -> Any:
        laws = {} if self.site.hyper is None else self.family.priors(self.site.hyper, p)
        shares = self.counted
        return sum(np.where(shares[n] > 0, shares[n] * laws[n].logpdf(p[n]), 0.0) for n in laws)

    def _objective(self, p: Params, weights: Array) -> Array:
        logs = self.family.logpdf(self.y, {n: v[..., None, :] for n, v in p.items()}, self.exposure)
        return np.einsum("...uk,uk->...k", np.maximum(logs, -1e250), weights) + self._log_prior(p)

    def _around(self, size: float, count: int | None, weights: Array) -> tuple[Array, Array]:
        """The objective at the stencil's first points, and the step in each parameter."""
        steps, moved = np.full((len(self.p), self.site.n_states), size), {}
        locations = [item.kind in ("real", "angle") for item in self.layout.values()]
        if any(locations) and not self.family.discrete:
            steps[locations] *= self.family.width(self.p)
        stencil = _stencil(len(self.p))[:, :count]
        for (name, item), step, signs in zip(self.layout.items(), steps, stencil, strict=True):
            link = LINKS[item.kind]
            moved[name] = link.backward(link.forward(self.p[name]) + step * signs)
        return self._objective(moved, weights), steps

    def _slopes(self, weights: Array) -> Array:
        n = len(self.p)
        values, steps = self._around(1e-5, 2 * n, weights)
        return (values[:n] - values[n:]) / (2 * steps)

    def _surface(self, weights: Array) -> Array:
        n = len(self.p)
        values, steps = self._around(1e-3, None, weights)
        steps[[item.kind == "real" for item in self.layout.values()]] /= self.site.sample.scale
        up, down, here = values[:n], values[n : 2 * n], values[2 * n]
        both = dict(zip(itertools.combinations(range(n), 2), values[2 * n + 1 :], strict=True))
        curves = [
            (up[i] + down[i] - 2 * here if i == j else both[j, i] - up[i] - up[j] + here)
            / (steps[i] * steps[j])
            for i in range(n)
            for j in range(i + 1)
        ]
        return np.nan_to_num([weights.sum(axis=0), here, *((up - down) / (2 * steps)), *curves])

    def table(self, table: Array, add: bool) -> list[Call]:
        return self._filling(table[:-1], lambda: self.family.logpdf(self.y, self.p, self.exposure))[
            0
        ]

    def log_prior(self, weights: Array) -> tuple[list[Call], Array]:
        return self._rows(1, lambda: self._log_prior(self.p))

    def width(self, weights: Array) -> tuple[list[Call], Array] | None:
        return None if self.family.discrete else self._rows(1, lambda: self.family.width(self.p))

    def objective(self, order: int, weights: Array) -> tuple[list[Call], Array]:
        n, seen = len(self.p), weights[:-1, : self.site.n_states]
        if order == 0:
            return self._rows(1, lambda: self._objective(self.p, seen))
        if order == 1:
            return self._rows(n, lambda: self._slopes(seen))
        return self._rows(2 + n * (n + 3) // 2, lambda: self._surface(seen))
