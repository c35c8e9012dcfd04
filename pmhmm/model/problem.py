"""What is being fitted: the data with its family and prior."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pmhmm.data.observations import ON_ITS_SIDE, Observations, as_observations
from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.lookup import as_family
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Site
from pmhmm.kernels.inference import Trellis
from pmhmm.model.frozen import emission_table
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.laws import Dirichlet, Law
from pmhmm.parameters.layout import size_of
from pmhmm.parameters.prior import Prior, check_prior
from pmhmm.support.types import Array, Hyper, Params

_WIDEST_BY_PRIOR = 300


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, family and prior: all that fits of different orders share.

    `balance` adds that many imagined arrivals to each state of an independent chain.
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
    def notes(self) -> tuple[str, ...]:
        """Doubts that bear on every order."""
        return (*self.family.doubts(self.sample), *self.data.notes)

    @cached_property
    def hyper(self) -> Hyper | None:
        if self.prior is None:
            return None
        return self.family.hyperparameters(self.sample, self.prior.emission)

    @cached_property
    def compiled(self) -> bool:
        """Whether the family's density runs without Python."""
        site = Site.for_table(self.sample, 1, np.ones(size_of(self.family.layout(), 1)))
        return all(call.compiled for call in self.family.part(site).forward())

    def chain_priors(self, structure: Structure) -> dict[str, Law]:
        if self.prior is None:
            balanced = self.balance and "shares" in structure.chain_layout
            return {"shares": Dirichlet(1 + self.balance)} if balanced else {}
        priors = structure.chain.priors(self.prior, structure.n_states)
        start = {"initial": Dirichlet(np.ones(structure.n_states))}
        return priors | start if structure.starts("free") else priors

    def table(self, params: Params) -> Array:
        return emission_table(self.family, self.sample, params, self.data.known_states)

    def trellis(self, estimate: Estimate) -> Trellis:
        table = self.table(estimate.params)
        return Trellis(table, estimate.transition, estimate.initial, self.data.lengths)

    def weights(self, estimate: Estimate) -> Array:
        """The state probabilities given all steps, or zeros if the data are impossible."""
        return self.trellis(estimate).gradients()[1]
