"""Questions about the hidden states, once a model is reduced to three arrays."""

from functools import cached_property
from typing import Any

import numpy as np

from pmhmm.kernels import logspace, paths, recursion
from pmhmm.kernels.moves import moves_of
from pmhmm.support.types import Array


def plain(values: Any, dtype: Any = np.float64) -> Array:
    """A writable C array. Any other kind would make Numba compile a kernel again."""
    return np.require(np.asarray(values), dtype, ["C", "W"])


def log_sum_exp(logs: Array) -> Array:
    """Over the last axis. SciPy's costs more than a whole recursion on a short series."""
    top = logs.max(axis=-1)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


def _normalised(logs: Array) -> Array:
    return logs - log_sum_exp(logs)[:, None]


class Trellis:
    """Log emission densities, transitions, a start, and the lengths of the sequences.

    With `memory`, the densities are those of hidden states that remember so many earlier states.
    The methods that give logarithms speak of the hidden states, and the others of the user's.
    """

    def __init__(
        self, log_emission: Any, transition: Any, initial: Any, lengths: Any, memory: int = 0
    ) -> None:
        self.log_emission, self.memory = plain(log_emission), memory
        self.n_states = n_states = np.shape(transition)[-1]
        self.transition = plain(transition).reshape(-1, n_states, n_states)
        self.initial = plain(initial).reshape(-1, n_states)
        self.lengths = plain(lengths, np.int64)
        self._arrays = (self.log_emission, self.transition, self.initial, self.lengths)

    @cached_property
    def moves(self) -> Array:
        return moves_of(self.n_states, self.memory)

    def by_state(self, probabilities: Array) -> Array:
        """Those of hidden states, summed for each of the user's."""
        if not self.memory:
            return probabilities
        return probabilities.reshape(*probabilities.shape[:-1], -1, self.n_states).sum(axis=-2)

    def hidden_weights(self) -> Array:
        """p(hidden state t | every step)."""
        return np.exp(_normalised(self.log_left_out() + self.log_emission))

    def gradients(self) -> tuple[float, Array, Array, Array]:
        """The log-likelihood and its gradients in log emissions, transitions and start."""
        if not self.memory:
            return recursion.value_and_gradients(*self._arrays)
        weights, *slopes = (np.zeros(array.shape) for array in self._arrays[:3])
        value = logspace.log_pass(*self._arrays, self.moves, weights, *slopes)
        return value, self.by_state(weights), slopes[0], slopes[1]

    def loglik(self) -> float:
        return float(self.gradients()[0])

    def one_step_terms(self) -> Array:
        """log p(step t | earlier steps)."""
        return logspace.forward(*self._arrays, self.moves)[1]

    def log_predicted(self) -> Array:
        """log p(state t | earlier steps)."""
        predicted, terms = logspace.forward(*self._arrays, self.moves)
        impossible = np.flatnonzero(~np.isfinite(terms))
        if impossible.size:
            raise ValueError(
                f"Step {impossible[0]} is impossible under this model, so the states are "
                "undefined. Check that value, and the zeros among the model's parameters."
            )
        return predicted

    def log_filtered(self) -> Array:
        """log p(state t | steps up to t)."""
        return _normalised(self.log_predicted() + self.log_emission)

    def log_left_out(self) -> Array:
        """log p(state t | every step but t)."""
        later = logspace.backward(self.log_emission, self.transition, self.lengths, self.moves)
        return _normalised(self.log_predicted() + later)

    def left_out_terms(self) -> Array:
        """log p(step t | every other step)."""
        return log_sum_exp(self.log_left_out() + self.log_emission)

    def smoothed(self) -> Array:
        """p(state t | every step)."""
        value, weights, _, _ = self.gradients()
        if not np.isfinite(value):
            self.log_predicted()  # names the step
        return weights / weights.sum(axis=1, keepdims=True)

    def viterbi(self) -> tuple[Array, float]:
        """The most probable path, and its log joint density with the data."""
        matrix = np.minimum(np.arange(len(self.log_emission)), len(self.transition) - 1)
        path, value = paths.viterbi(*self._arrays, self.moves, matrix)
        if not np.isfinite(value):
            self.log_predicted()
        return path % self.n_states, value

    def best_joint(self, kept: Array) -> float:
        """Viterbi's value for the states at the `kept` steps, with the others summed out.

        The other steps must be gaps. If transitions vary, the states are those of the whole path.
        """
        if self.memory or len(self.transition) > 1 or len(self.initial) > 1:
            states = np.arange(self.log_emission.shape[1]) % self.n_states
            others = kept[:, None] & (states != self.viterbi()[0][:, None])
            table = np.where(others, -np.inf, self.log_emission)
            return Trellis(table, *self._arrays[1:], self.memory).loglik()
        steps, firsts = np.flatnonzero(kept), np.cumsum(self.lengths) - self.lengths
        sequence = np.searchsorted(firsts, steps, side="right") - 1
        opens = np.diff(sequence, prepend=-1) > 0
        moves = np.where(opens, steps - firsts[sequence], np.diff(steps, prepend=0))
        distinct, matrix = np.unique(moves, return_inverse=True)
        powers = np.array([np.linalg.matrix_power(self.transition[0], n) for n in distinct])
        initial = self.initial[0] @ powers[matrix[opens]]
        lengths = np.unique(sequence, return_counts=True)[1]
        table = self.log_emission[steps]
        return paths.viterbi(table, powers, initial, lengths, self.moves, matrix)[1]

    def sample(self, draws: int, rng: np.random.Generator) -> Array:
        """Paths given the data, (draws, T)."""
        uniforms = rng.random((draws, len(self.log_emission)))
        chain = self.transition, self.lengths, self.moves
        return paths.sample_backward(self.log_filtered(), *chain, uniforms) % self.n_states

    def sample_end(self, log_filtered: Array, draws: int, rng: np.random.Generator) -> Array:
        """Paths over the end of the last sequence, given the last rows of `log_filtered`."""
        size = len(log_filtered)
        chain = self.transition[-size:], np.array([size]), self.moves
        return (
            paths.sample_backward(log_filtered, *chain, rng.random((draws, size))) % self.n_states
        )
