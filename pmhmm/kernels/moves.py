"""The moves that a recursion runs on, where several hidden states stand for one of the user's.

A move is a row (source, target, cell): two hidden states, and the place of its probability in the
flattened transition matrix. The rows are sorted by target. Hidden state h stands for the user's
state h % K, and a sequence starts in one of the first K.
"""

import numpy as np

from pmhmm.kernels.jit import kernel
from pmhmm.support.types import Array

SOURCE, TARGET, CELL = range(3)


@kernel
def moves_of(n_states: int, memory: int) -> Array:
    """Hidden states that remember `memory` earlier states, as further digits in base K."""
    n_hidden = n_states ** (memory + 1)
    moves = np.empty((n_hidden * n_states, 3), np.int64)
    for target in range(n_hidden):
        for forgotten in range(n_states):
            move = moves[target * n_states + forgotten]
            source = target // n_states + forgotten * (n_hidden // n_states)
            move[SOURCE], move[TARGET] = source, target
            move[CELL] = source % n_states * n_states + target % n_states
    return moves
