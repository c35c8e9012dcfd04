"""Values that were rounded to a grid."""

from dataclasses import dataclass

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.family import Family, Location
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import custom_distribution
from pmhmm.emissions.wrapper import Altered
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params, Tensor

# In steps of the grid: room for the digits that a file or a change of units has lost.
OFF_GRID = 0.05
_LEAST_MASS = 1e-7


class _OnGrid(Marginal):
    def __init__(self, inner: Marginal, step: float, origin: float, least: float) -> None:
        self.inner, self.step, self.origin, self.least = inner, step, origin, least
        self.discrete = False

    def _edge(self, y: Array, ahead: int = 0) -> Array:
        """Above the last point of the grid up to y, or that many points further."""
        point = (
            self.origin + (np.floor((y - self.origin) / self.step + OFF_GRID) + ahead) * self.step
        )
        # Below the lowest point there is only any mass at zero.
        lowest = np.where((y > 0) | ((y == 0) & (ahead == 0)), 0.0, -np.inf)
        return np.where(point < self.least - self.step / 2, lowest, point + self.step / 2)

    def cdf(self, y: Array) -> Array:
        return self.inner.cdf(self._edge(y))

    def sf(self, y: Array) -> Array:
        return self.inner.sf(self._edge(y))

    def mass(self, y: Array) -> Array:
        """Each tail from its own side, so that it keeps its digits."""
        low, high = self._edge(y, -1), self._edge(y)
        below = self.inner.cdf(high)
        upper = self.inner.sf(low) - self.inner.sf(high)
        return np.where(below < 0.5, below - self.inner.cdf(low), upper)

    def snapped(self, y: Array) -> Array:
        point = self.origin + np.rint((y - self.origin) / self.step) * self.step
        return np.where(np.abs(y - point) < 1.001 * OFF_GRID * self.step, point, y)

    def bracket(self, q: float) -> tuple[Array, Array]:
        lower, upper = self.inner.bracket(q)
        return lower - self.step, upper + self.step

    def mean(self) -> Array:
        return self.inner.mean()

    def var(self) -> Array:
        return self.inner.var() + self.step**2 / 12  # Sheppard's correction

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        drawn = self.inner.draw(size, rng)
        points = self.origin + np.round((drawn - self.origin) / self.step) * self.step
        return np.where(self.inner.mass(drawn) > 0, drawn, np.maximum(points, self.least))


def pymc_logcdf(family: Family, distribution: Tensor, value: Tensor) -> Tensor:
    import pymc as pm

    try:
        return pm.logcdf(distribution, value)
    except NotImplementedError:
        raise InputError(
            f"PyMC has no distribution function for the {family.title} family. Use pmhmm.sample, "
            "which needs no PyMC model."
        ) from None


