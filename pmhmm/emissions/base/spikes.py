"""Recognising a spike: a state that has shrunk onto a few values, or onto tied ones."""

from collections.abc import Callable

import numpy as np

from pmhmm.emissions.base.sample import Sample
from pmhmm.kernels.constants import COLLAPSED_BELOW, EMPTY_BELOW
from pmhmm.support.types import Array

# A state that is this much narrower than the others is a spike if it has this few steps (and one
# more for each further coordinate) beside its ties, or nearly all its weight on one value.
NARROW = 0.1
FEW_STEPS = 6
ON_ONE_VALUE = 0.95
# It is one too if it gains less than BIC charges for a third state, which has six parameters.
_LEAST_GAIN = 3.0  # times log(n)
_COPY_RHO, _COPY_WIDTH = 0.9, 1 / 3


def few_steps(n_slopes: int) -> int:
    """A line or a plane can pass close to far more points by chance than a level can."""
    return FEW_STEPS * (1 + min(n_slopes, 2)) + 2 * max(n_slopes - 2, 0)


def _on_one_value(sample: Sample, weights: Array) -> tuple[Array, Array]:
    """The most weight that each state has on one single value, and its share of the whole."""
    if sample.values.ndim > 1:
        return np.zeros(weights.shape[1]), np.zeros(weights.shape[1])
    with np.errstate(divide="ignore"):  # a mass at zero is not part of the density
        pooled = sample.pool(weights)[np.isfinite(sample.working(sample.levels.y))]
    most = pooled.max(axis=0, initial=0)
    return most, most / (pooled.sum(axis=0) + 1e-6)


def _by_chance(weights: Array) -> Array:
    """Whether each state holds no more than a cluster that the others could have drawn.

    Without a state, a step loses the share w of its density and every step gains its rate.
    """
    gain = (-np.log1p(-np.minimum(weights, 1 - 1e-12)) - weights).sum(axis=0)
    return gain < _LEAST_GAIN * np.log(len(weights))


def find_spikes(sample: Sample, spreads: Array, get_weights: Callable[[], Array]) -> Array:
    collapsed = np.asarray((spreads < COLLAPSED_BELOW).any(axis=1))
    return collapsed if collapsed.any() else narrow_spikes(sample, spreads, get_weights)


def narrow_spikes(sample: Sample, spreads: Array, get_weights: Callable[[], Array]) -> Array:
    """Those that are far narrower than the other states. The spreads may have any unit."""
    if not np.any(spreads < NARROW * spreads.max(axis=0)):
        return np.zeros(len(spreads), dtype=bool)
    weights = get_weights()
    mass = weights[sample.seen].sum(axis=0)
    others = (mass @ spreads - mass[:, None] * spreads) / (mass.sum() - mass + 1e-300)[:, None]
    most, share = _on_one_value(sample, weights)
    few = mass - np.maximum(most - 1, 0) < few_steps(sample.n_slopes) + spreads.shape[1] - 0.5
    tied = share > ON_ONE_VALUE
    narrow = (mass >= EMPTY_BELOW) & (spreads < NARROW * others).any(axis=1)
    return narrow & (few | tied | _by_chance(weights[sample.seen]))


def copies(rho: Array, spreads: Array, get_weights: Callable[[], Array]) -> Array:
    """The states that only repeat the last value: they keep all of it, are narrow, and do not last.

    One bad fix of an animal's position makes such a pair of steps, out and back.
    """
    kept = rho.sum(axis=-1).reshape(len(rho), -1).min(axis=1)
    narrow = (spreads < _COPY_WIDTH * spreads.max(axis=0)).any(axis=1)
    if not (suspect := narrow & (kept > _COPY_RHO)).any():
        return suspect
    weights = get_weights()
    stays = (weights[1:] * weights[:-1]).sum(axis=0)
    return suspect & (2 * stays < weights.sum(axis=0)) & (kept.min() < _COPY_RHO)
