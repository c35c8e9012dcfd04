"""Descriptive statistics that the peaks and the rivals share."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter
from scipy.special import expit

from pmhmm._compiled.kernels.trellis import log_sum_exp
from pmhmm.support.types import Array

# Whether a mixture has one peak or several.


def lower_peaks(heights: Array) -> Array:
    """At each point of a curve, the lower of the highest points to its left and to its right."""
    left = np.maximum.accumulate(heights, axis=-1)
    return np.minimum(left, np.maximum.accumulate(heights[..., ::-1], axis=-1)[..., ::-1])


def dips(logs: Array) -> Array:
    """Along a curve of log densities: the density over that at the lower peak beside it, or 1."""
    return np.exp(logs - lower_peaks(logs))


def ridgeline_ratio(weights: Array, means: Array, covs: Array) -> float:
    """For two normals: the density at the dip over that at the lower mode, or 1 with one mode.

    All their modes and saddles lie on one curve, the ridgeline (Ray and Lindsay 2005).
    """
    precisions = np.linalg.inv(covs)
    blend = np.linspace(-30, 30, 6001)
    shares = expit(np.column_stack([-blend, blend]))
    pulls = shares @ np.einsum("kij,kj->ki", precisions, means)
    points = np.linalg.solve(np.einsum("ak,kij->aij", shares, precisions), pulls[..., None])[..., 0]
    offsets = points[:, None] - means
    squares = np.einsum("aki,kij,akj->ak", offsets, precisions, offsets)
    density = log_sum_exp(np.log(weights) - (squares + np.linalg.slogdet(covs)[1]) / 2)
    return float(dips(density).min().round(9))


# The visits of a decoded path to its states.


class Visits(NamedTuple):
    """The runs of a path: the state, the number of steps, and whether it begins a sequence."""

    state: Array
    length: Array
    is_first: Array

    @classmethod
    def of(cls, path: Array, sequence: Array) -> "Visits":
        is_first = np.diff(sequence, prepend=-1) != 0
        starts = np.flatnonzero(is_first | (np.diff(path, prepend=-1) != 0))
        return cls(path[starts], np.diff(starts, append=len(path)), is_first[starts])

    def stays(self, state: int) -> Array:
        return self.length[self.state == state]

    def stay(self, state: int) -> float:
        return float(self.stays(state).mean())

    def usual_stay(self, state: int) -> float:
        """The mean if stays are geometric, but hardly lowered by many brief ones."""
        lengths = self.stays(state)
        return float((lengths @ lengths / lengths.sum() + 1) / 2)


# Periods that stand out from a spectrum.

_LEAST_TURNS = 3
# A periodogram has this many frequencies for each that the length of a sequence can tell apart.
FINER = 8
# A peak is judged against the median of this many frequencies around it, for memory raises many.
_NEIGHBOURS, _LEVEL = 31, 1e-4
_MOST_WAVES = 6


def within_reach(power: Array) -> Array:
    """Without the periods that hardly repeat, and that of two steps, which has no phase."""
    return np.pad(power[_LEAST_TURNS * FINER : -FINER], (_LEAST_TURNS * FINER, FINER))[: len(power)]


def clear_power(columns: Array, position: Array) -> Array:
    """The summed periodogram of columns (D, T) with 0 at gaps, or 0 where chance explains it."""
    longest = int(position.max()) + 1
    if longest <= 2 * _NEIGHBOURS:
        return np.zeros(1)
    sums = [np.bincount(position, column, FINER * longest) for column in columns]
    power = (np.abs(fft.rfft(sums)) ** 2).sum(axis=0)
    median = median_filter(power[::FINER], _NEIGHBOURS).repeat(FINER)[: len(power)]
    usual = median / np.log(2)  # the mean of an exponential law
    return within_reach(power * (power > usual * np.log(longest / _LEVEL)))


def waves(residuals: Array, position: Array) -> Array:
    """A cosine and a sine for each clear period of one column with NaN at gaps: (T, 2 n)."""
    seen = np.isfinite(residuals)
    found = np.zeros((len(position), 0))
    rest = np.where(seen, residuals, 0.0)
    for _ in range(_MOST_WAVES):
        if not (power := clear_power(rest[None], position)).any():
            break
        angles = 2 * np.pi * position * power.argmax() / (FINER * (position.max() + 1))
        pair = np.column_stack([np.cos(angles), np.sin(angles)])
        rest[seen] -= pair[seen] @ np.linalg.lstsq(pair[seen], rest[seen])[0]
        found = np.hstack([found, pair])
    return found
