"""Questions about the hidden states of a semi-Markov chain."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pmhmm.kernels import stay_paths, stays
from pmhmm.kernels.inference import Trellis, log_sum_exp, plain
from pmhmm.support.types import Array


class StayTrellis(Trellis):
    """`transition` gives the mean stays and the jumps, and `dispersion` the shape of the stays."""

    has_one_matrix = False

    def __init__(
        self, log_emission: Any, transition: Any, initial: Any, lengths: Any, dispersion: Any
    ) -> None:
        super().__init__(log_emission, transition, initial, lengths)
        self.dispersion, self._laws = plain(dispersion), dict[int, tuple[Array, Array, Array]]()

    @property
    def _law(self) -> tuple[Array, Array, Array]:
        """The log jumps, the tables of stays and what is negligible, as the kernels take them."""
        if (longest := int(self.lengths.max())) not in self._laws:
            tables, log_jumps, least = stays.stay_tables(
                self.transition[0], self.dispersion, longest
            )
            self._laws[longest] = log_jumps, tables, least
        return self._laws[longest]

    def _sequences(self) -> Iterator[tuple[Array, Array]]:
        """A copy of each one's log densities, and its log start."""
        with np.errstate(divide="ignore"):
            starts = np.log(self.initial)
        for s, own in enumerate(np.split(self.log_emission, np.cumsum(self.lengths)[:-1])):
            yield own.copy(), starts[min(s, len(starts) - 1)]

    def gradients(self) -> tuple[float, Array, Array, Array]:
        table, transition, initial, lengths = self._arrays
        weights, d_transition, d_initial = (np.zeros(a.shape) for a in (table, transition, initial))
        value = stays.over_stays(
            table,
            transition,
            self.dispersion,
            initial,
            lengths,
            importance=np.ones(len(lengths)),
            each=np.zeros(len(lengths)),
            weights=weights,
            d_transition=d_transition,
            d_extras=np.zeros(len(self.dispersion)),
            d_initial=d_initial,
        )
        return value, weights, d_transition, d_initial

    def _forward(self) -> tuple[Array, Array]:
        predicted, terms = [], []
        for logs, start in self._sequences():
            trace, scales, _ = stay_paths.swept(logs, start, *self._law, stays.PREDICT)
            with np.errstate(invalid="ignore"):
                before, after = (log_sum_exp(trace[stays.INSIDE] + seen) for seen in (0, logs))
                predicted.append(trace[stays.INSIDE] - before[:, None])
                own = np.where(np.isnan(before), 0.0, after - before + scales)
            terms.append(np.where(np.isfinite(scales), own, scales))
        return np.concatenate(predicted), np.concatenate(terms)

    def _left_out(self) -> Array:
        self._predicted()  # names any impossible step
        return np.concatenate([stay_paths.left_out(*own, *self._law) for own in self._sequences()])

    def _traced(
        self, logs: Array, start: Array, purpose: int, uniforms: Array
    ) -> tuple[Array, float]:
        trace, scales, value = stay_paths.swept(logs, start, *self._law, purpose)
        if not np.isfinite(value):
            self._predicted()
        return stay_paths.trace_back(logs, trace, *self._law[:2], uniforms), value + scales.sum()

    def viterbi(self) -> tuple[Array, float]:
        each = [
            self._traced(logs, start, stays.BEST, np.full((1, len(logs), 2), np.nan))
            for logs, start in self._sequences()
        ]
        return np.concatenate([path[0] for path, _ in each]), sum(value for _, value in each)

    def sample(self, draws: int, rng: np.random.Generator) -> Array:
        return self.sample_ends(self.lengths, draws, rng)

    def sample_ends(self, sizes: Array, draws: int, rng: np.random.Generator) -> Array:
        each = (
            self._traced(logs, start, stays.FORWARD, rng.random((draws, size, 2)))[0]
            for (logs, start), size in zip(self._sequences(), sizes, strict=True)
        )
        return np.hstack(list(each))

    def simulate(self, rng: np.random.Generator) -> Array:
        uniforms = rng.random((self.lengths.sum(), 2))
        return stay_paths.simulate(*self._law[:2], self.initial, self.lengths, uniforms)


def trellis_of(
    table: Array, transition: Array, initial: Array, lengths: Array, *stays: Array
) -> Trellis:
    """Of either kind of chain, from the log densities and what the ops take."""
    if stays:
        return StayTrellis(table, transition, initial, lengths, *stays)
    return Trellis(table, transition, initial, lengths)


def arrays_of(trellis: Trellis) -> tuple[Array, ...]:
    stays = [trellis.dispersion] if isinstance(trellis, StayTrellis) else []
    return trellis.log_emission, trellis.transition, trellis.initial, trellis.lengths, *stays
