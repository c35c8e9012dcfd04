"""The distribution of one cell given the state, for residuals, moments, forecasts and draws."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import i0e, i1e

from pmhmm._types import Array
from pmhmm.emissions.parameters import wrap_angle


class Marginal:
    """A SciPy distribution with its arguments. Freezing one costs more than using it."""

    def __init__(self, distribution: Any, **arguments: Any) -> None:
        self.distribution, self.arguments = distribution, arguments
        self.discrete = isinstance(distribution, stats.rv_discrete)

    def _call(self, method: str, *values: Any, **options: Any) -> Array:
        return getattr(self.distribution, method)(*values, **self.arguments, **options)

    def logpdf(self, y: Array) -> Array:
        return self._call("logpmf" if self.discrete else "logpdf", y)

    def cdf(self, y: Array) -> Array:
        return self._call("cdf", y)

    def sf(self, y: Array) -> Array:
        return self._call("sf", y)

    def mass(self, y: Array) -> Array:
        """P(Y = y)."""
        return self._call("pmf", y) if self.discrete else np.zeros(())

    def bracket(self, q: float) -> tuple[Array, Array]:
        """Bounds on the quantile."""
        quantile = self._call("ppf", q)
        return quantile, quantile

    def mean(self) -> Array:
        return self._call("mean")

    def var(self) -> Array:
        return self._call("var")

    def mixed_mean(self, weights: Array) -> Array:
        """The mean when the state has these probabilities, which are the last axis."""
        return (weights * self.mean()).sum(axis=-1)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._call("rvs", size=size, random_state=rng)


class WithZeros(Marginal):
    """A distribution on the non-negative numbers with probability `psi`, and otherwise 0."""

    def __init__(self, psi: Array, distribution: Any, **arguments: Any) -> None:
        super().__init__(distribution, **arguments)
        self.psi = psi

    def cdf(self, y: Array) -> Array:
        return (1 - self.psi) * (y >= 0) + self.psi * super().cdf(y)

    def sf(self, y: Array) -> Array:
        return (1 - self.psi) * (y < 0) + self.psi * super().sf(y)

    def mass(self, y: Array) -> Array:
        return (1 - self.psi) * (y == 0) + self.psi * super().mass(y)

    def bracket(self, q: float) -> tuple[Array, Array]:
        return np.zeros(1), super().bracket(q)[1]

    def mean(self) -> Array:
        return self.psi * super().mean()

    def var(self) -> Array:
        return self.psi * (super().var() + (1 - self.psi) * super().mean() ** 2)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return super().draw(size, rng) * (rng.random(size) < self.psi)


class OnCircle(Marginal):
    """A von Mises distribution, cut open at -pi. Its mean is a direction; it has no variance."""

    def cdf(self, y: Array) -> Array:
        return np.clip(super().cdf(y) - super().cdf(np.array(-np.pi)), 0, 1)

    def sf(self, y: Array) -> Array:
        return 1 - self.cdf(y)

    def bracket(self, q: float) -> tuple[Array, Array]:
        return np.array([-np.pi]), np.array([np.pi])

    def var(self) -> Array:
        return np.full(np.shape(self.arguments["loc"]), np.nan)

    def mixed_mean(self, weights: Array) -> Array:
        kappa, mu = self.arguments["kappa"], self.arguments["loc"]
        return np.angle((weights * i1e(kappa) / i0e(kappa) * np.exp(1j * mu)).sum(axis=-1))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return wrap_angle(rng.vonmises(self.arguments["loc"], self.arguments["kappa"], size))


class Table(Marginal):
    """Probabilities of the codes 0, 1, ... on the last axis. `scores` are their numeric values."""

    def __init__(self, p: Array, scores: Array) -> None:
        self.p, self.scores, self.discrete = p, scores, True
        self.codes = np.arange(len(scores))

    def cdf(self, y: Array) -> Array:
        return (self.p * (self.codes <= y[..., None])).sum(axis=-1)

    def sf(self, y: Array) -> Array:
        return (self.p * (self.codes > y[..., None])).sum(axis=-1)

    def mass(self, y: Array) -> Array:
        return (self.p * (self.codes == y[..., None])).sum(axis=-1)

    def bracket(self, q: float) -> tuple[Array, Array]:
        return self.codes[:1], self.codes[-1:]

    def mean(self) -> Array:
        return self.p @ self.scores

    def var(self) -> Array:
        return self.p @ self.scores**2 - self.mean() ** 2

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return (self.p.cumsum(axis=-1)[..., :-1] <= rng.random((size, 1))).sum(axis=-1)
