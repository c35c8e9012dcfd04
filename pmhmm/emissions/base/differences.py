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
    """It stands in for `Compiled`. It works on the distinct values, unless they have shifts."""

    def __init__(self, family: Any, site: Site, inputs: Array, counted: Array) -> None:
        self.family, self.site, self.layout = family, site, family.layout()
        self.padded_width, self.counted = (
            inputs.shape[1],
            dict(zip(self.layout, counted, strict=True)),
        )
        self.p = dict(zip(self.layout, inputs[:, : site.n_states], strict=True))
        sample = site.sample
        self.steps: Any = np.flatnonzero(sample.seen) if site.shifts else slice(-1)
        rows = sample if site.shifts else sample.distinct
        self.y, self.exposure = rows.values[self.steps, None], rows.exposure[self.steps, None]

    def _logpdf(self, p: Params) -> Array:
        p = {name: value[..., None, :] for name, value in p.items()}
        for name, shift in self.site.shifts.items():
            p[name] = self.layout[name].shifted(p[name], shift[self.steps, : self.site.n_states])
        return self.family.logpdf(self.y, p, self.exposure)

    def _writing(self, table: Array, function: Callable[[], Any], add: bool = False) -> list[Call]:
        def rows() -> Array:
            own = (
                table[:, : self.site.n_states].copy()
                if add
                else np.zeros((len(table), self.site.n_states))
            )
            own[self.steps] += function()
            return own

        return self._filling(table, rows)[0]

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
        logs = self._logpdf(p)
        return np.einsum(
            "...uk,uk->...k", np.maximum(logs, -1e250), weights[self.steps]
        ) + self._log_prior(p)

    def _steps(self, size: float) -> Array:
        steps = np.full((len(self.p), self.site.n_states), size)
        locations = [item.kind in ("real", "angle") for item in self.layout.values()]
        if any(locations) and not self.family.discrete:
            steps[locations] *= self.family.width(self.p)
        return steps

    def _around(self, size: float, count: int | None, weights: Array) -> tuple[Array, Array]:
        """The objective at the stencil's first points, and the step in each parameter."""
        steps, moved = self._steps(size), {}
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
        return np.nan_to_num(
            [weights[self.steps].sum(axis=0), here, *((up - down) / (2 * steps)), *curves]
        )

    def table(self, table: Array, add: bool) -> list[Call]:
        return self._writing(table, lambda: self._logpdf(self.p), add)

    def shift_slopes(self, name: str, table: Array) -> list[Call]:
        def slopes() -> Array:
            step, item = self._steps(1e-5)[list(self.p).index(name)], self.layout[name]
            up, down = (self.p | {name: item.shifted(self.p[name], s)} for s in (step, -step))
            return (self._logpdf(up) - self._logpdf(down)) / (2 * step)

        return self._writing(table, slopes)

    def log_prior(self, weights: Array) -> tuple[list[Call], Array]:
        return self._rows(1, lambda: self._log_prior(self.p))

    def width(self, weights: Array) -> tuple[list[Call], Array] | None:
        return None if self.family.discrete else self._rows(1, lambda: self.family.width(self.p))

    def objective(self, order: int, weights: Array) -> tuple[list[Call], Array]:
        n, seen = len(self.p), weights[:, : self.site.n_states]
        if order == 0:
            return self._rows(1, lambda: self._objective(self.p, seen))
        if order == 1:
            return self._rows(n, lambda: self._slopes(seen))
        return self._rows(2 + n * (n + 3) // 2, lambda: self._surface(seen))
