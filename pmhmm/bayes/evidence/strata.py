"""A random rule that gives each point a mode and a labelling.

A mode has a reference: a centre and a width for every feature of every state. A point picks a mode
by how well its states could fill that reference's places, and then fills one place after another.
The chances of all picks add up to 1, and do not depend on how the point came labelled. So the
posterior, times the chance that a point picks a mode and keeps its labels, is a smooth density with
one peak, and the integrals of these strata add up to the evidence over the number of labellings.
That holds for any references, however much the modes overlap. Good ones only lower the error.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr, log_softmax, logsumexp, softmax

from pmhmm.bayes.source import permute
from pmhmm.model.labellings import Labellings
from pmhmm.support.types import Array

_FITTED_DRAWS = 600
_BLOCKS = 16
_BALANCINGS = 10
_MOST_STRATA = 8
# A further reference must add this to the mean log density of the draws' features.
_LEAST_GAIN = 0.2
# The references have the tails of a t distribution, so that no far point decides a pick alone.
_FREEDOM = 12.0
_TINY = 1e-150


class Reference(NamedTuple):
    mean: Array
    variance: Array
    share: float


class Picks(NamedTuple):
    """For each draw, its mode, and the order of its states there."""

    stratum: Array
    orders: Array


def _choose(weights: Array, rng: np.random.Generator) -> Array:
    """One row of each column."""
    edges = np.cumsum(weights, axis=0)
    return (edges <= rng.random(weights.shape[1]) * edges[-1]).sum(axis=0)


def _balanced(logs: Array, allowed: Array) -> tuple[Array, Array]:
    """From the log fit of (place, state, draw): log permanents roughly, and weights to fill by.

    Sinkhorn's scaling gives about the chance of each state in each place. A state weighs more
    where later places have little use for it (Chen, Diaconis, Holmes and Liu 2005).
    """
    logs = np.where(allowed[..., None], logs, -np.inf)
    top = logs.max(axis=1, keepdims=True)
    fits = np.maximum(np.exp(logs - top), 1e-40) * allowed[..., None]
    rows = np.ones(fits.shape[1:])
    for _ in range(_BALANCINGS):
        columns = 1 / np.einsum("kjn,kn->jn", fits, rows)
        rows = 1 / np.einsum("kjn,jn->kn", fits, columns)
    chances = fits * rows[:, None] * columns
    rest = np.maximum(1 - chances, _TINY)
    score = (top[:, 0] - np.log(rows) - np.log(columns) + (rest * np.log(rest)).sum(1)).sum(axis=0)
    later = np.zeros(chances.shape)
    later[:-1] = np.cumsum(chances[:0:-1], axis=0)[::-1]
    return score, (chances + _TINY * allowed[..., None]) / (later + _TINY)


class Strata:
    """Fitted to `features` of shape (draw, K, F). Each stratum gets at least `least` draws."""

    def __init__(
        self, features: Array, labellings: Labellings, least: int, rng: np.random.Generator
    ) -> None:
        classes = labellings.classes
        self.allowed = [classes[list(turn), None] == classes for turn in labellings.turns]
        self.rng, self.varying = rng, np.ptp(features, axis=0).max(axis=0) > 0
        self.least_share = least / len(features)
        some = features[:: len(features) // _FITTED_DRAWS + 1][..., self.varying]
        self.spread = some.var(axis=(0, 1)) + _TINY
        blocks = np.array_split(np.arange(len(some)), min(_BLOCKS, len(some) // 8 + 1))
        first = self._seeded(some[blocks[len(blocks) // 2]], 1.0)
        self.references = self._refitted([first], some, 5)
        worth, seeds = self._worth(self.references, some, blocks)
        while seeds and len(self.references) < min(_MOST_STRATA, 1 / self.least_share - 1):
            more = [*self.references, self._seeded(some[blocks[seeds.pop()]], 1 / len(blocks))]
            if len(more := self._refitted(more, some, 3)) > len(self.references):
                better, others = self._worth(more, some, blocks)
                if better > worth + _LEAST_GAIN:
                    self.references, worth, seeds = more, better, others

    def _worth(
        self, references: list[Reference], features: Array, blocks: list[Array]
    ) -> tuple[float, list[int]]:
        """The draws' mean score, and the blocks of neighbouring draws that may be a further mode.

        What a block says of its mode counts too, for modes that chains do not leave must be parted.
        """
        scores = self._options(references, features)[0]
        each = logsumexp(scores.reshape(len(references), -1, len(features)), axis=1)
        total, shares = logsumexp(each, axis=0), softmax(each, axis=0)
        by_block = np.array([shares[:, block].mean(axis=1) for block in blocks])
        told = entr(by_block.mean(axis=0)).sum() - entr(by_block).sum(axis=1).mean()
        stratum, orders = self._picks(references, features)
        means, variances, _ = (np.array(own)[stratum] for own in zip(*references, strict=True))
        z = (permute(features, (0,), orders) - means) / np.sqrt(variances)
        worst = np.argmin([total[block].mean() for block in blocks])
        farthest = np.argmax([(z[block].mean(axis=0) ** 2).sum() for block in blocks])
        return total.mean() + told, list(dict.fromkeys([int(worst), int(farthest)]))

    def _seeded(self, block: Array, share: float) -> Reference:
        """From neighbouring draws, which mostly keep their labels."""
        near = Reference(block[len(block) // 2], block.var(axis=0) + 1e-4 * self.spread, 1.0)
        return self._refitted([near], block, 1)[0]._replace(share=share)

    def _refitted(
        self, references: list[Reference], features: Array, rounds: int
    ) -> list[Reference]:
        """By stochastic EM."""
        for _ in range(rounds):
            picks = self._picks(references, features)
            aligned = permute(features, (0,), picks.orders)
            shares: Array = np.bincount(picks.stratum) / len(features)
            kept = np.flatnonzero(shares >= min(self.least_share, shares.max()))
            each = ((aligned[picks.stratum == m], shares[m] / shares[kept].sum()) for m in kept)
            references = [
                Reference(own.mean(axis=0), own.var(axis=0) + 1e-9 * self.spread, share)
                for own, share in each
            ]
        return references

    def _options(self, references: list[Reference], features: Array) -> tuple[Array, list[Array]]:
        """For each reference, and within that each turn: scores, and the weights to fill by."""
        options, by_state = [], np.ascontiguousarray(features.transpose(1, 2, 0))
        for mean, variance, share in references:
            each = zip(mean[..., None], 1 / variance, strict=True)
            squares = np.array([precision @ (by_state - m) ** 2 for m, precision in each])
            logs = np.log1p(np.fmin(squares, 1e300) / _FREEDOM) * -(_FREEDOM + mean.shape[1]) / 2
            constant = np.log(share) - np.log(variance).sum() / 2
            for allowed in self.allowed:
                score, weights = _balanced(logs, allowed)
                options.append((score + constant, weights))
        return np.array([score for score, _ in options]), [weights for _, weights in options]

    def _picks(self, references: list[Reference], features: Array) -> Picks:
        scores, each = self._options(references, features)
        option = _choose(np.exp(scores - scores.max(axis=0)), self.rng)
        weights = each[0]
        for other in np.unique(option[option > 0]):
            weights = np.where(option == other, each[other], weights)
        free, orders = np.ones(weights.shape[1:]), []
        for of_place in weights:
            orders.append(_choose(of_place * free, self.rng))
            free[orders[-1], np.arange(len(option))] = 0.0
        return Picks(option // len(self.allowed), np.array(orders).T)

    def _in_batches(self, features: Array) -> list[Array]:
        cells = features.shape[1] * (features[0].size + features.shape[1] * len(self.allowed))
        return np.array_split(features[..., self.varying], len(features) * cells // 2**21 + 1)

    def picks(self, features: Array) -> Picks:
        each = (self._picks(self.references, some) for some in self._in_batches(features))
        return Picks(*map(np.concatenate, zip(*each, strict=True)))

    def log_chance(self, features: Array, stratum: int) -> Array:
        """That each point picks this stratum, and keeps its labels."""
        logs, option = [], stratum * len(self.allowed)
        for some in self._in_batches(features):
            scores, each = self._options(self.references, some)
            kept = [np.log(own[k] / own[k:].sum(axis=0)) for k, own in enumerate(each[option])]
            logs.append(log_softmax(scores, axis=0)[option] + np.sum(kept, axis=0))
        return np.concatenate(logs)
