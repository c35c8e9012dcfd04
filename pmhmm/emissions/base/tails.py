"""The probability beyond a limit, for any family of single values, with its slopes."""

import numpy as np

from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels.calls import Call, in_python
from pmhmm.parameters.kinds import LINKS
from pmhmm.parameters.layout import views
from pmhmm.support.types import Array, Params

_STEP = 1e-5


class TailPart(Part):
    """It adds to what the family's own part has written, at the `steps` that lie on the `limit`.

    The slopes are central differences. Each call into SciPy is dear, so all the moved parameters
    go into one, as further states.
    """

    def __init__(self, family: Family, site: Site, steps: Array, limit: float, above: bool) -> None:
        self.family, self.site, self.steps, self.layout = family, site, steps, family.layout()
        self.limit, self.above = np.full((1, 1), limit), above
        self.p, self.slopes = (
            views(self.layout, site.n_states, a) for a in (site.values, site.slopes)
        )
        self.cells = [
            (name, cell) for name, item in self.layout.items() for cell in np.ndindex(item.shape)
        ]
        self.sample = site.sample.take(steps if site.shifts else steps[:1])
        self.scale = float(site.sample.scale)

    def _by_cell(self, table: Array, name: str) -> Array:
        shape = self.p[name].shape
        return table[:, : self.p[name].size].reshape(len(table), *shape)

    @np.errstate(all="ignore")
    def _logs(self, each: list[Params]) -> Array:
        """Shape (len(each), steps or 1, K)."""
        n, shifts = self.site.n_states, {}
        for name, table in self.site.shifts.items():
            own = self._by_cell(table[self.steps], name).reshape(len(self.steps), n, -1)[..., 0]
            shifts[name] = np.tile(own, len(each))
        params = {name: np.concatenate([p[name] for p in each]) for name in self.layout}
        (marginal,) = self.family.marginals(self.sample.moved(shifts), params)
        at = self.limit
        beyond = marginal.sf(at) + marginal.mass(at) if self.above else marginal.cdf(at)
        return np.log(np.maximum(beyond, 1e-300)).reshape(-1, len(each), n).swapaxes(0, 1)

    def _size(self, name: str) -> float:
        return _STEP * (self.scale if self.layout[name].kind == "real" else 1.0)

    def _moved(self, name: str, cell: tuple[int, ...], sign: int) -> Params:
        """On the scale of its link. A simplex's slopes are those in its logarithms."""
        value, link = self.p[name].copy(), LINKS.get(self.layout[name].kind, LINKS["positive"])
        own = np.moveaxis(value, 0, -1)[cell]
        own[:] = link.backward(link.forward(own) + sign * self._size(name))
        return self.p | {name: value}

    def _fill(self) -> float:
        self.site.table[self.steps, : self.site.n_states] += self._logs([self.p])[0]
        return 0.0

    @np.errstate(all="ignore")
    def _pull_back(self) -> float:
        logs = self._logs([self._moved(*cell, sign) for cell in self.cells for sign in (1, -1)])
        weights = self.site.weights[self.steps, : self.site.n_states]
        for (name, cell), up, down in zip(self.cells, logs[::2], logs[1::2], strict=True):
            slopes = weights * (up - down) / (2 * self._size(name))
            self.slopes[name][:, *cell] += slopes.sum(axis=0)
            if name in self.site.d_shifts:
                table = self._by_cell(self.site.d_shifts[name], name)
                np.moveaxis(table, (0, 1), (-2, -1))[cell][self.steps] = slopes
        return 0.0

    def forward(self) -> list[Call]:
        return [in_python(self._fill)]

    def backward(self) -> list[Call]:
        return [in_python(self._pull_back)]

    def update(self) -> list[Call]:
        raise TypeError("A censored family has no M-step.")
