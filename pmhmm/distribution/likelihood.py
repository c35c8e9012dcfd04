"""The transitions that `pmhmm.HMM` takes, and the bare likelihood as a tensor."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.blockwise import Blockwise

from pmhmm.chains import base
from pmhmm.data.observations import Observations
from pmhmm.data.times import intervals_of
from pmhmm.distribution.ops import Exponentials, Stationary, log_likelihood
from pmhmm.distribution.tensors import is_random, peek, peek_shape, typical_values
from pmhmm.support.types import Numeric, Tensor

# Transitions for `pmhmm.HMM` from stays of any length, and from rates in continuous time.


class Stays(NamedTuple):
    """The Markov chain with the same mean stays and jumps, and each state's 1 / alpha."""

    transition: Tensor
    dispersion: Tensor


def semi_markov(mu: Numeric, alpha: Numeric = None, jumps: Numeric = None) -> Stays:
    """Stays of 1 + NegativeBinomial(`mu`, `alpha`) steps, for the `transition` of `pmhmm.HMM`.

    The emission and the start keep their K states. The first and last stays are censored.

    Parameters
    ----------
    mu : tensor of shape (K,) or (T, K)
        The mean stay in each state, less 1. Row t is that of a stay which begins at step t.
    alpha : tensor of shape (K,) or a number, optional
        Without it the stays are 1 + Poisson(`mu`).
    jumps : tensor of shape (K, K), optional
        Row i weighs the states that can follow state i, by default equally. The diagonal is
        ignored, and a row of zeros is a state that is never left.
    """
    mu = pt.as_tensor(mu).astype("float64")
    if mu.ndim not in (1, 2) or peek_shape(mu)[-1] == 1:
        raise ValueError(
            f"mu has shape {peek_shape(mu)}. Give a value for each of 2 or more states."
        )
    size, same = peek_shape(mu)[-1], pt.eye(mu.shape[-1])
    jumps = pt.ones_like(same) if jumps is None else pt.as_tensor(jumps)
    if jumps.ndim != 2 or (size and not set(peek_shape(jumps)) <= {size, None}):
        raise ValueError(f"jumps has shape {peek_shape(jumps)}. Give it shape {(size, size)}.")
    dispersion = pt.zeros(()) if alpha is None else 1 / pt.as_tensor(alpha).astype("float64")
    if peek_shape(dispersion) not in ((), (1,), (size,), (None,)):
        raise ValueError(f"alpha has shape {peek_shape(dispersion)}. Give one, or one a state.")
    jumps = jumps * (1 - same)
    mass = abs(jumps).sum(axis=1, keepdims=True)
    endless = pt.eq(mass, 0)
    matrix = (same * mu[..., None] + jumps / (mass + endless)) / (1 + mu[..., None])
    return Stays(pt.switch(endless, same, matrix), pt.zeros(mu.shape[-1]) + dispersion)


def exponentials(rates: Tensor, intervals: Numeric) -> Tensor:
    return Exponentials()(pt.atleast_Nd(rates, n=3), intervals)


def knows_times(transition: Numeric) -> bool:
    parts = ancestors([transition]) if isinstance(transition, Variable) else ()
    return any(isinstance(getattr(part.owner, "op", None), Exponentials) for part in parts)


