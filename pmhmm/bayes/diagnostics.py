"""Effective sizes, R-hat (Vehtari et al. 2021) and the tails of importance weights.

They are ArviZ's measures on plain arrays. The evidence needs hundreds of them in its second of
work, which is less than it takes to import ArviZ.
"""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

from pmhmm.support.types import Array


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
