"""Bridge sampling, and its diagnostics."""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import isotonic_regression
from scipy.special import ndtri
from scipy.stats import rankdata

from pmhmm._compiled.kernels.calls import LOG_ROOT_TAU
from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.types import Array

# Effective sizes, R-hat (Vehtari et al. 2021) and the tails of importance weights.
#
# They are ArviZ's measures on plain arrays. The evidence needs hundreds of them in its second of
# work, which is less than it takes to import ArviZ.


def _halves(values: Array) -> Array:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def effective_size(values: Array) -> float:
    """For the mean of draws shaped (chain, draw)."""
    if not np.ptp(values) > 0 or values.shape[1] < 4:
        return float(values.size)
    chains = _halves(values)
    n, means = chains.shape[1], chains.mean(axis=1)
    power = np.abs(rfft(chains - means[:, None], size := next_fast_len(2 * n))) ** 2
    covariances = irfft(power.mean(axis=0), size)[: n - n % 2] / n
    within = covariances[0] * n / (n - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1.0
    # Geyer's initial monotone sequence.
    pairs = np.minimum.accumulate(correlations.reshape(-1, 2).sum(axis=1))
    return values.size / float(np.clip(2 * pairs[pairs > 0].sum() - 1, 1, values.size))


def worst_rhat(values: Array) -> float:
    """The largest rank-normalised split R-hat of draws shaped (chain, draw, quantity)."""
    chains = _halves(values[..., np.ptp(values, axis=(0, 1)) > 0])
    if not chains.size:
        return np.inf
    chains = np.concatenate([chains, np.abs(chains - np.median(chains, axis=(0, 1)))], axis=2)
    n_chains, n, _ = chains.shape
    ranks = rankdata(chains.reshape(n_chains * n, -1), axis=0).reshape(chains.shape)
    z = ndtri((ranks - 3 / 8) / (n_chains * n + 1 / 4))
    ratios = z.mean(axis=1).var(axis=0, ddof=1) / z.var(axis=1, ddof=1).mean(axis=0)
    return float(np.sqrt(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max() + (n - 1) / n))


def pareto_k(terms: Array) -> float:
    """The shape of the upper tail, by the estimator of Zhang and Stephens (2009)."""
    size = int(min(len(terms) / 5, 3 * np.sqrt(len(terms))))
    top = np.sort(terms)[-size - 1 :]
    excess = (top[1:] - top[0])[top[1:] > top[0]]
    if len(excess) < 5:
        return np.nan
    grid = 30 + int(np.sqrt(len(excess)))
    steps = 1 - np.sqrt(grid / (np.arange(grid) + 0.5))
    rates = 1 / excess[-1] + steps / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max())
    return float(np.log1p(-(rates @ weights / weights.sum()) * excess).mean())


# A density that is close to a set of draws, and can itself be drawn from.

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
        u = (self._offsets(x) - self.centre) / self.width
        room = 1 - self.skew**2
        return (u - self.skew * np.sqrt(u**2 + _KNEE**2 * room)) / room

    def _logpdf(self, z: Array, white: Array) -> Array:
        constant = (np.log(self.width * self.sds) + LOG_ROOT_TAU).sum()
        gradients = np.log1p(self.skew * z / _bend(z)).sum(axis=1)
        return -0.5 * np.einsum("ij,ij->i", white, white) - gradients - constant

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


class Bridge(NamedTuple):
    """Iterative bridge sampling (Meng and Wong 1996), and its error."""

    log_constant: float
    variance: float
    pareto_k: float
    converged: bool
    consistent: bool


def mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """A weighted mean, and its variance. Draws shaped (chain, draw) may be autocorrelated."""
    weights = weights / weights.mean()
    mean = float(np.mean(weights * values))
    influence = weights * (values - mean)
    size = effective_size(influence) if influence.ndim == 2 else influence.size
    return mean, influence.var() / size


def _consistent(posterior: Array, below: Array, proposal: Array, above: Array) -> bool:
    """Whether both ends of the bridge agree on the mean log ratio, which is centred on 0.

    The terms reweight each set of draws to one distribution between the two. That fails if the
    "posterior" draws come from something else, such as a variational approximation.
    """
    ends = (posterior, below), (proposal, above)
    means, variances = zip(*(mean_and_variance(np.clip(r, -3, 3), w) for r, w in ends), strict=True)
    # A small difference, however sure, moves the estimate by less than that difference.
    return not abs(means[0] - means[1]) > max(5 * np.sqrt(sum(variances)), 0.05)


@np.errstate(all="ignore")
def bridge(posterior: Array, proposal: Array, weights: Array) -> Bridge:
    """From log(target / proposal) at draws of each.

    The posterior's are shaped (chain, draw), and carry importance `weights`, which are 0 for draws
    that do not count. The variance is that of Frühwirth-Schnatter (2004), with the chains'
    effective size.
    """
    counted = weights > 0
    estimate = float(np.median(posterior[counted]))
    converged = False
    posterior = np.where(counted, posterior, estimate)
    weights = weights / weights.mean()
    share = effective_size(weights * (posterior - np.mean(weights * posterior))) * counted.mean()
    share /= share + len(proposal)
    for _ in range(1000):
        above = 1 / (share + (1 - share) * np.exp(estimate - proposal))
        below = 1 / (share * np.exp(posterior - estimate) + 1 - share)
        change = np.log(above.mean() / np.mean(weights * below))
        if not np.isfinite(change):
            return Bridge(np.nan, np.inf, np.nan, False, True)
        estimate += change
        if converged := abs(change) < 1e-9:
            break
    mean, variance = mean_and_variance(below, weights)
    variance = variance / mean**2 + above.var() / above.mean() ** 2 / len(above)
    tails = np.array([pareto_k(above), pareto_k((weights * below)[counted])])
    consistent = _consistent(posterior - estimate, weights * below, proposal - estimate, above)
    return Bridge(estimate, variance, np.fmax.reduce(tails), bool(converged), consistent)