def continuous_time(
    rates: Numeric, times: ArrayLike | Tensor, lengths: Numeric | None = None
) -> Tensor:
    """The matrix that leads into each of the `times`, (T, K, K), for the `transition` of `HMM`.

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
        matrices.tag.rates = rates  # for its stationary start
        return matrices
    times = pt.as_tensor(times)
    # A fused multiply-add could leave tied times a rounding error apart, either way.
    gaps = pt.switch(pt.eq(times[1:], times[:-1]), 0, times[1:] - times[:-1])
    intervals = pt.concatenate([pt.zeros(1), gaps])
    if lengths is not None:
        firsts = pt.cumsum(lengths)[:-1].astype("int64")
        intervals = pt.set_subtensor(intervals[firsts], 0 * intervals[firsts])
    matrices = exponentials(rates, intervals)
    matrices.tag.rates = rates
    return matrices


# The bare likelihood as a tensor, and the checks of the chain's arguments.

_TRIALS = 12  # of a random matrix, before a fault counts as part of its structure
_TOLERANCE = 1e-4


def stationary_distribution(transition: Numeric) -> Tensor:
    """The differentiable stationary distribution of a matrix (K, K), or of each in (..., K, K).

    The diagonal is ignored, so it serves for rates too. It is NaN where there is more than one,
    which makes the likelihood reject the point.
    """
    transition = pt.as_tensor(
        transition.transition if isinstance(transition, Stays) else transition
    )
    return Stationary()(transition) if transition.ndim == 2 else Blockwise(Stationary())(transition)


def _differ(size: int | None, *allowed: int | None) -> bool:
    return size is not None and None not in allowed and size not in allowed


def _check_rows(rows: Tensor, name: str) -> None:
    """Random rows may be wrong at some points, which the likelihood rejects, but not at all."""
    if not is_random([rows]):
        if (value := peek(rows)) is not None:
            base.check_probabilities(value, name, _TOLERANCE)
        return
    value = None
    for value in typical_values(rows, _TRIALS):
        if np.all(np.abs(value.sum(axis=-1) - 1) <= _TOLERANCE):
            return
    if value is not None:
        base.check_probabilities(value, name, _TOLERANCE)


def _check_irreducible(transition: Tensor) -> None:
    values = typical_values(transition, _TRIALS) if is_random([transition]) else [peek(transition)]
    possible = None
    for value in values:
        if value is not None:
            possible = value != 0 if possible is None else possible | (value != 0)
            if all(map(base.is_irreducible, possible.reshape(-1, *possible.shape[-2:]))):
                return
    if possible is not None:
        raise ValueError(base.REDUCIBLE)


def _start(initial: str | Numeric, transition: Tensor, lengths: Tensor) -> Tensor:
    if not isinstance(initial, str):
        return pt.as_tensor(initial)
    if initial == "uniform":
        return pt.ones(transition.shape[-1]) / transition.shape[-1]
    if initial != "stationary":
        raise ValueError(
            "initial must be 'stationary', 'uniform' or probabilities, "
            f"not {initial!r}. For a free "
            "start, pass a variable such as pm.Dirichlet('initial', np.ones(K))."
        )
    if knows_times(transition):  # no time leads into a first step, so its matrix says nothing
        if not hasattr(transition.tag, "rates"):
            raise ValueError("For these transitions, set initial=stationary_distribution(rates).")
        transition = transition.tag.rates
    if transition.ndim == 3:
        firsts = pt.cumsum(lengths) - lengths
        transition = transition[pt.minimum(firsts, transition.shape[0] - 1)]
    _check_irreducible(transition)
    return stationary_distribution(transition)


def _lengths(lengths: Numeric | None, n_steps: Tensor) -> Tensor:
    if lengths is None:
        return pt.stack([n_steps]).astype("int64")
    lengths = pt.as_tensor(lengths)
    now, steps = peek(lengths), peek(n_steps)
    if lengths.ndim != 1 or (now is not None and np.any((now < 1) | (now % 1 != 0))):
        raise ValueError("lengths must be a vector of whole numbers, each at least 1.")
    if now is not None and steps is not None and now.sum() != steps:
        raise ValueError(
            f"lengths sums to {now.sum()}, but there are {steps} steps. Make them agree."
        )
    return lengths.astype("int64")


def _check_same_sequences(transition: Tensor, lengths: Tensor) -> None:
    made_for = getattr(transition.tag, "sequence_lengths", ())
    actual = peek(lengths) if len(made_for) else None
    if actual is not None and not set(np.cumsum(made_for)) <= set(actual.cumsum()):
        raise ValueError("continuous_time was given other lengths. Give both the same.")


def chain_inputs(
    transition: Numeric,
    initial: str | Numeric,
    lengths: Numeric | None,
    n_steps: Tensor,
    n_states: int | None,
) -> tuple[Tensor, ...]:
    """The chain in the shapes that the ops take: (1 or T, K, K), (1 or S, K) and (S,).

    For `Stays`, their dispersions follow.
    """
    if isinstance(transition, Stays):
        chain = chain_inputs(transition.transition, initial, lengths, n_steps, n_states)
        return *chain, transition.dispersion
    transition = pt.as_tensor(transition)
    shape, steps = peek_shape(transition), peek(n_steps)
    length = None if steps is None else int(steps)
    if (
        transition.ndim not in (2, 3)
        or any(_differ(size, n_states or shape[-1]) for size in shape[-2:])
        or (transition.ndim == 3 and _differ(shape[0], 1, length))
    ):
        raise ValueError(
            f"transition has shape {shape}, but must be (K, K) or (T, K, K), with T = {length} "
            f"steps and the emission's K = {n_states} states. To give each "
            "sequence its own matrix, "
            "index the matrices by each step's sequence."
        )
    _check_rows(transition, "transition")
    lengths = _lengths(lengths, n_steps)
    start = _start(initial, transition, lengths)
    _check_same_sequences(transition, lengths)
    if not isinstance(initial, str):
        given = peek_shape(start)
        if (
            start.ndim not in (1, 2)
            or _differ(given[-1], shape[-1])
            or (start.ndim == 2 and _differ(given[0], 1, peek_shape(lengths)[0]))
        ):
            raise ValueError(
                f"initial has shape {given}, but must be ({shape[-1]},) or have one such row for "
                "each sequence."
            )
        _check_rows(start, "initial")
    matrices = transition if transition.ndim == 3 else transition[None]
    return matrices.astype("float64"), pt.atleast_2d(start).astype("float64"), lengths


def hmm_logp(
    log_emission: Numeric,
    transition: Numeric,
    initial: str | Numeric = "stationary",
    lengths: Numeric | None = None,
) -> Tensor:
    """The differentiable log-likelihood with the states marginalised, for `pm.Potential`.

    Parameters
    ----------
    log_emission : tensor of shape (T, K)
        The log density of each step in each state. A missing step is a row of zeros.
    transition : tensor of shape (K, K) or (T, K, K), or the result of `pmhmm.semi_markov`
        Matrix t moves the chain into step t.
    initial : "stationary", "uniform", or tensor of shape (K,) or (sequences, K)
        The distribution at each sequence's first step.
    lengths : vector of integers, optional
        The lengths of sequences laid end to end.
    """
    log_emission = pt.as_tensor(log_emission)
    if log_emission.ndim != 2:
        raise ValueError(f"log_emission has {log_emission.ndim} axes, but must have shape (T, K).")
    n_steps, n_states = peek_shape(log_emission)
    steps = log_emission.shape[0] if n_steps is None else pt.constant(n_steps)
    matrices, rows, sizes, *stays = chain_inputs(transition, initial, lengths, steps, n_states)
    sizes = log_emission.shape[:1] if lengths is None else sizes
    return log_likelihood(log_emission, matrices, rows, sizes, *stays)
