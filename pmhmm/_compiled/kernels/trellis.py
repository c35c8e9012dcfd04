"""Questions about the hidden states, once a model is reduced to three arrays."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pmhmm._compiled.kernels import dwell, logspace, paths, semi_markov, stays
from pmhmm._compiled.kernels.blocks import dense_pass
from pmhmm._compiled.kernels.calls import Plan
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.kernels.logspace import moves_of
from pmhmm.support.types import Array


def contiguous(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """A writable C array. Any other kind would make Numba compile a kernel again."""
    return np.require(np.asarray(values), dtype, ["C", "W"])


def log_sum_exp(logs: Array, axis: int = -1) -> Array:
    """SciPy's costs more than a whole recursion on a short series."""
    top = logs.max(axis=axis)
    top = np.where(np.isfinite(top), top, 0.0)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - np.expand_dims(top, axis)).sum(axis=axis))


def _normalised(logs: Array) -> Array:
    return logs - log_sum_exp(logs)[:, None]


def last_steps(lengths: Array, sizes: Array) -> Array:
    """The last `sizes` steps of each sequence."""
    return np.arange(sizes.sum()) + np.repeat(np.cumsum(lengths - sizes), sizes)


def columns_of(state_of: Array, memory: int) -> Array:
    """The column of densities for each hidden state, if the chain's states stand for others."""
    size = len(state_of)
    n_states = state_of.max() + 1
    lags = np.arange(memory + 1)
    digits = np.arange(size ** (memory + 1))[:, None] // size**lags % size
    return contiguous(state_of[digits] @ n_states**lags, np.int64)


def _dense_gradients(
    log_emission: Array, transition: Array, initial: Array, lengths: Array
) -> tuple[float, Array, Array, Array]:
    """As `value_and_gradients`, by the same call that fits make."""
    n_states = log_emission.shape[1]
    table, weights = (blank_table(*log_emission.shape) for _ in range(2))
    table[:, :n_states] = log_emission
    gradients = {"d_transition": np.zeros(transition.shape), "d_initial": np.zeros(initial.shape)}
    chain = {"transition": transition, "initial": initial, "lengths": lengths}
    value = Plan([dense_pass({"table": table, "weights": weights} | chain | gradients)])()
    return (
        value,
        contiguous(weights[:, :n_states]),
        gradients["d_transition"],
        gradients["d_initial"],
    )


