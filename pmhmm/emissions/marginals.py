"""The distribution of one cell given the state, for residuals, moments, forecasts and draws."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.types import Array, Numeric


def _as_mean(moment: Array) -> Array:
    return np.angle(moment) if np.iscomplexobj(moment) else moment


class Marginal:
    """A SciPy distribution with its arguments. Freezing one costs more than using it."""

    is_circular = False

    def __init__(
        self, distribution: stats.rv_continuous | stats.rv_discrete, **arguments: Numeric
    ) -> None:
        self.distribution, self.arguments = distribution, arguments
        self.discrete = isinstance(distribution, stats.rv_discrete)

    def _call(self, method: str, *values: ArrayLike, **options: Any) -> Array:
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

    def snapped(self, y: Array) -> Array:
        """With each value that `cdf` takes for a point of a grid moved onto that point."""
        return y

    def bracket(self, q: float) -> tuple[Array, Array]:
        """Bounds on the quantile."""
        quantile = self._call("ppf", q)
        return quantile, quantile

    def mean(self) -> Array:
        return self._call("mean")

    def var(self) -> Array:
        return self._call("var")

    def moment(self) -> Array:
        """What mixes linearly: the mean, or for angles the mean unit vector as a complex number."""
        return self.mean()

    def mixed_mean(self, weights: Array) -> Array:
        """The mean when the state has these probabilities, which are the last axis."""
        return _as_mean((weights * self.moment()).sum(axis=-1))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._call("rvs", size=size, random_state=rng)


class WithZeros(Marginal):
    """A distribution on the non-negative numbers with probability `psi`, and otherwise 0."""

    def __init__(
        self,
        psi: Array,
        distribution: stats.rv_continuous | stats.rv_discrete,
        **arguments: Numeric,
    ) -> None:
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
    """Angles about `loc`, cut open at -pi. Their mean is a direction, and they have no variance.

    The distribution's `cdf` must rise by 1 with each turn. `length` is that of the mean vector.
    """

    is_circular = True

    def __init__(
        self,
        length: Array,
        distribution: stats.rv_continuous | stats.rv_discrete,
        **arguments: Numeric,
    ) -> None:
        super().__init__(distribution, **arguments)
        self.length = length

    def cdf(self, y: Array) -> Array:
        within = np.clip(y, -np.pi, np.pi)
        return np.clip(super().cdf(within) - super().cdf(np.array(-np.pi)), 0, 1)

    def sf(self, y: Array) -> Array:
        return 1 - self.cdf(y)

    def bracket(self, q: float) -> tuple[Array, Array]:
        return np.array([-np.pi]), np.array([np.pi])

    def mean(self) -> Array:
        return self.arguments["loc"]

    def var(self) -> Array:
        return np.full(np.shape(self.arguments["loc"]), np.nan)

    def moment(self) -> Array:
        return self.length * np.exp(1j * self.arguments["loc"])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return wrap_angle(super().draw(size, rng))


class Blend(Marginal):
    """A mixture of `parts` within each state, by `shares` of shape (T or 1, K, parts)."""

    def __init__(self, parts: Sequence[Marginal], shares: Array) -> None:
        self.parts = parts
        self.shares = shares
        self.discrete = parts[0].discrete
        self.is_circular = parts[0].is_circular

    def snapped(self, y: Array) -> Array:
        for part in self.parts:
            y = part.snapped(y)
        return y

    def _average(self, of: Callable[[Marginal], Array]) -> Array:
        terms = [self.shares[..., c] * of(part) for c, part in enumerate(self.parts)]
        return sum(terms[1:], terms[0])

    def cdf(self, y: Array) -> Array:
        return self._average(lambda part: part.cdf(y))

    def sf(self, y: Array) -> Array:
        return self._average(lambda part: part.sf(y))

    def mass(self, y: Array) -> Array:
        return self._average(lambda part: part.mass(y))

    def bracket(self, q: float) -> tuple[Array, Array]:
        lower, upper = zip(*(part.bracket(q) for part in self.parts), strict=True)
        return functools.reduce(np.minimum, lower), functools.reduce(np.maximum, upper)

    def moment(self) -> Array:
        return self._average(lambda part: part.moment())

    def mean(self) -> Array:
        return _as_mean(self.moment())

    def var(self) -> Array:
        mean = self.mean()
        return self._average(lambda part: part.var() + (part.mean() - mean) ** 2)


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
