"""What families share when their values are counts, successes in trials, or angles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pmhmm.data.observations import Observations
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.univariate import Univariate, weighted_moments
from pmhmm.parameters.kinds import wrap_angle
from pmhmm.support.errors import InputError
from pmhmm.support.limits import check_count
from pmhmm.support.types import Array, Hyper, Params


@dataclass(frozen=True)
class Counts(Univariate):
    """Counts, whose mean `mu` is multiplied by any exposure."""

    discrete = True
    rule = "counts must be whole numbers of at least 0"

    @property
    def takes_exposure(self) -> bool:
        return True

    def domain(self) -> str:
        return "counts"

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y >= 0) & (y == np.floor(y))

    def sort_key(self, params: Params) -> Array:
        return params["mu"] * params.get("psi", 1.0)

    def guess(self, sample: Sample, weights: Array) -> Params:
        y, exposure, pooled = sample.levels.y, sample.levels.exposure, sample.pool(weights)
        mean, variance = weighted_moments(y / exposure, pooled)
        # Off zero, which EM cannot leave, but by less than any state's spread.
        lift = min(1e-3 * mean.mean(), 0.1 / exposure.max(initial=1e-300)) + 1e-12
        rough = self.from_moments(mean + lift, variance)
        if "psi" in rough:  # a rate cannot exceed the mean of the counts above zero
            ceiling = (y @ pooled + 1e-9) / ((y > 0) * exposure @ pooled + 1e-9)
            rough["mu"] = np.minimum(rough["mu"], ceiling)
        return rough

    def default_prior(self, sample: Sample) -> Hyper:
        events, exposure = sample.values[sample.seen].sum(), sample.exposure[sample.seen].sum()
        return {"alpha": 1.0, "beta": exposure / max(events, 1.0) or 1.0}


@dataclass(frozen=True)
class Trials(Univariate):
    """Successes in `n` trials, or in as many as the exposure says."""

    discrete = True
    rule = "successes must be whole numbers from 0 to a whole number of trials"
    n: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", check_count(self.n, "The number of trials", most=2**53))

    def bind_params(self, params: Mapping[str, Any]) -> tuple[Self, dict[str, Any]]:
        rest = dict(params)
        return replace(self, n=rest.pop("n", self.n)), rest

    @property
    def takes_exposure(self) -> bool:
        return self.n is None

    def domain(self) -> str | None:
        return None if self.n == 1 else "trials"

    def default_exposure(self) -> float:
        if self.n is None:
            raise InputError(
                f"The {self.name} family needs the number of trials. Use "
                f"emissions.{type(self).__name__}(n=...), or give the trials as exposure: "
                "Observations(y, exposure=trials), or --exposure in the command."
            )
        return float(self.n)

    def allows(self, y: Array, exposure: Array) -> Array:
        return (y >= 0) & (y <= exposure) & (y == np.floor(y)) & (exposure == np.floor(exposure))

    def max_components(self, sample: Sample) -> float:
        return max((sample.levels.exposure.max(initial=1) + 1) // (1 + len(self.layout())), 1)


@dataclass(frozen=True)
class Angles(Univariate):
    """Angles in radians, with a mean direction `mu`."""

    rule = "angles must be in radians, between -2 pi and 2 pi (multiply degrees by pi / 180)"

    def from_resultant(self, length: Array) -> Params:
        """The other parameters, roughly, given the mean length of the unit vectors."""
        raise NotImplementedError

    def domain(self) -> str:
        return "circle"

    def allows(self, y: Array, exposure: Array) -> Array:
        return np.abs(y) <= 2 * np.pi + 1e-3

    def read(self, data: Observations) -> Sample:
        sample = super().read(data)
        return Sample(wrap_angle(sample.values), sample.exposure)

    def sort_key(self, params: Params) -> Array:
        return params["mu"]

    def guess(self, sample: Sample, weights: Array) -> Params:
        pooled = sample.pool(weights)
        resultant = np.exp(1j * sample.levels.y) @ pooled / (pooled.sum(axis=0) + 1e-300)
        length = np.clip(np.abs(resultant), 0.02, 0.9999)
        return {"mu": np.angle(resultant)} | self.from_resultant(length)
