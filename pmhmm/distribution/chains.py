"""Transitions for `pmhmm.HMM` from stays of any length, and from rates in continuous time."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmhmm.data.observations import Observations
from pmhmm.data.times import intervals_of
from pmhmm.distribution.ops import Exponentials
from pmhmm.distribution.tensors import peek_shape
from pmhmm.support.types import Tensor


class Stays(NamedTuple):
    """The Markov chain with the same mean stays and jumps, and each state's 1 / alpha."""

    transition: Tensor
    dispersion: Tensor


def semi_markov(mu: Any, alpha: Any = None, jumps: Any = None) -> Stays:
    """Stays of 1 + NegativeBinomial(`mu`, `alpha`) steps, for the `transition` of `pmhmm.HMM`.

    The emission and the start keep their K states. The first and last stays are censored.

    Parameters
    ----------
    mu : tensor of shape (K,)
        The mean stay in each state, less 1.
    alpha : tensor of shape (K,) or a number, optional
        Without it the stays are 1 + Poisson(`mu`).
    jumps : tensor of shape (K, K), optional
        Row i weighs the states that can follow state i, by default equally. The diagonal is
        ignored, and a row of zeros is a state that is never left.
    """
    mu = pt.as_tensor(mu).astype("float64")
    if mu.ndim != 1 or peek_shape(mu)[0] == 1:
        raise ValueError(
            f"mu has shape {peek_shape(mu)}. Give a value for each of 2 or more states."
        )
    size, same = peek_shape(mu)[0], pt.eye(mu.shape[0])
    jumps = pt.ones_like(same) if jumps is None else pt.as_tensor(jumps)
    if jumps.ndim != 2 or (size and not set(peek_shape(jumps)) <= {size, None}):
        raise ValueError(f"jumps has shape {peek_shape(jumps)}. Give it shape {(size, size)}.")
    dispersion = pt.zeros(()) if alpha is None else 1 / pt.as_tensor(alpha).astype("float64")
    if peek_shape(dispersion) not in ((), (1,), (size,), (None,)):
        raise ValueError(f"alpha has shape {peek_shape(dispersion)}. Give one, or one a state.")
    jumps = jumps * (1 - same)
    mass = abs(jumps).sum(axis=1, keepdims=True)
    endless = pt.eq(mass, 0)
    matrix = (same * mu[:, None] + jumps / (mass + endless)) / (1 + mu[:, None])
    return Stays(pt.switch(endless, same, matrix), pt.zeros_like(mu) + dispersion)


def exponentials(rates: Tensor, intervals: Any) -> Tensor:
    return Exponentials()(pt.atleast_Nd(rates, n=3), intervals)


def knows_times(transition: Any) -> bool:
    parts = ancestors([transition]) if isinstance(transition, Variable) else ()
    return any(isinstance(getattr(part.owner, "op", None), Exponentials) for part in parts)


def continuous_time(rates: Any, times: Any, lengths: Any = None) -> Tensor:
    """The matrix that leads into each of the `times`, (T, K, K), for the `transition` of `HMM`.

    For a stationary start, pass `initial=pmhmm.stationary_distribution(rates)`.

    Parameters
    ----------
    rates : tensor of shape (K, K) or (T, K, K)
        The rate of each move for each unit of time, or with dates each day. The diagonal is
        ignored.
    times : numbers, dates or a tensor, of shape (T,)
        When each step was seen.
    lengths : vector of integers, optional
        The lengths of sequences laid end to end.
    """
    rates = pt.as_tensor(rates)
    if rates.ndim not in (2, 3):
        raise ValueError(f"rates has shape {peek_shape(rates)}. Give (K, K) or (T, K, K).")
    if not (isinstance(times, Variable) or isinstance(lengths, Variable)):
        sizes = np.array([np.size(times)] if lengths is None else lengths)
        if sizes.sum() != np.size(times):
            raise ValueError(
                f"lengths sums to {sizes.sum()}, but there are {np.size(times)} times."
            )
        groups = np.repeat(np.arange(len(sizes)), sizes)
        checked = Observations(np.zeros(len(groups)), groups, times=times)
        if checked.rows is not None:
            raise ValueError("The times run backwards. Sort them, and the data, oldest first.")
        matrices = exponentials(rates, intervals_of(checked.require_times(), sizes))
        matrices.tag.sequence_lengths = sizes  # for `HMM` to compare with its own
        return matrices
    times = pt.as_tensor(times)
    # A fused multiply-add could leave tied times a rounding error apart, either way.
    gaps = pt.switch(pt.eq(times[1:], times[:-1]), 0, times[1:] - times[:-1])
    intervals = pt.concatenate([pt.zeros(1), gaps])
    if lengths is not None:
        firsts = pt.cumsum(lengths)[:-1].astype("int64")
        intervals = pt.set_subtensor(intervals[firsts], 0 * intervals[firsts])
    return exponentials(rates, intervals)
