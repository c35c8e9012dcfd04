"""The shape of a posterior, by which NUTS scales its moves."""

from typing import NamedTuple

import numpy as np

from pmhmm.kernels.inference import plain
from pmhmm.support.types import Array

# A direction gets an axis of its own if its variance is off by more than this factor.
_WORTH_AN_AXIS = 2.0
_MOST_AXES = 40
_MOST_DRAWS = 500
# The coordinates are standardised, so even a flat direction is not much wider than this allows.
_LEAST_INFORMATION = 0.1


def _root(matrix: Array, power: float) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, 1e-12) ** power) @ axes.T


class Metric(NamedTuple):
    """Each coordinate's `scale`, and further `stretches` along a few `axes`, which are rows."""

    scale: Array
    axes: Array
    stretches: Array

    @classmethod
    def diagonal(cls, scale: Array) -> "Metric":
        return cls(plain(scale), np.zeros((0, len(scale))), np.zeros(0))

    @classmethod
    def _with_axes(cls, scale: Array, variances: Array, columns: Array) -> "Metric":
        off = np.abs(np.log(variances))
        kept = np.argsort(-off)[: min((off > np.log(_WORTH_AN_AXIS)).sum(), _MOST_AXES)]
        return cls(plain(scale), plain(columns.T[kept]), np.sqrt(variances[kept]))

    @classmethod
    def of_curvature(cls, information: Array) -> "Metric":
        """Away from a maximum, only the sizes of the curvatures count."""
        scale = np.maximum(np.abs(np.diag(information)), _LEAST_INFORMATION) ** -0.5
        sizes, axes = np.linalg.eigh(information * np.outer(scale, scale))
        least = _LEAST_INFORMATION * (scale**2 @ axes**2)
        return cls._with_axes(scale, 1 / np.maximum(np.abs(sizes), least), axes)

    @np.errstate(all="ignore")
    def learnt(self, places: Array, slopes: Array) -> "Metric":
        """The geometric mean of the draws' covariance and the inverse of their gradients'.

        It is exact for a normal posterior, however few the draws. The idea is that of nutpie.
        """
        some = slice(None, None, len(places) // _MOST_DRAWS + 1)
        places, slopes = (each[some] - each[some].mean(axis=0) for each in (places, slopes))
        scale = np.sqrt(places.std(axis=0) / slopes.std(axis=0))
        if len(np.unique(places, axis=0)) < 4 or not np.all((scale > 0) & (scale < np.inf)):
            return self
        (count, size), places, slopes = places.shape, places / scale, slopes * scale
        basis = (
            np.eye(size) if size <= 2 * count else np.linalg.qr(np.vstack([places, slopes]).T)[0]
        )
        # Imagined draws without correlations stop noise from passing for an axis.
        imagined = (2 + size / 10) * np.eye(basis.shape[1])
        wide, steep = (own.T @ own + imagined for own in (places @ basis, slopes @ basis))
        root, inverse = _root(steep, 0.5), _root(steep, -0.5)
        variances, axes = np.linalg.eigh(inverse @ _root(root @ wide @ root, 0.5) @ inverse)
        return self._with_axes(scale, np.maximum(variances, 1e-12), basis @ axes)
