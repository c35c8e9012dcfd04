"""Priors of single parameters: a density for NumPy or for tracing, and the same variable for PyMC.

PyMC is imported only when a model is built, so that a fit never pays for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, i0e, multigammaln, xlog1py, xlogy

from pmhmm._compiled.kernels.calls import LOG_ROOT_TAU
from pmhmm.support.types import Array, Distribution, Numeric, Tensor

Dims = tuple[str, ...] | None
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Law:
    """A prior whose class name and fields, in order, are those of a PyMC distribution."""

    def logpdf(self, value: Numeric) -> Numeric:
        raise NotImplementedError

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        """Values of this shape, to which the fields broadcast."""
        import pymc as pm

        kind, arguments, options = self.distribution()
        return pm.draw(kind.dist(*arguments, **options, shape=shape), random_seed=rng)

    def has_mode(self) -> bool:
        """Whether the density is bounded, as a MAP fit needs."""
        return True

    def distribution(self) -> Distribution:
        """A PyMC class, with its arguments by position and by name."""
        import pymc as pm

        return getattr(pm, type(self).__name__), tuple(vars(self).values()), {}

    def variable(self, name: str, dims: Dims) -> Tensor:
        kind, arguments, options = self.distribution()
        return kind(name, *arguments, **options, dims=dims)


@dataclass(frozen=True)
class Normal(Law):
    mu: Numeric
    sigma: Numeric

    def logpdf(self, value: Numeric) -> Numeric:
        return -0.5 * ((value - self.mu) / self.sigma) ** 2 - (np.log(self.sigma) + LOG_ROOT_TAU)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return rng.normal(self.mu, self.sigma, shape)


@dataclass(frozen=True)
class HalfNormal(Law):
    sigma: Numeric

    def logpdf(self, value: Numeric) -> Numeric:
        return Normal(0.0, self.sigma).logpdf(value) + np.log(2)


@dataclass(frozen=True)
class Gamma(Law):
    alpha: float
    beta: float

    def logpdf(self, value: Numeric) -> Numeric:
        constant = self.alpha * np.log(self.beta) - gammaln(self.alpha)
        return constant + xlogy(self.alpha - 1, value) - self.beta * value

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return rng.gamma(self.alpha, size=shape) / self.beta

    def has_mode(self) -> bool:
        return bool(np.min(self.alpha) >= 1)


@dataclass(frozen=True)
class InverseGamma(Law):
    alpha: float
    beta: float

    def logpdf(self, value: Numeric) -> Numeric:
        constant = self.alpha * np.log(self.beta) - gammaln(self.alpha)
        return constant - (self.alpha + 1) * np.log(value) - self.beta / value

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return self.beta / rng.gamma(self.alpha, size=shape)


@dataclass(frozen=True)
class VarianceInverseGamma(InverseGamma):
    """For a parameter of kind "sd": its square is inverse gamma, and `logpdf` is on that scale."""

    def logpdf(self, value: Numeric) -> Numeric:
        return super().logpdf(value**2)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return np.sqrt(super().draw(shape, rng))

    def distribution(self) -> Distribution:
        from pmhmm.parameters.custom_priors import standard_deviation

        return standard_deviation(self.alpha, self.beta)


@dataclass(frozen=True)
class Lomax(Law):
    """An exponential whose rate is Gamma(`shape`, rate `scale`). Its tail falls as a power."""

    shape: float
    scale: Numeric

    def logpdf(self, value: Numeric) -> Numeric:
        return np.log(self.shape / self.scale) - (self.shape + 1) * np.log1p(value / self.scale)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return self.scale * rng.pareto(self.shape, shape)

    def distribution(self) -> Distribution:
        from pmhmm.parameters.custom_priors import lomax

        return lomax(self.shape, self.scale)


@dataclass(frozen=True)
class Beta(Law):
    alpha: float
    beta: float

    def logpdf(self, value: Numeric) -> Numeric:
        kernel = xlogy(self.alpha - 1, value) + xlog1py(self.beta - 1, -value)
        return kernel - betaln(self.alpha, self.beta)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return rng.beta(self.alpha, self.beta, shape)

    def has_mode(self) -> bool:
        return bool(min(np.min(self.alpha), np.min(self.beta)) >= 1)


@dataclass(frozen=True)
class VonMises(Law):
    mu: Numeric
    kappa: Numeric

    def logpdf(self, value: Numeric) -> Numeric:
        # The cosine less 1, with the digits that a narrow state needs.
        fall = -2 * self.kappa * np.sin(value / 2 - self.mu / 2) ** 2
        return fall - np.log(2 * np.pi * i0e(self.kappa))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return rng.vonmises(self.mu, self.kappa, shape)


class PowerTerms(NamedTuple):
    """A log density that is `constant` plus the sum of `counts` times the cells' logarithms."""

    counts: Array
    constant: float


