"""Priors of single parameters: a density for NumPy, and the same variable for PyMC.

PyMC is imported only when a model is built, so that a fit never pays for it.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, i0e, xlog1py, xlogy

from pmhmm._types import Array, Tensor


@dataclass(frozen=True)
class Law:
    """A prior whose class name and fields, in order, are those of a PyMC distribution."""

    def logpdf(self, value: Array) -> Array:
        raise NotImplementedError

    def has_mode(self) -> bool:
        """Whether the density is bounded, as a MAP fit needs."""
        return True

    def variable(self, name: str, dims: tuple[str, ...] | None) -> Tensor:
        import pymc as pm

        return getattr(pm, type(self).__name__)(name, *vars(self).values(), dims=dims)


@dataclass(frozen=True)
class Normal(Law):
    mu: Any
    sigma: Any

    def logpdf(self, value: Array) -> Array:
        return -0.5 * ((value - self.mu) / self.sigma) ** 2 - np.log(
            self.sigma * np.sqrt(2 * np.pi)
        )


@dataclass(frozen=True)
class Gamma(Law):
    alpha: float
    beta: float

    def logpdf(self, value: Array) -> Array:
        constant = self.alpha * np.log(self.beta) - gammaln(self.alpha)
        return constant + xlogy(self.alpha - 1, value) - self.beta * value

    def has_mode(self) -> bool:
        return self.alpha >= 1


@dataclass(frozen=True)
class InverseGamma(Law):
    alpha: float
    beta: float

    def logpdf(self, value: Array) -> Array:
        constant = self.alpha * np.log(self.beta) - gammaln(self.alpha)
        return constant - (self.alpha + 1) * np.log(value) - self.beta / value


@dataclass(frozen=True)
class VarianceInverseGamma(InverseGamma):
    """For a parameter of kind "sd": its square is inverse gamma, and `logpdf` is on that scale."""

    def logpdf(self, value: Array) -> Array:
        return super().logpdf(value**2)

    def variable(self, name: str, dims: tuple[str, ...] | None) -> Tensor:
        from pmhmm.emissions.scale_variables import standard_deviation

        return standard_deviation(name, self.alpha, self.beta, dims)


@dataclass(frozen=True)
class Beta(Law):
    alpha: float
    beta: float

    def logpdf(self, value: Array) -> Array:
        kernel = xlogy(self.alpha - 1, value) + xlog1py(self.beta - 1, -value)
        return kernel - betaln(self.alpha, self.beta)

    def has_mode(self) -> bool:
        return min(astuple(self)) >= 1


@dataclass(frozen=True)
class VonMises(Law):
    mu: Any
    kappa: Any

    def logpdf(self, value: Array) -> Array:
        return self.kappa * (np.cos(value - self.mu) - 1) - np.log(2 * np.pi * i0e(self.kappa))


@dataclass(frozen=True)
class Dirichlet(Law):
    a: Array

    def logpdf(self, value: Array) -> Array:
        constant = gammaln(self.a.sum(axis=-1)) - gammaln(self.a).sum(axis=-1)
        return constant + xlogy(self.a - 1, value).sum(axis=-1)

    def has_mode(self) -> bool:
        return bool(self.a.min() >= 1)
