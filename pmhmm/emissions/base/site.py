"""Where a family works, and what it does there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pmhmm.emissions.base.sample import Sample
from pmhmm.kernels.calls import Call
from pmhmm.kernels.recursion import blank_table
from pmhmm.support.types import Array, Hyper, Params


@dataclass(frozen=True, eq=False)
class Site:
    """The arrays that a family's calls are bound to.

    `values` holds its parameters end to end; `slopes` and `fixed` (NaN where free) match it.
    `table` and `weights` have a padded row of states for each step. `hyper` is None for maximum
    likelihood. With `conditional`, a fixed value has no prior. With `add`, the table is added to.
    `shifts` has a table for each parameter that changes from step to step, with a column for each
    of its cells, and `d_shifts` takes their slopes.
    """

    sample: Sample
    n_states: int
    values: Array
    slopes: Array
    fixed: Array
    table: Array
    weights: Array
    hyper: Hyper | None = None
    conditional: bool = False
    add: bool = False
    shifts: Params = field(default_factory=dict)
    d_shifts: Params = field(default_factory=dict)

    @classmethod
    def for_table(cls, sample: Sample, n_states: int, values: Array) -> "Site":
        """Enough for `Part.forward` alone."""
        table, free = blank_table(len(sample.values), n_states), np.full(len(values), np.nan)
        return cls(sample, n_states, values, np.zeros(len(values)), free, table, table)

    def cut(self, cells: slice, **changes: Any) -> "Site":
        """For some of the parameters."""
        own = {name: getattr(self, name)[cells] for name in ("values", "slopes", "fixed")}
        return replace(self, **own, **changes)

    def counted(self, fixed: Array) -> Array:
        """Where the prior counts."""
        return np.isnan(fixed) | (not self.conditional)


class Part(ABC):
    """A family at a site. `backward` and `update` follow `forward` and the recursion."""

    @abstractmethod
    def forward(self) -> list[Call]:
        """Write the log densities, which are 0 at a gap. The calls sum to the log prior."""

    @abstractmethod
    def backward(self) -> list[Call]:
        """Write the slopes of the weighted log density plus the log prior."""

    @abstractmethod
    def update(self) -> list[Call]:
        """Raise that objective, if nothing is shifted. The calls count the collapsed states."""


class Together(Part):
    """Parts whose log densities add up."""

    def __init__(self, parts: list[Part]) -> None:
        self.parts = parts

    def forward(self) -> list[Call]:
        return [call for part in self.parts for call in part.forward()]

    def backward(self) -> list[Call]:
        return [call for part in self.parts for call in part.backward()]

    def update(self) -> list[Call]:
        return [call for part in self.parts for call in part.update()]
