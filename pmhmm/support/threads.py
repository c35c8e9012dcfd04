"""Blocks of steps, and the threads that share them.

The blocks depend on the number of steps alone, and their results are summed in order, so the number
of threads changes no digit.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import joblib
import numpy as np

from pmhmm.support.types import Array

R = TypeVar("R")
# The least block: about a millisecond of work, beside which a thread is cheap to start.
BLOCK = 2**16
_MOST_BLOCKS = 64

_cores = functools.cache(joblib.cpu_count)


def thread_count() -> int:
    """All cores, or OMP_NUM_THREADS, which joblib and Dask set for their workers."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(asked) if asked.isdecimal() and int(asked) else _cores()


def is_long(n_steps: int) -> bool:
    return n_steps >= 2 * BLOCK


def block_edges(n_steps: int) -> Array:
    """From 0 to `n_steps`. The blocks number a power of two, which shares out evenly."""
    count = min(2 ** (max(n_steps // BLOCK, 1).bit_length() - 1), _MOST_BLOCKS)
    return np.arange(count + 1) * n_steps // count


def side_by_side(tasks: Sequence[Callable[[], R]]) -> list[R]:
    """No thread outlives the call, so an interrupt leaves none writing, and a fork copies none."""
    count = min(thread_count(), len(tasks))
    if count < 2:
        return [task() for task in tasks]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda task: task(), tasks))
