"""What a fit shows of the data: where rivals look for their signs, and what they start from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtr

from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.streams import Streams
from pmhmm.estimation.search import Found
from pmhmm.model.problem import Problem
from pmhmm.model.residuals import pseudo_residuals
from pmhmm.model.structure import Estimate
from pmhmm.order.explanations.model import full_name
from pmhmm.parameters.kinds import as_rows, wrap_angle
from pmhmm.parameters.layout import Layout
from pmhmm.support.types import Array, Params

# Deviations are cut off here, so that a few outliers neither hide a sign nor make one.
_FARTHEST = 3.0
_DEGREE = 6


class Seed(NamedTuple):
    """An estimate of a family with this `layout`. Any other can start from its `weights`."""

    estimate: Estimate
    weights: Array
    layout: Layout


class Stream(NamedTuple):
    """A family with its part of the data. Its `name` is None unless it is one among streams."""

    name: Any
    family: Family
    sample: Sample

    def full_name(self, parameter: str) -> str:
        return full_name(self.name, parameter)

    def own(self, params: Params) -> Params:
        return {
            n: params[self.full_name(n)]
            for n in self.family.layout()
            if self.full_name(n) in params
        }

    def densities(self, values: Array, params: Params) -> Array:
        """The log density of each state at other values, without any shifts."""
        sample = Sample(values, np.ones(len(values)), self.sample.working)
        return self.family.log_density(sample, self.own(params))


def streams_of(problem: Problem) -> list[Stream]:
    family, sample = problem.family, problem.sample
    if not isinstance(family, Streams):
        return [Stream(None, family, sample)]
    return [Stream(*pair, part) for pair, part in zip(family.families, sample.parts, strict=True)]


@dataclass(frozen=True, eq=False)
class View:
    """A maximum with its log-likelihood."""

    problem: Problem
    found: Found
    loglik: float

    @property
    def order(self) -> int:
        return self.found.structure.n_states

    @property
    def estimate(self) -> Estimate:
        return self.found.estimate

    @cached_property
    def streams(self) -> list[Stream]:
        return streams_of(self.problem)

    @cached_property
    def weights(self) -> Array:
        return self.problem.weights(self.estimate) + 1e-12

    @cached_property
    def misshapen(self) -> list[Stream]:
        """The streams whose shape is worth a rival. On a plain fit all are, for it is cheap."""
        plain = self.found.structure.is_plain
        numbers = (stream for stream in self.streams if not stream.family.takes_labels)
        return [stream for stream in numbers if plain or self._is_misshapen(stream)]

    @property
    def seed(self) -> Seed:
        return Seed(self.estimate, self.weights, self.found.structure.family_layout)

    @property
    def kept(self) -> list[Array]:
        """For each lagged location, how much of a deviation each state's lags keep."""
        params = self.estimate.params
        return [params[str(past.location.rho)].sum(axis=-1) for past in self.problem.pasts]

    @cached_property
    def _residuals(self) -> Array:
        rng = np.random.default_rng(0)
        residuals = pseudo_residuals(self.problem, self.estimate, not self.problem.pasts, rng)
        return residuals.reshape(len(residuals), -1).T

    def _is_misshapen(self, stream: Stream) -> bool:
        """By the moments of its pseudo-residuals, as in Neyman's smooth test, or by the largest."""
        names = [own.name for own in self.streams]
        own = slice(None) if stream.name is None else [names.index(stream.name)]
        for column in self._residuals[own]:
            z = column[np.isfinite(column)]
            moments = hermevander(z, _DEGREE).sum(axis=0)
            scores = (moments**2 / factorial(range(_DEGREE + 1)))[2:]
            if z.size and (scores.max() > 4 * z.size or z.size * ndtr(-np.abs(z).max()) < 0.05):
                return True
        return False

    def deviations(self, stream: Stream) -> Array:
        """Each value from each state's mean, in that state's sds: (T, K, D), and 0 at a gap."""
        sample = stream.sample
        with np.errstate(all="ignore"):
            values = sample.working(sample.whole).reshape(len(sample.values), 1, -1)
            seen = np.isfinite(values)
            values = np.where(seen, values / sample.exposure[:, None, None], 0.0)
            weights = self.weights[..., None] * seen + 1e-300
            z = np.zeros(weights.shape)
            if stream.family.domain() == "circle":
                directions = np.angle((weights * np.exp(1j * values)).sum(axis=0))
                values = wrap_angle(values - directions)
            for _ in range(3):
                usual = weights * (np.abs(z) < _FARTHEST) + 1e-300
                z = values - np.average(np.broadcast_to(values, z.shape), 0, usual)
                z = np.nan_to_num(z / np.sqrt(np.average(z**2, 0, usual))) * seen
        return z.clip(-_FARTHEST, _FARTHEST)

    def noise(self, stream: Stream) -> Array:
        """Each column's deviations from the states that it is likely in: (D, T)."""
        return np.einsum("tk,tkd->dt", self.weights, self.deviations(stream))

    @cached_property
    def losses(self) -> Array:
        """What a step of state i loses in log density, on average, if it is given to state j."""
        sample = self.problem.sample
        params = self.problem.family.guess(sample, self.weights)
        table = np.maximum(self.problem.family.log_density(sample, params), -1e6)
        means = self.weights.T @ table / self.weights.sum(axis=0)[:, None]
        return np.diag(means)[:, None] - means + np.diag(np.full(self.order, np.inf))

    def merged(self, state: int, into: int) -> Seed:
        """A seed with one state fewer."""
        kept = np.delete(np.arange(self.order), state)
        members = np.eye(self.order)[:, kept]
        members[state] = members[into]
        flows = self.weights.sum(axis=0)[:, None] * self.estimate.transition
        fewer = self.estimate.with_matrix(self.estimate.transition).reordered(kept)
        matrix, start = as_rows(members.T @ flows @ members), self.estimate.initial @ members
        fewer = fewer._replace(transition=matrix, initial=start)
        return self.seed._replace(estimate=fewer, weights=self.weights @ members)