class Trellis:
    """Log emission densities, transitions, a start, and the lengths of the sequences.

    With `memory`, the densities are those of hidden states that remember so many earlier states.
    The methods that give logarithms speak of the densities' columns, and the others of the user's
    states. The transitions may be between more states, each of which is a copy of its `state_of`.
    """

    def __init__(
        self,
        log_emission: ArrayLike,
        transition: ArrayLike,
        initial: ArrayLike,
        lengths: ArrayLike,
        memory: int = 0,
        state_of: Array | None = None,
    ) -> None:
        self.log_emission = contiguous(log_emission)
        self.memory = memory
        size = np.shape(transition)[-1]
        self.state_of = np.arange(size) if state_of is None else state_of
        self.n_states = size if state_of is None else int(state_of.max()) + 1
        self.has_copies = self.n_states < size
        self.transition = contiguous(transition).reshape(-1, size, size)
        self.initial = contiguous(initial).reshape(-1, size)
        self.lengths = contiguous(lengths, np.int64)

    @cached_property
    def _columns(self) -> Array:
        return columns_of(self.state_of, self.memory)

    @property
    def _table(self) -> Array:
        return self.log_emission.take(self._columns, 1) if self.has_copies else self.log_emission

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self._table, self.transition, self.initial, self.lengths

    @cached_property
    def moves(self) -> Array:
        return moves_of(len(self.state_of), self.memory)

    def on(self, log_emission: Array) -> "Trellis":
        """The same chain with other densities."""
        other = copy.copy(self)
        other.log_emission = contiguous(log_emission)
        return other

    def alone(self) -> "Trellis":
        """The chain without any observation."""
        return self.on(np.zeros(self.log_emission.shape))

    def by_state(self, probabilities: Array) -> Array:
        """Those of the densities' columns, summed for each of the user's."""
        if probabilities.shape[-1] == self.n_states:
            return probabilities
        return probabilities.reshape(*probabilities.shape[:-1], -1, self.n_states).sum(axis=-2)

    def _by_column(self, logs: Array) -> Array:
        if not self.has_copies:
            return logs
        each = (logs[:, self._columns == c] for c in range(self.log_emission.shape[1]))
        return np.column_stack([*map(log_sum_exp, each)])

    def _states(self, path: Array) -> Array:
        return self.state_of[path % len(self.state_of)]

    def hidden_weights(self) -> Array:
        """p(column t | every step)."""
        return np.exp(_normalised(self.log_left_out() + self.log_emission))

    def gradients(self) -> tuple[float, Array, Array, Array]:
        """The log-likelihood and its gradients in log emissions, transitions and start."""
        arrays = self._arrays
        if not (self.memory or self.has_copies):
            return _dense_gradients(*arrays)
        weights, *gradients = (np.zeros(array.shape) for array in arrays[:3])
        value = logspace.log_pass(*arrays, self.moves, weights, *gradients)
        members = np.eye(self.n_states)[self._states(np.arange(weights.shape[1]))]
        return value, weights @ members, gradients[0], gradients[1]

    def loglik(self) -> float:
        return float(self.gradients()[0])

    def _forward(self) -> tuple[Array, Array]:
        return logspace.forward(*self._arrays, self.moves)

    def one_step_terms(self) -> Array:
        """log p(step t | earlier steps)."""
        return self._forward()[1]

    def _predicted(self) -> Array:
        predicted, terms = self._forward()
        impossible = np.flatnonzero(~np.isfinite(terms))
        if impossible.size:
            raise ValueError(
                f"Step {impossible[0]} is impossible under this model, so the states are "
                "undefined. Check that value, and the zeros among the model's parameters."
            )
        return predicted

    def _filtered(self) -> Array:
        return _normalised(self._predicted() + self._table)

    def _left_out(self) -> Array:
        later = logspace.backward(self._table, self.transition, self.lengths, self.moves)
        return self._predicted() + later

    def log_predicted(self) -> Array:
        """log p(state t | earlier steps)."""
        return self._by_column(self._predicted())

    def log_filtered(self) -> Array:
        """log p(state t | steps up to t)."""
        return self._by_column(self._filtered())

    def log_left_out(self) -> Array:
        """log p(state t | every step but t)."""
        return _normalised(self._by_column(self._left_out()))

    def by_copy(self) -> Array:
        """The probability of each whole copy of the states at the end of each sequence."""
        ends = self._filtered()[np.cumsum(self.lengths) - 1]
        n_copies = len(self.state_of) // self.n_states
        return np.exp(ends).reshape(len(ends), -1, n_copies, self.n_states).sum(axis=(1, 3))

    def left_out_terms(self) -> Array:
        """log p(step t | every other step)."""
        return log_sum_exp(self.log_left_out() + self.log_emission)

    def smoothed(self) -> Array:
        """p(state t | every step)."""
        value, weights, _, _ = self.gradients()
        if not np.isfinite(value):
            self.log_predicted()  # names the step
        return weights / np.einsum("tk->t", weights)[:, None]

    def viterbi(self) -> tuple[Array, float]:
        """The most probable path, and its log joint density with the data."""
        matrix = np.minimum(np.arange(len(self.log_emission)), len(self.transition) - 1)
        path, value = paths.viterbi(*self._arrays, self.moves, matrix)
        if not np.isfinite(value):
            self.log_predicted()
        return self._states(path), value

    @property
    def has_one_matrix(self) -> bool:
        """Whether the user's states are a Markov chain that is the same in all sequences."""
        plain_states = not (self.memory or self.has_copies)
        return plain_states and len(self.transition) == len(self.initial) == 1

    def best_joint(self, kept: Array) -> float:
        """Viterbi's value for the states at the `kept` steps, with the others summed out.

        The other steps must be gaps. Unless it `has_one_matrix`, they are those of the whole path.
        """
        if not self.has_one_matrix:
            states = np.arange(self.log_emission.shape[1]) % self.n_states
            others = kept[:, None] & (states != self.viterbi()[0][:, None])
            return self.on(np.where(others, -np.inf, self.log_emission)).loglik()
        steps = np.flatnonzero(kept)
        firsts = np.cumsum(self.lengths) - self.lengths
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
        return self._states(paths.sample_backward(self._filtered(), *chain, uniforms))

    def sample_ends(self, sizes: Array, draws: int, rng: np.random.Generator) -> Array:
        """Paths over the last `sizes` steps of each sequence, end to end."""
        steps = last_steps(self.lengths, sizes)
        transition = self.transition[steps] if len(self.transition) > 1 else self.transition
        chain = transition, contiguous(sizes, np.int64), self.moves
        uniforms = rng.random((draws, len(steps)))
        return self._states(paths.sample_backward(self._filtered()[steps], *chain, uniforms))

    def ahead(self, transitions: Array, rng: np.random.Generator) -> Array:
        """A path that goes on after each sequence, by these matrices of all the further steps."""
        steps = len(transitions) // len(self.lengths)
        ends = np.cumsum(self.lengths).repeat(steps)
        longer = self.on(np.insert(self.log_emission, ends, 0.0, axis=0))
        longer.lengths = self.lengths + steps
        if len(self.transition) > 1:
            longer.transition = np.insert(self.transition, ends, transitions, axis=0)
        return longer.sample_ends(np.full(len(self.lengths), steps), 1, rng)[0]

    def simulate(self, rng: np.random.Generator) -> Array:
        """A path of the chain alone."""
        uniforms = rng.random(self.lengths.sum())
        return self._states(paths.simulate(self.transition, self.initial, self.lengths, uniforms))


