"""Draws of NUTS on an objective."""

from typing import NamedTuple

import numpy as np

from pmhmm._compiled.kernels import nuts
from pmhmm._compiled.kernels.compiling import raise_pending
from pmhmm.engine.objective import CELLS_A_CALL, Objective
from pmhmm.support.types import Array

_PYTHON_CALLS = 2_000


class ChainDraws(NamedTuple):
    """A row for each draw: its coordinates, the gradient there, and the columns of `nuts`."""

    places: Array
    gradients: Array
    stats: Array

    @classmethod
    def blank(cls, count: int, size: int) -> "ChainDraws":
        return cls(*(np.empty((count, width)) for width in (size, size, nuts.DIVERGING + 1)))

    def then(self, later: "ChainDraws") -> "ChainDraws":
        return ChainDraws(*map(np.concatenate, zip(self, later, strict=True)))


def draw(
    objective: Objective,
    x: Array,
    metric: tuple[Array, ...],
    step_size: Array,
    count: int,
    target_accept: float,
    rng: np.random.Generator,
) -> ChainDraws:
    """Go on from `x`, which moves. With a `target_accept` above 0, the `step_size` adapts."""
    new, done = ChainDraws.blank(count, len(x)), 0
    most = max(CELLS_A_CALL // (8 * objective.cells), 1)
    if not objective.compiled:
        most = min(most, _PYTHON_CALLS)
    while done < count:
        rest = (each[done:] for each in new)
        done += nuts.draw_until(
            x, *objective.plan, *metric, step_size, target_accept, rng, *rest, most
        )
        raise_pending()
    return new