@dataclass(frozen=True)
class Rounded(Altered):
    """A continuous `family` whose values were rounded to `origin` plus a multiple of `step`.

    A value's density is the probability of its interval, divided by `step`, so the likelihood can
    be compared with that of the plain family, and no state can collapse. A positive value is never
    rounded down to 0, and any mass at zero stays a probability. Prior: the family's.
    """

    name = "rounded"
    commutes_with = ("mixture",)
    on_grid = True
    step: float
    origin: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.step < np.inf:
            raise InputError(f"step must be a positive number, not {self.step!r}.")
        if self.family.domain() not in ("real", "positive"):
            raise InputError(
                f"Rounded needs a real or a positive family, and not {self.family.title!r}."
            )
        object.__setattr__(self, "step", float(self.step))
        object.__setattr__(self, "origin", float(self.origin) % self.step)

    @property
    def title(self) -> str:
        return f"{self.family.title} (rounded to {self.step:g})"

    def locations(self) -> list[Location]:
        """A shift would take the values off the grid, so there can be no lags."""
        return []

    def read(self, data: Observations) -> Response:
        response = super().read(data)
        steps = (response.values - self.origin) / self.step
        off = (np.abs(steps - np.round(steps)) > OFF_GRID) & ~np.isin(response.values, self.atoms())
        data.require(off, f"rounded values must be {self.origin:g} plus multiples of {self.step:g}")
        return response

    @property
    def _least(self) -> float:
        """The lowest point of the grid, which takes all values below it."""
        if self.domain() != "positive":
            return -np.inf
        return self.origin + self.step if self.origin < OFF_GRID * self.step else self.origin

    def marginal(self, p: Params, exposure: Array) -> Marginal:
        return _OnGrid(self.family.marginal(p, exposure), self.step, self.origin, self._least)

    @np.errstate(all="ignore")
    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        point = self.origin + np.rint((y - self.origin) / self.step) * self.step
        is_least, half = point < self._least + self.step / 2, self.step / 2
        family = self.family.without_atoms()
        scale = p.get("psi", 1.0) if self.atoms() else 1.0
        own = {name: p[name] for name in family.layout()}
        below, beyond = family.log_tails(np.maximum(point, self._least) + half, own, exposure)
        under, over = family.log_tails(np.where(is_least, self._least, point - half), own, exposure)
        # Each tail from its own side, so that it keeps its digits.
        is_low = below < np.log(0.5)
        outer, inner = np.where(is_low, below, over), np.where(is_low, under, beyond)
        logs = np.where(is_least, below, outer + np.log1p(-np.exp(inner - outer)))
        # Where even the probability underflows, the density at the nearer edge is close to it.
        edges = [family.logpdf(y + side * half, own, exposure) for side in (-1, 1)]
        nearer = np.where(edges[0] > edges[1], *edges)
        logs = np.where(logs > -np.inf, logs - np.log(self.step), nearer) + np.log(scale)
        return np.where(y == 0, self.family.logpdf(y, p, exposure), logs) if self.atoms() else logs

    def width(self, p: Params) -> Array:
        return np.maximum(self.family.width(p), 1e-2 * self.step)

    def spreads(self, response: Response, params: Params) -> Array:
        return np.empty((len(next(iter(params.values()))), 0))

    def guess(self, response: Response, weights: Array) -> Params:
        """With the values spread over their intervals, for a state on one value cannot move."""
        share = (np.arange(len(response.values)) * 0.618) % 1 - 0.5
        reach = np.minimum(self.step, response.values) if self.domain() == "positive" else self.step
        return self.family.guess(response.with_values(response.values + share * reach), weights)

    def pymc(self, p: dict[str, Tensor], exposure: Array) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        def logp(y: Tensor, exposure: Tensor, p: dict[str, Tensor]) -> Tensor:
            if self.atoms():  # the mass at zero is apart from the grid
                rest = Rounded(self.family.without_atoms(), self.step, self.origin)
                above = rest.pymc({name: p[name] for name in rest.layout()}, exposure)
                logs = pt.log(p["psi"]) + pm.logp(above, pt.maximum(y, self._least))
                return pt.switch(pt.eq(y, 0), pt.log1p(-p["psi"]), logs)
            inner, half = self.family.pymc(p, exposure), self.step / 2
            y = self.origin + pt.round((y - self.origin) / self.step) * self.step
            is_least = y < self._least + half
            low = pt.switch(is_least, y, y - half)
            below = pt.switch(is_least, 0.0, pt.exp(pymc_logcdf(self.family, inner, low)))
            mass = pt.exp(pymc_logcdf(self.family, inner, y + half)) - below
            # Far in a tail that difference has no digits left, and Gauss's rule serves.
            width = y + half - low
            nodes = zip(*np.polynomial.legendre.leggauss(8), strict=True)
            terms = [pm.logp(inner, low + width * (x + 1) / 2) + np.log(w / 2) for x, w in nodes]
            far = pt.logsumexp(pt.stack(terms), axis=0) + pt.log(width)
            near = pt.log(pt.maximum(mass, _LEAST_MASS))
            return pt.switch(mass > _LEAST_MASS, near, far) - np.log(self.step)

        return custom_distribution(self, p, exposure, logp)