# Questions about the hidden states of a semi-Markov chain.


class _Sequence(NamedTuple):
    """What the sweeps take. The `logs` are a copy, which they change."""

    logs: Array
    log_start: Array
    log_jumps: Array
    law: dwell.Law


class SemiMarkovTrellis(Trellis):
    """`transition` gives the mean stays and the jumps, and `dispersion` the shape of the stays."""

    has_one_matrix = False

    def __init__(
        self,
        log_emission: ArrayLike,
        transition: ArrayLike,
        initial: ArrayLike,
        lengths: ArrayLike,
        dispersion: ArrayLike,
        memory: int = 0,
    ) -> None:
        super().__init__(log_emission, transition, initial, lengths, memory)
        self.dispersion = contiguous(dispersion)

    def _sequences(self) -> Iterator[_Sequence]:
        with np.errstate(divide="ignore"):
            starts = np.log(self.initial)
        for s, (end, length) in enumerate(zip(self.lengths.cumsum(), self.lengths, strict=True)):
            steps = slice(end - length, end)
            matrices = self.transition[steps] if len(self.transition) > 1 else self.transition
            law = dwell.law_of(matrices, self.dispersion, length)
            logs, _, log_jumps = semi_markov.by_state(self.log_emission[steps], law, self.memory)
            yield _Sequence(logs, starts[min(s, len(starts) - 1)], log_jumps, law)

    def _pass(self) -> tuple[float, Array, Array, Array]:
        table, transition, initial, lengths = self._arrays
        weights, d_transition, d_initial = (np.zeros(a.shape) for a in (table, transition, initial))
        value = stays.over_stays(
            table,
            transition,
            self.dispersion,
            initial,
            lengths,
            self.memory,
            importance=np.ones(len(lengths)),
            each=np.zeros(len(lengths)),
            weights=weights,
            d_transition=d_transition,
            d_extras=np.zeros(len(self.dispersion)),
            d_initial=d_initial,
        )
        return value, weights, d_transition, d_initial

    def gradients(self) -> tuple[float, Array, Array, Array]:
        value, weights, d_transition, d_initial = self._pass()
        return value, self.by_state(weights), d_transition, d_initial

    def hidden_weights(self) -> Array:
        return self._pass()[1]

    def _before_each_step(self, sequence: _Sequence) -> tuple[Array, Array]:
        """The log weight of each column of densities, and the scales that the sweep took out."""
        trace, scales, _ = semi_markov.swept(*sequence, semi_markov.FORWARD)
        continuing = semi_markov.continuing(sequence.logs, trace, sequence.law)
        if not self.memory:
            return np.logaddexp(continuing, trace[semi_markov.ENTER]), scales
        columns = np.roll(trace[semi_markov.LEAVE], 1, axis=0)[:, :, None] + sequence.law.log_jumps
        columns[:, range(self.n_states), range(self.n_states)] = continuing
        columns[0] = -np.inf
        columns[0, 0] = sequence.log_start
        return columns.reshape(len(columns), -1), scales

    @np.errstate(invalid="ignore")
    def _forward(self) -> tuple[Array, Array]:
        each = map(self._before_each_step, self._sequences())
        logs, scales = map(np.concatenate, zip(*each, strict=True))
        predicted = _normalised(logs)
        terms = log_sum_exp(predicted + self.log_emission)
        terms[np.isnan(predicted).any(axis=1)] = 0.0  # after a step that is impossible
        return predicted, np.where(np.isfinite(scales), terms, scales)

    def _left_out(self) -> Array:
        if self.memory:
            raise ValueError("With lags, later steps depend on the one that is left out.")
        self._predicted()  # names any impossible step
        return np.concatenate([semi_markov.left_out(*each) for each in self._sequences()])

    def _traced(self, sequence: _Sequence, purpose: int, uniforms: Array) -> tuple[Array, float]:
        trace, scales, value = semi_markov.swept(*sequence, purpose)
        if not np.isfinite(value):
            self._predicted()
        logs, _, log_jumps, law = sequence
        return semi_markov.trace_back(logs, trace, log_jumps, law, uniforms), value + scales.sum()

    def viterbi(self) -> tuple[Array, float]:
        each = [
            self._traced(sequence, semi_markov.BEST, np.full((1, len(sequence.logs), 2), np.nan))
            for sequence in self._sequences()
        ]
        return np.concatenate([path[0] for path, _ in each]), sum(value for _, value in each)

    def sample(self, draws: int, rng: np.random.Generator) -> Array:
        return self.sample_ends(self.lengths, draws, rng)

    def sample_ends(self, sizes: Array, draws: int, rng: np.random.Generator) -> Array:
        each = (
            self._traced(sequence, semi_markov.FORWARD, rng.random((draws, size, 2)))[0]
            for sequence, size in zip(self._sequences(), sizes, strict=True)
        )
        return np.hstack(list(each))

    def simulate(self, rng: np.random.Generator) -> Array:
        uniforms = rng.random((self.lengths.sum(), 2))
        chain = self.transition, self.dispersion, self.initial, self.lengths
        return semi_markov.simulate(*chain, uniforms)


def trellis_of(
    table: Array, transition: Array, initial: Array, lengths: Array, *stays: Array
) -> Trellis:
    """Of either kind of chain, from the log densities and what the ops take."""
    if stays:
        return SemiMarkovTrellis(table, transition, initial, lengths, stays[0])
    return Trellis(table, transition, initial, lengths)


def arrays_of(trellis: Trellis) -> tuple[Array, ...]:
    stays = [trellis.dispersion] if isinstance(trellis, SemiMarkovTrellis) else []
    return trellis.log_emission, trellis.transition, trellis.initial, trellis.lengths, *stays
