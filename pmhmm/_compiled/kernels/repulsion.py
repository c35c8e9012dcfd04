"""The factor of a prior that vanishes where two states meet, and its gradients.

`known` has a column for each state. Its rows are the state's cells, then constants, and then what
the traced `program` makes of them. `source` names the rows of the traits' positions, and then those
of their information.
"""

import numpy as np

from pmhmm._compiled.kernels.calls import run
from pmhmm._compiled.kernels.compiling import kernel, routine
from pmhmm.support.types import Array

# Added to each squared distance. States that are fixed alike then give a factor that cancels.
LEAST_SQUARE = 1e-20


@routine
def repel(
    values: Array,
    places: Array,
    known: Array,
    program: Array,
    source: Array,
    separation: float,
    pulls: Array,
) -> float:
    """`pulls` takes the derivative in each pair's squared distance."""
    n_states = known.shape[1]
    n_traits = len(source) // 2
    value = 0.0
    for i in range(len(places)):
        for k in range(n_states):
            known[i, k] = values[places[i, k]]
    run(program)
    for a in range(n_states):
        for b in range(a):
            square = LEAST_SQUARE
            for t in range(n_traits):
                at, weight = source[t], source[n_traits + t]
                gap = known[at, a] - known[at, b]
                square += gap * gap * (known[weight, a] + known[weight, b]) / 2
            odds = (separation**2 / square) ** 2
            value -= np.log1p(odds)
            pulls[a, b] = 2 * odds / (1 + odds) / square
    return value


@routine
def repel_back(
    d_values: Array,
    places: Array,
    known: Array,
    source: Array,
    pulls: Array,
    d_cells: Array,
    of_cell: Array,
    of_value: Array,
    where: Array,
) -> float:
    n_states, n_traits = known.shape[1], len(source) // 2
    for t in range(n_traits):
        at, weight = source[t], source[n_traits + t]
        for a in range(n_states):
            d_cells[t, a] = d_cells[n_traits + t, a] = 0.0
            for b in range(a):
                gap = known[at, a] - known[at, b]
                push = pulls[a, b] * gap * (known[weight, a] + known[weight, b])
                d_cells[t, a] += push
                d_cells[t, b] -= push
                d_cells[n_traits + t, a] += pulls[a, b] * gap * gap / 2
                d_cells[n_traits + t, b] += pulls[a, b] * gap * gap / 2
    for i in range(len(where)):
        for k in range(n_states):
            d_values[places[of_value[i], k]] += d_cells[of_cell[i], k] * known[where[i], k]
    return 0.0


@kernel
def log_factors(traits: Array, first: int, stop: int, separation: float) -> Array:
    """For traits shaped (trait, state, set): over the pairs with a state from `first` to `stop`."""
    n_traits = len(traits) // 2
    _, n_states, size = traits.shape
    logs = np.zeros(size)
    squares = np.zeros(size)
    product = np.ones(size)
    for a in range(first, stop):
        product[:] = 1.0
        for b in range(n_states):
            if first <= b <= a:
                continue
            squares[:] = LEAST_SQUARE
            for t in range(n_traits):
                at, weight = traits[t], traits[n_traits + t]
                for i in range(size):
                    squares[i] += (at[a, i] - at[b, i]) ** 2 * (weight[a, i] + weight[b, i]) / 2
            for i in range(size):
                odds = (separation**2 / squares[i]) ** 2
                product[i] *= 1 + odds if odds > 0 else 1.0  # traits that overflow are far apart
        for i in range(size):
            logs[i] -= np.log(product[i])
    return logs
