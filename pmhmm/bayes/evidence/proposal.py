"""A density that is close to a set of draws, and can itself be drawn from."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from pmhmm.kernels.constants import LOG_ROOT_TAU
from pmhmm.parameters.kinds import wrap_angle
from pmhmm.support.types import Array

_FOLDS = 5
# A coordinate's bend spreads over about this many standard deviations.
_KNEE = 2.0
_MOST_SKEW = 0.8


def _bend(z: Array) -> Array:
    return np.sqrt(_KNEE**2 + z**2)


def _cleaned(z: Array) -> tuple[Array, Array]:
    """The axes of the covariance, and the variances that new draws would have along them.

    With few draws for the dimension, those of the sample are mostly noise. Each fold therefore
    measures the axes of the others (Abadir, Distaso and Žikeš 2014).
    """
    whole, held = z.T @ z, np.zeros(z.shape[1])
    for fold in np.array_split(z, _FOLDS):
        held += ((fold @ np.linalg.eigh(whole - fold.T @ fold)[1]) ** 2).sum(axis=0)
    if not np.all(held > 1e-12 * len(z)):
        raise np.linalg.LinAlgError
    return np.linalg.eigh(whole)[1], isotonic_regression(held / len(z)).x


class Proposal:
    """A normal vector z whose every cell is skewed, as centre + width (z + skew sqrt(4 + z^2)).

    The logarithm of a rare move's probability is far from normal, and a large model has hundreds
    of those. An angle counts within half a turn of its mean: one period.
    """

    def __init__(self, x: Array, periodic: Array) -> None:
        self.periodic = periodic
        self.mean = x.mean(axis=0)
        self.mean[periodic] = np.angle(np.exp(1j * x[:, periodic]).mean(axis=0))
        offsets, count = self._offsets(x), len(x)
        # The sorted draws against the normal's quantiles.
        scores = ndtri((np.arange(count) + 0.5) / count)
        terms = np.column_stack([scores, _bend(scores) - _bend(scores).mean()])
        self.width, bend = np.linalg.lstsq(terms, np.sort(offsets, axis=0))[0]
        if not np.all(self.width > 1e-14 * np.abs(self.mean)):
            raise np.linalg.LinAlgError
        skew = bend / self.width
        # A skew that is within its noise shrinks towards none.
        self.skew = np.clip(skew**3 / (skew**2 + 5 / count), -_MOST_SKEW, _MOST_SKEW)
        self.centre = offsets.mean(axis=0) - self.width * self.skew * _bend(scores).mean()
        z = self._straightened(x)
        self.middle = z.mean(axis=0)
        self.axes, variances = _cleaned(z - self.middle)
        self.sds = np.sqrt(variances)

    def _offsets(self, x: Array) -> Array:
        offsets = x - self.mean
        offsets[:, self.periodic] = wrap_angle(offsets[:, self.periodic])
        return offsets

    def _straightened(self, x: Array) -> Array:
        u, room = (self._offsets(x) - self.centre) / self.width, 1 - self.skew**2
        return (u - self.skew * np.sqrt(u**2 + _KNEE**2 * room)) / room

    def _logpdf(self, z: Array, white: Array) -> Array:
        constant = (np.log(self.width * self.sds) + LOG_ROOT_TAU).sum()
        slopes = np.log1p(self.skew * z / _bend(z)).sum(axis=1)
        return -0.5 * np.einsum("ij,ij->i", white, white) - slopes - constant

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Points, their log densities, and whether each is within the period."""
        white = rng.standard_normal((count, len(self.mean)))
        z = self.middle + (white * self.sds) @ self.axes.T
        offsets = self.centre + self.width * (z + self.skew * _bend(z))
        within = np.asarray((np.abs(offsets[:, self.periodic]) < np.pi).all(axis=1))
        return self.mean + offsets, self._logpdf(z, white), within

    def logpdf(self, x: Array) -> Array:
        z = self._straightened(x)
        return self._logpdf(z, (z - self.middle) @ self.axes / self.sds)
