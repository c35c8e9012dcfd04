"""The buffers on which a compiled family works, and what it does there."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pmhmm._compiled.kernels.calls import Call
from pmhmm.emissions.response import Response
from pmhmm.support.types import Array, Hyper, Params


@dataclass(frozen=True, eq=False)
class Workspace:
    """The arrays that a family's calls are bound to.

    `values` holds its parameters end to end; `d_values` and `fixed` (NaN where free) match it.
    `table` and `weights` have a padded row of states for each step. `hyper` is None for maximum
    likelihood. With `conditional`, a fixed value has no prior. With `add`, the table is added to.
    `shifts` has a table for each parameter that changes from step to step, with a column for each
    of its cells, and `d_shifts` takes their gradients.
    """

    response: Response
    n_states: int
    values: Array
    d_values: Array
    fixed: Array
    table: Array
    weights: Array
    hyper: Hyper | None = None
    conditional: bool = False
    add: bool = False
    shifts: Params = field(default_factory=dict)
    d_shifts: Params = field(default_factory=dict)

    def cut(self, cells: slice, **changes: Any) -> "Workspace":
        """For some of the parameters."""
        sliced = {name: getattr(self, name)[cells] for name in ("values", "d_values", "fixed")}
        return replace(self, **sliced, **changes)

    def counted(self, fixed: Array) -> Array:
        """Where the prior counts."""
        return np.isnan(fixed) | (not self.conditional)


class CompiledFamily(ABC):
    """A family at a workspace. `backward` and `update` follow `forward` and the recursion."""

    @abstractmethod
    def forward(self) -> list[Call]:
        """Write the log densities, which are 0 at a gap. The calls sum to the log prior."""

    @abstractmethod
    def backward(self) -> list[Call]:
        """Write the gradients of the weighted log density plus the log prior."""

    @abstractmethod
    def update(self) -> list[Call]:
        """Raise that objective, if nothing is shifted. The calls count the collapsed states."""


class CompiledSum(CompiledFamily):
    """Parts whose log densities add up."""

    def __init__(self, parts: list[CompiledFamily]) -> None:
        self.parts = parts

    def forward(self) -> list[Call]:
        return [call for part in self.parts for call in part.forward()]

    def backward(self) -> list[Call]:
        return [call for part in self.parts for call in part.backward()]

    def update(self) -> list[Call]:
        return [call for part in self.parts for call in part.update()]
