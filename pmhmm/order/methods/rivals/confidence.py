"""The probability of each order, from the margins by which the rule decided.

Each order has the odds that there are at least so many states. They come from its valley if it is
a peak, and otherwise from its lead. benchmarks/rival_constants.py fits the constants to how often
such margins are right, on series whose noise no rival describes as well as on plain ones.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import entr, expit

from pmhmm.estimation.checks import lack_of_fit
from pmhmm.inference.residuals import pseudo_residuals
from pmhmm.order.methods.rivals.rule import FAR_BEHIND, Ranking
from pmhmm.order.methods.valleys import THRESHOLD
from pmhmm.support.types import Array


class Calibration(NamedTuple):
    """The constants of the log odds. "The confidence" in docs/rival_method.md has the equations."""

    # For an order that valleys part: the log odds at the threshold, and their slope in log score.
    at_threshold: float = 3.0
    valley_slope: float = 2.7
    # For one that leads: the slope in log lead, and the unit of the lead. A flaw of the model
    # gains a false state more on a long series, and shows as a misfit or as the gain of a
    # continuum, so the unit grows with all three.
    lead_slope: float = 5.2
    lead_unit: float = 6.1
    unit_per_hurdle: float = 13.2
    unit_per_misfit: float = 12.5
    unit_per_drift: float = 1.15
    # Lags of the winner divide those odds by 1 plus this.
    lag_discount: float = 2.1
    # For one that trails: the slope in log deficit, which the gain of a continuum flattens.
    deficit_slope: float = 2.3
    drift_discount: float = 0.6
    # The odds fall with each state beyond the winner's, but a misspecification may stand for one.
    further_state: float = 1.1
    misspecification: float = 1.2
    # States of the winner that overlap raise the odds. For an order that leads, a misfit on a long
    # series takes that back.
    overlap: float = 8.8
    overlap_discount: float = 0.3
    # A valley below the threshold raises the odds too.
    weak_valley: float = 1.1
    # Below 100 steps they shrink towards 0.
    short_discount: float = 0.24


FITTED = Calibration()


class Margins(NamedTuple):
    """For each order but the first: its lead, which is infinite for a peak, and its valley.

    The rest describe the winner. Its `entropy` is the mean of that of each step's state, and its
    `misfit` is the `lack_of_fit` of its residuals.
    """

    orders: list[int]
    leads: list[float]
    valleys: list[float]
    n_obs: int
    hurdle: float
    gain: float
    entropy: float
    has_lags: bool
    misfit: float
    misspecified: bool = False

    @classmethod
    def of(cls, ranking: Ranking) -> "Margins":
        orders, winner = ranking.fitted, ranking.winner
        leads = [ranking.lead(k) if k in ranking.orders else math.inf for k in orders[1:]]
        residuals = pseudo_residuals(
            winner.problem, winner.estimate, False, np.random.default_rng(0)
        )
        return cls(
            orders,
            leads,
            valleys=[ranking.valley(k) for k in orders[1:]],
            n_obs=winner.problem.n_obs,
            hurdle=ranking.hurdle,
            gain=0.0 if winner.found.degenerate else ranking.continuum(winner).gain,
            entropy=float(entr(winner.weights[winner.problem.response.seen]).sum(axis=1).mean()),
            has_lags=bool(winner.problem.pasts),
            misfit=lack_of_fit(residuals, winner.problem.data.sequence),
            misspecified=ranking.terms[winner].misspecified,
        )

    def _ahead(self, leads: Array, c: Calibration) -> Array:
        """The log odds for orders with these leads."""
        unit = c.lead_unit + self.hurdle * (c.unit_per_hurdle + c.unit_per_misfit * self.misfit)
        unit *= 1 + c.unit_per_drift * math.sqrt(self.gain)
        odds = c.lead_slope * np.log1p(leads / unit)
        if self.has_lags:
            odds /= 1 + c.lag_discount
        overlap = c.overlap * self.entropy / (1 + c.overlap_discount * self.hurdle * self.misfit)
        return np.asarray(odds + overlap)

    def _behind(self, deficits: Array, c: Calibration) -> Array:
        """The log odds for the orders above the winner's, which have these deficits."""
        odds = -c.deficit_slope * np.log1p(np.minimum(deficits, FAR_BEHIND) / 10)
        odds /= 1 + c.drift_discount * math.sqrt(self.gain / self.n_obs)
        odds += c.overlap * self.entropy - c.further_state * np.arange(1, len(deficits) + 1)
        if self.misspecified:
            odds += c.misspecification
        return np.asarray(odds)

    def probabilities(self, c: Calibration = FITTED) -> Array:
        leads = np.maximum.accumulate(np.array(self.leads)[::-1])[::-1]
        valleys, is_ahead = np.array(self.valleys), leads > 0
        odds = np.append(self._ahead(leads[is_ahead], c), self._behind(-leads[~is_ahead], c))
        odds /= 1 + c.short_discount * max(100 / self.n_obs - 1, 0)
        odds += c.weak_valley * valleys**2 / THRESHOLD
        odds = np.where(is_ahead, odds, np.minimum(odds, 0))  # the winner stays the median
        of_valley = c.at_threshold + c.valley_slope * np.log(np.maximum(valleys / THRESHOLD, 1))
        odds = np.where(np.isposinf(leads), of_valley, odds)
        at_least = np.minimum.accumulate(np.append(1, expit(odds)))
        # The winner is at least as probable as all larger orders together.
        winner, larger = at_least[is_ahead.sum()], at_least[is_ahead.sum() + 1 :]
        if larger.size and larger[0] > winner / 2:
            larger *= winner / 2 / larger[0]
        return np.asarray(-np.diff(at_least, append=0))
