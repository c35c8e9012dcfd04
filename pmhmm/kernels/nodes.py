"""A model at many values of its random intercepts, for the integral over them."""

import numpy as np

from pmhmm.kernels.calls import run
from pmhmm.kernels.jit import kernel
from pmhmm.support.types import Array


@kernel
def at_nodes(
    nodes: Array,
    shares: Array,
    offset_at: Array,
    plan: Array,
    values: Array,
    slopes: Array,
    importance: Array,
    each: Array,
) -> tuple[Array, Array, Array]:
    """Run the plan with each node's offsets, (sequences, d), and its `shares` as the importance.

    Return each sequence's log-likelihood and slopes in its offsets by node, and the summed slopes.
    """
    logs, own, summed = np.empty(shares.shape), np.empty(nodes.shape), np.zeros(len(slopes))
    for m in range(len(nodes)):
        for s in range(len(offset_at)):
            importance[s] = shares[m, s]
            for i in range(offset_at.shape[1]):
                values[offset_at[s, i]] = nodes[m, s, i]
        run(plan)
        for s in range(len(offset_at)):
            logs[m, s] = each[s] if np.isfinite(each[s]) else -np.inf
            for i in range(offset_at.shape[1]):
                own[m, s, i] = slopes[offset_at[s, i]]
        for i in range(len(slopes)):
            summed[i] += slopes[i]
    return logs, own, summed