@dataclass(frozen=True)
class Dirichlet(Law):
    a: Numeric

    def given(self, fixed: Array) -> PowerTerms:
        """The density of the free cells' shares of what the `fixed` ones leave in their rows."""
        free = np.isnan(fixed)
        a, rows = np.where(free, self.a, 1.0), free.any(axis=-1)
        room = 1 - np.nansum(fixed, axis=-1)
        constant = gammaln((a * free).sum(axis=-1)[rows]).sum() - gammaln(a).sum()
        return PowerTerms(a - 1, float(constant - xlogy((a - 1).sum(axis=-1), room).sum()))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        """Not yet divided by their sums, so that some cells can be fixed first."""
        return rng.gamma(self.a, size=shape) + 1e-300

    def has_mode(self) -> bool:
        return bool(np.min(self.a) >= 1)


@dataclass(frozen=True)
class MvNormal(Law):
    mu: Numeric
    cov: Numeric

    def logpdf(self, value: Numeric) -> Numeric:
        """Of arrays. It is cell by cell, each given those before it."""
        root = np.linalg.cholesky(self.cov)
        z = np.linalg.solve(root, (value - self.mu)[..., None])[..., 0]
        return Normal(0.0, 1.0).logpdf(z) - np.log(np.einsum("...ii->...i", root))

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        return self.mu + (np.linalg.cholesky(self.cov) @ rng.standard_normal((*shape, 1)))[..., 0]


class TraceTerms(NamedTuple):
    """A log density of constant - (power log|cov| + tr(diag(scale) / cov)) / 2."""

    power: float
    scale: Array
    constant: float


@dataclass(frozen=True)
class Covariance(Law):
    """Variances that are InverseGamma(alpha, beta); inverse Wishart if the `structure` is full."""

    structure: str
    alpha: float
    beta: Array

    def terms(self) -> TraceTerms:
        size, alpha, beta = len(self.beta), self.alpha, self.beta
        if self.structure == "full":
            half = alpha + (size - 1) / 2
            constant = half * np.log(beta).sum() - multigammaln(half, size)
            return TraceTerms(2.0 * (alpha + size), 2 * beta, constant)
        # A spherical matrix has one variance, which its cells share.
        share = 1 / size if self.structure == "spherical" else 1.0
        constant = (alpha * np.log(beta) - gammaln(alpha)).sum()
        return TraceTerms(share * (2 * alpha + 2), share * 2 * beta, share * constant)

    def draw(self, shape: Shape, rng: np.random.Generator) -> Array:
        size, rank = len(self.beta), np.arange(len(self.beta))
        if self.structure != "full":
            each = 1 if self.structure == "spherical" else size
            return self.beta / rng.gamma(self.alpha, size=(*shape[:-2], 1, each)) * np.eye(size)
        # Bartlett's factor of a Wishart matrix.
        lower = np.tril(rng.standard_normal(shape), -1)
        lower[..., rank, rank] = np.sqrt(rng.chisquare(2 * self.alpha + rank[::-1], shape[:-1]))
        root = np.linalg.inv(lower) * np.sqrt(2 * self.beta)
        return root.mT @ root

    def distribution(self) -> Distribution:
        from pmhmm.parameters.custom_priors import covariance

        return covariance(self.structure, self.alpha, self.beta)
