"""What the last values add to a location, for arrays and for PyTensor's tensors alike."""

from typing import Any, NamedTuple

import numpy as np

from pmhmm.emissions.base.family import Family, Location
from pmhmm.emissions.base.sample import Sample
from pmhmm.support.types import Array, Params


def lags_of(family: Family) -> list[Location]:
    return [location for location in family.lagged() if location.lags]


def memory_of(family: Family) -> int:
    """How many earlier states a step's density depends on."""
    return max((own.lags for own in family.lagged() if own.deviations), default=0)


def remembered(n_states: int, memory: int, lag: int = 0) -> Array:
    """For each hidden state, the user's state that many steps ago."""
    return np.arange(n_states ** (memory + 1)) // n_states**lag % n_states


def _usable(location: Location, values: Array, firsts: Array) -> Array:
    """For each step, that whose value stands for it as a lag."""
    steps = np.arange(len(values))
    if not (location.ignore or location.atoms):
        return steps
    usable = location.heeded(values)
    usable[firsts] = True
    last = np.maximum.accumulate(steps * usable)
    return np.where(np.isnan(location.of(values)[last, 0]), steps, last)


class Past(NamedTuple):
    """The last `values`, (T, lags, D), at the `steps` that are scored, and their mean."""

    location: Location
    steps: Array
    values: Array
    centre: Array

    @classmethod
    def of(cls, location: Location, sample: Sample, firsts: Array) -> "Past":
        own = location.of(sample.whole, location.own(sample).exposure)
        steps = np.flatnonzero(location.own(sample).seen)
        # A sequence may begin at a zero, which has no logarithm.
        own = np.nan_to_num(own[_usable(location, sample.whole, firsts)], nan=np.nan, neginf=0.0)
        values = np.zeros((len(own), location.lags, own.shape[1]))
        values[steps] = own[steps[:, None] - np.arange(1, location.lags + 1)]
        return cls(
            location, steps, values, values.sum(axis=(0, 1)) / max(values[steps, :, 0].size, 1)
        )

    def shift(self, p: dict[str, Any], before: Any, n_states: int, memory: int) -> Any:
        """(T, H, ...). `before` is the shift that covariates give the location, or None."""
        location, (n_steps, _, size) = self.location, self.values.shape
        rho, scored = p[str(location.rho)], np.zeros((n_steps, 1, 1))
        scored[self.steps], is_vector = 1.0, rho.ndim == 3
        rho, shift = rho.reshape((n_states, size, -1))[remembered(n_states, memory)], 0.0
        for j in range(location.lags):
            deviation = self.values[:, j, None]
            if location.deviations:
                mean = p[location.name][None]
                mean = (
                    mean
                    if before is None
                    else mean + before[np.maximum(np.arange(n_steps) - j - 1, 0)]
                )
                mean = mean.reshape((-1, n_states, size))
                deviation = scored * (deviation - mean[:, remembered(n_states, memory, j + 1)])
            shift = shift + rho[..., j] * deviation
        return shift if is_vector else shift[..., 0]  # type: ignore[index]


class Centring(NamedTuple):
    """An intercept plus `factor` times each rho is the mean after average values.

    That mean, unlike the intercept, does not depend on the data's origin. It has the prior, and
    is a coordinate. `rho_at` and `mu_at` are places in a point.
    """

    rho_at: Array
    mu_at: Array
    factor: Array

    @classmethod
    def of(cls, pasts: list[Past], places: Params, free: Array) -> "Centring":
        columns = [np.zeros((3, 0))]
        for location, _, _, centre in pasts:
            if not location.deviations:
                rho, mu = places[str(location.rho)], places[location.name]
                rho = rho.reshape(len(rho), 1, len(centre), -1)
                cells = np.broadcast_arrays(
                    rho, mu.reshape(len(mu), -1, len(centre), 1), centre[:, None]
                )
                columns.append(np.array([cell[free[cells[1]]] for cell in cells]))
        rho_at, mu_at, factor = np.hstack(columns)
        return cls(rho_at.astype(np.int64), mu_at.astype(np.int64), factor.copy())

    def applied(self, points: Array, sign: float = 1.0) -> Array:
        moved = np.array(points)
        np.add.at(moved.T, self.mu_at, (sign * self.factor * points[..., self.rho_at]).T)
        return moved
