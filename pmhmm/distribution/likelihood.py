"""The bare likelihood as a tensor, and the checks of the chain's arguments."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.blockwise import Blockwise

from pmhmm.chains import matrices
from pmhmm.distribution.chains import Stays
from pmhmm.distribution.ops import Stationary, log_likelihood
from pmhmm.distribution.tensors import is_random, peek, peek_shape, typical_values
from pmhmm.support.types import Tensor

_TRIALS = 12  # of a random matrix, before a fault counts as part of its structure
_TOLERANCE = 1e-4


def stationary_distribution(transition: Any) -> Tensor:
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
            matrices.check_probabilities(value, name, _TOLERANCE)
        return
    value = None
    for value in typical_values(rows, _TRIALS):
        if np.all(np.abs(value.sum(axis=-1) - 1) <= _TOLERANCE):
            return
    if value is not None:
        matrices.check_probabilities(value, name, _TOLERANCE)


def _check_irreducible(transition: Tensor) -> None:
    values = typical_values(transition, _TRIALS) if is_random([transition]) else [peek(transition)]
    possible = None
    for value in values:
        if value is not None:
            possible = value != 0 if possible is None else possible | (value != 0)
            if matrices.is_irreducible(possible):
                return
    if possible is not None:
        raise ValueError(matrices.REDUCIBLE)


def _start(initial: Any, transition: Tensor) -> Tensor:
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
    if transition.ndim == 3:
        raise ValueError("Transitions that vary have no stationary start. Pass `initial`.")
    _check_irreducible(transition)
    return stationary_distribution(transition)


def _lengths(lengths: Any, n_steps: Tensor) -> Tensor:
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
    own = peek(lengths) if len(made_for) else None
    if own is not None and not set(np.cumsum(made_for)) <= set(own.cumsum()):
        raise ValueError("continuous_time was given other lengths. Give both the same.")


def chain_inputs(
    transition: Any, initial: Any, lengths: Any, n_steps: Tensor, n_states: int | None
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
    start, lengths = _start(initial, transition), _lengths(lengths, n_steps)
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
    log_emission: Any, transition: Any, initial: Any = "stationary", lengths: Any = None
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
