"""Places where one long sequence can be cut without changing its likelihood.

The product of the transitions and densities of a stretch soon has proportional rows: whatever
came before the stretch no longer bears on the state after it. Where that holds to rounding on both
sides of a step, the probabilities that the two passes would bring there are known at once.
"""

from typing import NamedTuple

import numpy as np

from pmhmm.kernels.jit import helper, kernel
from pmhmm.kernels.recursion import SAFE
from pmhmm.support.types import Array

_ROUNDING = 1e-13
_NOTHING = 1e-200


class Seam(NamedTuple):
    """A cut before `step`. Both vectors sum to 1, and are for the state just before it."""

    step: int
    filtered: Array  # its probability, given the steps so far
    onward: Array  # in proportion to the likelihood of the later steps, given it


@helper
def _proportional(rows: Array, shares: Array) -> bool:
    """Also write the first row's `shares`."""
    for i in range(len(rows)):
        mass = rows[i].sum()
        for k in range(len(shares)):
            share = rows[i, k] / mass
            shares[k] = shares[k] if i else share
            if not abs(share - shares[k]) <= _ROUNDING * share + _NOTHING:
                return False
    return True


@kernel
def _forgets(
    table: Array, transition: Array, step: int, reach: int, later: bool, shares: Array
) -> bool:
    """Multiply outwards from a cut before `step`, for at most `reach` steps, until rows agree.

    For the `later` steps, the product is transposed.
    """
    n, stride = len(shares), int(len(transition) > 1)
    product, grown, densities = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    for i in range(n):
        for k in range(n):
            product[i, k] = transition[step * stride, k, i] if later else 1.0 * (i == k)
    if not transition[step * stride].min() >= SAFE:
        return False
    for distance in range(reach):
        t = step + distance if later else step - 1 - distance
        matrix, top = transition[(t + later) * stride], table[t, :n].max()
        if not matrix.min() >= SAFE:
            return False
        for j in range(n):
            densities[j] = np.exp(table[t, j] - top)
        grown.fill(0.0)
        for i in range(n):
            for j in range(n):
                factor = (matrix[j, i] if later else matrix[i, j]) * densities[j]
                for k in range(n):
                    grown[i, k] += factor * product[j, k]
        largest = grown.max()
        for i in range(n):
            for k in range(n):
                product[i, k] = grown[i, k] / largest
        if _proportional(product, shares):
            return True
    return False


def seam_at(table: Array, transition: Array, step: int, room: int) -> Seam | None:
    """None if the chain remembers too long. The sequence has `room` steps on each side."""
    n_states = transition.shape[1]
    seam = Seam(step, np.zeros(n_states), np.zeros(n_states))
    # A step here costs about as much as 2 K steps of the recursion.
    reach = room // (16 * n_states)
    sides = (False, seam.filtered), (True, seam.onward)
    found = all(_forgets(table, transition, step, reach, *side) for side in sides)
    return seam if found else None
