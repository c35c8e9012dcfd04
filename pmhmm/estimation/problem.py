"""What is being fitted: the data with its family and prior, and the shape of the model."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pmhmm._types import Array, Hyper, Params
from pmhmm.chain import Chain
from pmhmm.emissions.family import Family, Routines
from pmhmm.emissions.lookup import as_family
from pmhmm.emissions.parameters import Held
from pmhmm.emissions.sample import Sample
from pmhmm.frozen import FrozenHMM, emission_table
from pmhmm.kernels.inference import Trellis
from pmhmm.observations import ON_ITS_SIDE, Observations, as_observations
from pmhmm.priors import Prior, check_prior

_WIDEST_BY_PRIOR = 300


class Estimate(NamedTuple):
    """Parameter values, unchecked."""

    transition: Array
    initial: Array
    params: Params

    @classmethod
    def of(cls, model: FrozenHMM) -> "Estimate":
        return cls(model.transition, model.initial, dict(model.params))

    def reordered(self, order: Array) -> "Estimate":
        """State k of the result is state `order[k]`."""
        params = {name: value[order] for name, value in self.params.items()}
        return Estimate(self.transition[order][:, order], self.initial[order], params)

    def flat(self) -> Array:
        parts = (self.transition, self.initial, *self.params.values())
        return np.concatenate([part.ravel() for part in parts])


@dataclass(frozen=True, eq=False)
class Structure:
    """The chain's structure, and the emission parameters that are fixed."""

    chain: Chain
    held: Held = field(default_factory=Held)

    @property
    def n_states(self) -> int:
        return self.chain.n_states


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, family and prior: all that fits of different orders share.

    `balance` adds that many imagined arrivals to each state, with no prior on the emissions.
    """

    data: Observations
    family: Family
    prior: Prior | None = None
    balance: float = 0.0

    @classmethod
    def pose(cls, y: Any, emission: Any, prior: Prior | None = None) -> "Problem":
        """Check what the user gave, and settle the family."""
        family = as_family(emission)
        data = family.narrow(as_observations(y, family.column_names() is not None))
        problem = cls(data, family.bind(data), None if prior is None else check_prior(prior))
        _ = problem.sample, problem.hyper
        return problem

    def __getstate__(self) -> dict[str, Any]:
        """Workers rebuild the derived arrays sooner than they could receive them."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def on(self, data: Observations) -> "Problem":
        """The same family and prior for other data, such as a fold."""
        prior = self.prior and Prior(self.prior.stay, self.prior.move, self.hyper or {})
        return Problem(data, self.family, prior, self.balance)

    def check_estimable(self) -> None:
        if not self.sample.seen.any():
            raise ValueError("Nothing is observed, so there is nothing to fit. Check the data.")
        n_obs, width = self.data.n_obs, len(self.data.columns)
        full = any(item.kind == "full" for item in self.family.layout().values())
        # A prior can stand in for the missing steps, up to a point.
        if full and width > max(n_obs, 0 if self.prior is None else _WIDEST_BY_PRIOR):
            raise ValueError(
                f"{n_obs:,} steps cannot give the covariance of {width:,} columns. {ON_ITS_SIDE} "
                "Otherwise use fewer columns, or covariance='diagonal'."
            )
        self.family.check_estimable(self.sample)

    @cached_property
    def sample(self) -> Sample:
        return self.family.prepare(self.data)

    @cached_property
    def hyper(self) -> Hyper | None:
        if self.prior is None:
            return None
        return self.family.hyperparameters(self.sample, self.prior.emission)

    @cached_property
    def routines(self) -> Routines | None:
        known = self.data.known_states is not None
        return None if known else self.family.routines(self.sample, self.hyper)

    def prior_counts(self, n_states: int) -> Array:
        """The imagined moves that the prior adds to the expected ones."""
        if self.prior is None:
            return np.full((n_states, n_states), self.balance / n_states)
        return self.prior.concentration(n_states) - 1

    def n_params(self, structure: Structure) -> int:
        return structure.chain.n_params + sum(
            parameter.n_free(structure.n_states, structure.held.values.get(name))
            for name, parameter in self.family.layout().items()
        )

    def table(self, params: Params) -> Array:
        return emission_table(self.family, self.sample, params, self.data.known_states)

    def trellis(self, estimate: Estimate) -> Trellis:
        table = self.table(estimate.params)
        return Trellis(table, estimate.transition, estimate.initial, self.data.lengths)

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: parameter.shape for name, parameter in self.family.layout().items()}

    def params_of(self, theta: Array, n_states: int) -> Params:
        """Views of the emission part of a flat estimate."""
        params, start = {}, 0
        for name, shape in self._shapes.items():
            end = start + n_states * int(np.prod(shape) if shape else 1)
            params[name], start = theta[start:end].reshape(n_states, *shape), end
        return params

    def estimate_of(self, point: Array, n_states: int) -> Estimate:
        chain = point[: n_states * (n_states + 1)].reshape(n_states + 1, n_states)
        return Estimate(chain[:-1], chain[-1], self.params_of(point[chain.size :], n_states))
