"""PyMC variables under conjugate priors that PyMC lacks, as for an sd or a covariance.

They are free variables under the parameter's own name, so that posterior draws of `sigma` or
`cov` are all that PyMC's predictive functions need.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import stats
from scipy.special import multigammaln

from pmhmm.support.types import Array, Distribution, Numeric, Tensor


def _sd_dist(alpha: Tensor, beta: Tensor, size: Tensor) -> Tensor:
    return pt.sqrt(pm.InverseGamma.dist(alpha, beta, size=size))


def _sd_logp(value: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    return pm.logp(pm.InverseGamma.dist(alpha, beta), value**2) + pt.log(2 * value)


def standard_deviation(alpha: float, beta: float) -> Distribution:
    """A variable whose square is inverse gamma."""
    log = pm.distributions.transforms.log
    options = {"dist": _sd_dist, "logp": _sd_logp, "default_transform": log}
    return pm.CustomDist, (alpha, beta), options


def _lomax_dist(shape: Tensor, scale: Tensor, size: Tensor) -> Tensor:
    return scale * pt.expm1(pm.Exponential.dist(shape, size=size))


def _lomax_logp(value: Tensor, shape: Tensor, scale: Tensor) -> Tensor:
    return pt.log(shape / scale) - (shape + 1) * pt.log1p(value / scale)


def lomax(shape: float, scale: Numeric) -> Distribution:
    log = pm.distributions.transforms.log
    options = {"dist": _lomax_dist, "logp": _lomax_logp, "default_transform": log}
    return pm.CustomDist, (shape, scale), options


class CovarianceTransform(Transform):
    """A covariance matrix as the free entries of its Cholesky factor, with a log diagonal."""

    name = "cholesky"
    ndim_supp = 2

    def __init__(self, structure: str, size: int) -> None:
        cells = [(i, j) for i in range(size) for j in range(i + 1)]
        cells = cells if structure == "full" else [(i, i) for i in range(size)]
        self.basis = np.zeros((len(cells), size, size))
        for number, (i, j) in enumerate(cells):
            self.basis[number, i, j] = 1
        if structure == "spherical":
            self.basis = self.basis.sum(axis=0, keepdims=True)
        self.on_diagonal = np.einsum("nii->n", self.basis) > 0
        self.powers = np.full(len(self.basis), 2.0)
        if structure == "full":
            self.powers = np.array([(size + 1.0 - i) * (i == j) for i, j in cells])

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        picks = self.basis / self.basis.sum(axis=(1, 2), keepdims=True)
        entries = (pt.linalg.cholesky(value)[..., None, :, :] * picks).sum(axis=(-2, -1))
        return pt.switch(self.on_diagonal, pt.log(pt.switch(self.on_diagonal, entries, 1)), entries)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        entries = pt.switch(self.on_diagonal, pt.exp(value), value)
        lower = (entries[..., None, None] * self.basis).sum(axis=-3)
        return lower @ lower.mT

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return (value * self.powers).sum(axis=-1) + np.log(2) * self.on_diagonal.sum()


def covariance(structure: str, alpha: float, beta: Array) -> Distribution:
    """A covariance whose variances are InverseGamma(alpha, beta); inverse Wishart if full."""
    size = len(beta)
    freedom = 2 * alpha + size - 1
    distinct = 1 if structure == "spherical" else size

    def logp(value: Tensor, scale: Tensor) -> Tensor:
        if structure != "full":
            variances = pt.diagonal(value, axis1=-2, axis2=-1)[..., :distinct]
            return pm.logp(pm.InverseGamma.dist(alpha, beta[:distinct]), variances).sum(axis=-1)
        lower = pt.linalg.cholesky(value)
        whitened = pt.linalg.solve_triangular(lower, np.diag(np.sqrt(beta)), lower=True, b_ndim=2)
        log_root = pt.log(pt.diagonal(lower, axis1=-2, axis2=-1)).sum(axis=-1)
        constant = freedom / 2 * np.log(beta).sum() - multigammaln(freedom / 2, size)
        return constant - (freedom + size + 1) * log_root - (whitened**2).sum(axis=(-2, -1))

    def random(scale: Array, rng: np.random.Generator, size: tuple[int, ...] | None) -> Array:
        batch = () if size is None else tuple(size)
        if structure != "full":
            variances = beta[:distinct] / rng.gamma(alpha, size=(*batch, distinct))
            return variances[..., None] * np.eye(len(beta))
        draws = stats.invwishart.rvs(freedom, np.diag(2 * beta), int(np.prod(batch)), rng)
        return np.reshape(draws, (*batch, len(beta), len(beta)))

    options = {
        "logp": logp,
        "random": random,
        "support_point": lambda rv, size, scale: pt.zeros_like(rv) + scale,
        "signature": "(d,d)->(d,d)",
        "default_transform": CovarianceTransform(structure, size),
    }
    return pm.CustomDist, (np.diag(beta),), options
