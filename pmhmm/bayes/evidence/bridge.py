"""Iterative bridge sampling (Meng and Wong 1996), its error, and the tails of its terms."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pmhmm.parameters.kinds import wrap_angle
from pmhmm.support.compat import quietly_imported
from pmhmm.support.types import Array


def effective_size(values: Array) -> float:
    """For the mean of draws shaped (chain, draw)."""
    import xarray as xr

    az = quietly_imported("arviz")
    if not np.ptp(values) > 0:
        return float(values.size)
    ess = float(az.ess(xr.Dataset({"v": (("chain", "draw"), values)}), method="mean")["v"])
    return float(np.clip(np.nan_to_num(ess, nan=1.0), 1, values.size))


def worst_rhat(values: Array) -> float:
    """The largest rank-normalised split R-hat of draws shaped (chain, draw, quantity)."""
    import xarray as xr

    az = quietly_imported("arviz")
    if len(values) == 1:  # compare the halves of a single chain
        values = values[:, : values.shape[1] // 2 * 2].reshape(2, -1, values.shape[2])
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if not values.size:
        return np.inf
    rhat = az.rhat(xr.Dataset({"v": (("chain", "draw", "quantity"), values)}))["v"].values
    return float(np.nan_to_num(rhat, nan=np.inf).max())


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


class Proposal:
    """A normal fitted to draws. An angle counts within half a turn of its mean: one period."""

    def __init__(self, x: Array, periodic: Array) -> None:
        self.periodic = periodic
        self.mean = np.where(periodic, np.angle(np.exp(1j * x).mean(axis=0)), x.mean(axis=0))
        offsets = self._offsets(x)
        cov = offsets.T @ offsets / len(x)
        # With few draws for the dimension, the correlations are mostly noise.
        noise = min((x.shape[1] / len(x)) ** 2 + 1e-9, 1.0)
        self.lower = np.linalg.cholesky((1 - noise) * cov + noise * np.diag(np.diag(cov)))

    def _offsets(self, x: Array) -> Array:
        offsets = x - self.mean
        offsets[:, self.periodic] = wrap_angle(offsets[:, self.periodic])
        return offsets

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points, and whether each is within the period."""
        offsets = rng.standard_normal((count, len(self.mean))) @ self.lower.T
        return self.mean + offsets, np.asarray(
            (np.abs(offsets[:, self.periodic]) < np.pi).all(axis=1)
        )

    def logpdf(self, x: Array) -> Array:
        z = solve_triangular(self.lower, self._offsets(x).T, lower=True, check_finite=False)
        return (
            -0.5 * np.einsum("ij,ij->j", z, z)
            - np.log(np.sqrt(2 * np.pi) * np.diag(self.lower)).sum()
        )


class Bridge(NamedTuple):
    log_constant: float
    variance: float
    pareto_k: float
    converged: bool
    consistent: bool


def _consistent(posterior: Array, below: Array, proposal: Array, above: Array) -> bool:
    """Whether both ends of the bridge agree on the mean log ratio, which is centred on 0.

    The terms reweight each set of draws to one distribution between the two. That fails if the
    "posterior" draws come from something else, such as a variational approximation.
    """
    means, variance = [], 0.0
    for ratios, terms in (posterior, below), (proposal, above):
        ratios, weights = np.clip(ratios, -3, 3), terms / terms.mean()
        means.append(np.mean(weights * ratios))
        influence = weights * (ratios - means[-1])
        size = effective_size(influence) if influence.ndim == 2 else influence.size
        variance += influence.var() / size
    # A small difference, however sure, moves the estimate by less than that difference.
    return not abs(means[0] - means[1]) > max(5 * np.sqrt(variance), 0.05)


@np.errstate(all="ignore")
def bridge(posterior: Array, proposal: Array, weights: Array) -> Bridge:
    """From log(target / proposal) at draws of each.

    The posterior's are shaped (chain, draw), and carry importance `weights` with mean 1. The
    variance is that of Fruhwirth-Schnatter (2004), with the chains' effective size.
    """
    share = effective_size(posterior)
    share /= share + len(proposal)
    estimate, converged = float(np.median(posterior)), False
    for _ in range(1000):
        above = 1 / (share + (1 - share) * np.exp(estimate - proposal))
        below = weights / (share * np.exp(posterior - estimate) + 1 - share)
        change = np.log(above.mean() / below.mean())
        if not np.isfinite(change):
            return Bridge(np.nan, np.inf, np.nan, False, True)
        estimate += change
        if converged := abs(change) < 1e-9:
            break
    variance = above.var() / above.mean() ** 2 / len(above)
    variance += below.var() / below.mean() ** 2 / effective_size(below)
    tails = np.array([pareto_k(above), pareto_k(below.ravel())])
    consistent = _consistent(posterior - estimate, below, proposal - estimate, above)
    return Bridge(estimate, variance, np.fmax.reduce(tails), bool(converged), consistent)
