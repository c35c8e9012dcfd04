"""Spikes in a written model, from its log densities alone."""

from typing import NamedTuple

import numpy as np

from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.spikes import few_steps, narrow_spikes
from pmhmm.estimation.written.densities import Densities, spacing
from pmhmm.estimation.written.surface import Reading
from pmhmm.support.types import Array

# A sound density, times the room between neighbouring values, is seldom above 1.
_TALL, _UNBOUNDED = np.log(100), np.log(1e6)


class _Stream(NamedTuple):
    """`sample` has the whole steps that have a density, and `log_room` the space around each."""

    number: int
    sample: Sample
    log_room: Array


class Spikes:
    def __init__(self, densities: Densities, x: Array, n_slopes: int) -> None:
        self.streams = []
        for number, columns in enumerate(densities.columns):
            values = densities.values[:, columns].copy()
            values[densities.atoms(x, columns[0]) | np.isnan(values).any(axis=1)] = np.nan
            if not (count := np.count_nonzero(~np.isnan(values[:, 0]))):
                continue
            if len(columns) == 1:
                values, log_room = values[:, 0], np.log(spacing(values[:, 0]))
            else:
                log_room = np.full(len(values), np.log(np.nanstd(values, 0) + 1e-300).sum())
                log_room -= np.log(count)
            sample = Sample(values, np.ones(len(values)), n_slopes=n_slopes)
            self.streams.append(_Stream(number, sample, log_room))

    @np.errstate(all="ignore")
    def __call__(self, reading: Reading, kept: Array) -> list[int]:
        """The states that have shrunk onto a few or tied values among the `kept` steps."""
        if not self.streams:
            return []
        every = reading.trellis.gradients()[1]
        found = np.zeros(every.shape[1], dtype=bool)
        for number, sample, log_room in self.streams:
            weights = every * (sample.seen & kept)[:, None]
            logs, width = np.where(weights > 0, reading.tables[number], 0.0), sample.cells.shape[1]
            # A state's mean log density falls with the logarithm of its width.
            mean = (weights * logs).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
            spreads = np.tile(np.exp((mean.max() - mean)[:, None] / width), width)
            found |= narrow_spikes(sample, spreads, weights.copy)
            # One part of a state may collapse, or all the states at once.
            excess = np.where(weights > 0.5, logs + log_room[:, None], -np.inf)
            found |= (excess > _UNBOUNDED).any(axis=0)
            if (tall := excess > _TALL).any():
                tall &= logs > np.median(logs[weights > 0.5]) + _TALL
                distinct = np.array([len(np.unique(sample.values[own], axis=0)) for own in tall.T])
                found |= (distinct > 0) & (distinct < few_steps(sample.n_slopes))
        return np.flatnonzero(found).tolist()
