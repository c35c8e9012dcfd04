"""The modes and labellings into which the evidence cuts a posterior."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import entr, log_softmax, logsumexp, softmax

from pmhmm._compiled.kernels.trellis import log_sum_exp
from pmhmm.bayes.draws import ModelDraws, permute
from pmhmm.bayes.relabel import keeps
from pmhmm.model.labellings import Labellings, Order
from pmhmm.parameters.layout import wrap_angle
from pmhmm.support.types import Array

# The posterior added up over the labellings of the states.
#
# That sum is the same at every labelling of a point, so relabelled draws come from it, whether or
# not the chains ever switched labels. Labellings that leave the posterior as it is are only
# counted.

_MOST_IN_TARGET = 720
_FEW = 24
_NEGLIGIBLE = 1e-5


class NotLinear(Exception):
    """Permuting the states is not a volume-preserving linear map of the coordinates."""


class Symmetry:
    """Of the `labellings` that the draws may take, those that are `alike` change no density.

    The prior's cuts count only if `cut`.
    """

    def __init__(self, source: ModelDraws, labellings: Labellings) -> None:
        self.labellings = labellings

        def unchanged(among: Labellings, log_density: Callable[[Array], Array]) -> Labellings:
            return among.keeping(keeps(source, lambda draws: log_density(source.to_x(draws))))

        alike = unchanged(labellings, source.log_likelihood) if labellings.size > 1 else labellings
        self.same_likelihood = alike.size == labellings.size
        alike = unchanged(alike, source.log_prior) if alike.size > 1 else alike
        # Ordering a symmetric model only picks one of its cells, and so changes nothing.
        self.cut = not (alike.size == labellings.size > 1 and source.only_ordered())
        if self.cut and alike.size > 1:
            alike = alike.keeping(keeps(source, lambda draws: 1.0 * source.allowed(draws), 200))
        self.complete = alike.size == labellings.size
        # Some of the turns need not form a group with some of the swaps.
        self.alike = alike if self.complete else alike._replace(turns=alike.turns[:1])
        self._members = [members for members in self.alike.members() if len(members) > 1]

    def standing_for(self, order: Order | Array) -> Order:
        """The one order that stands for all those that give the same density as this one."""
        permutation = np.array(self.labellings.turns[0] if self.complete else order)
        for members in self._members:
            permutation[members] = np.sort(permutation[members])
        return tuple(permutation.tolist())


class Folded:
    """The sum near the points `x`, which were drawn in the labellings that `origins` restore."""

    def __init__(self, source: ModelDraws, symmetry: Symmetry, x: Array, origins: Array) -> None:
        self.source = source
        self.symmetry = symmetry
        self.x = x
        self.periodic = source.periodic()
        self.identity = symmetry.labellings.turns[0]
        self._maps: dict[Order, tuple[Array, Array]] = {}
        self.origins = [] if symmetry.complete else list(map(symmetry.standing_for, origins))
        self.summed = [self.identity] if symmetry.complete else self._labellings_that_matter()

    def move(self, x: Array, order: Order) -> Array:
        """Permute the states of points, by a matrix that is found once by probing."""
        if order == self.identity:
            return x
        if order not in self._maps:
            size, source = x.shape[1], self.source
            base = np.where(self.periodic, 0, self.x[0])
            checks = self.x[[1, -1]]
            probes = np.vstack([base + 0.5 * np.eye(size), base, checks])
            images = source.to_x(source.permuted(source.from_x(probes), np.array(order)))
            matrix = (images[:size] - images[size]) / 0.5
            misses = images[size] + (checks - base) @ matrix - images[-2:]
            misses = np.where(self.periodic, wrap_angle(misses), misses)
            if not (np.abs(misses).max() < 1e-4 and abs(np.linalg.slogdet(matrix)[1]) < 1e-4):
                raise NotLinear
            self._maps[order] = matrix, images[size] - base @ matrix
        matrix, offset = self._maps[order]
        return x @ matrix + offset

    def _by_labelling(self, x: Array, orders: list[Order]) -> Array:
        """The log density of each labelling of each point, less any likelihood common to all."""
        logs = np.full((len(x), len(orders)), -np.inf)
        for column, order in zip(logs.T, orders, strict=True):
            moved = self.move(x, order)
            inside = (
                self.source.allowed(self.source.from_x(moved))
                if self.symmetry.cut
                else np.ones(len(x), bool)
            )
            if inside.any():
                column[inside] = self.source.log_prior(moved[inside])
                if not self.symmetry.same_likelihood:
                    column[inside] += self.source.log_likelihood(moved[inside])
        return np.where(np.isnan(logs), -np.inf, logs)

    def _labellings_that_matter(self) -> list[Order]:
        """Those that the chains visited, and any that swaps lead to through real probability."""
        labellings, standing_for = self.symmetry.labellings, self.symmetry.standing_for
        pilot = self.x[:: max(len(self.x) // 64, 1)]
        kept = sorted(set(self.origins))
        total = log_sum_exp(self._by_labelling(pilot, kept[:_MOST_IN_TARGET]))
        tried = set(kept)
        frontier = list(labellings.each()) if labellings.size <= _FEW else kept
        while frontier and len(kept) <= _MOST_IN_TARGET:
            fresh = set(map(standing_for, frontier))
            for order, move in itertools.product(frontier, labellings.moves()):
                fresh.add(standing_for(tuple(move[k] for k in order)))
            candidates = sorted(fresh - tried)
            tried |= fresh
            frontier = []
            for order in candidates:
                if np.exp(self._by_labelling(pilot, [order])[:, 0] - total).max() > _NEGLIGIBLE:
                    frontier.append(order)
                else:
                    self._maps.pop(order, None)
                if len(kept) + len(frontier) > _MOST_IN_TARGET:
                    break
            kept = kept + frontier
        if len(kept) > _MOST_IN_TARGET:
            raise ValueError(
                f"More than the limit of {_MOST_IN_TARGET} labellings of the states have "
                "different, real probabilities. Use one prior for all states, or fewer states."
            )
        return kept

    def log_density(self, x: Array) -> tuple[Array, Array]:
        """The log of the sum, and each summed labelling's share of it."""
        logs = self._by_labelling(x, self.summed)
        total = log_sum_exp(logs)
        shares = np.exp(logs - total[:, None])
        inside = np.isfinite(total)
        if self.symmetry.same_likelihood and inside.any():
            total[inside] += self.source.log_likelihood(x[inside])
        total += math.log(self.symmetry.alike.size)
        return np.where(np.isnan(total), -np.inf, total), shares

    def weights(self, shares: Array) -> Array:
        """Make the draws stand for all labellings, not only for those that the chains visited.

        A draw made in labelling s follows the folded density times its share for s, normalised.
        """
        weights = np.ones(len(shares))
        if self.symmetry.complete:
            return weights
        visits = np.array([self.origins.count(order) for order in self.summed]) / len(shares)
        for _ in range(200):
            weights = 1 / (shares @ (visits / (weights @ shares + 1e-300)) + 1e-300)
            weights /= weights.mean()
        return weights


# A random rule that gives each point a mode and a labelling.
#
# A mode has a reference: a centre and a width for every feature of every state. A point picks a
# mode by how well its states could fill that reference's places, and then fills one place after
# another. The chances of all picks add up to 1, and do not depend on how the point came labelled.
# So the posterior, times the chance that a point picks a mode and keeps its labels, is a smooth
# density with one peak, and the integrals of these strata add up to the evidence over the number of
# labellings. That holds for any references, however much the modes overlap. Good ones only lower
# the error.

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
    # Each state starts in its likeliest place. Otherwise the wide place of an empty state would
    # claim the others, for more rounds than there are.
    best = logs.max(axis=0)
    logs -= best
    top = logs.max(axis=1, keepdims=True)
    fits = np.maximum(np.exp(logs - top), 1e-40) * allowed[..., None]
    rows = np.ones(fits.shape[1:])
    for _ in range(_BALANCINGS):
        columns = 1 / np.einsum("kjn,kn->jn", fits, rows)
        rows = 1 / np.einsum("kjn,jn->kn", fits, columns)
    chances = fits * rows[:, None] * columns
    rest = np.maximum(1 - chances, _TINY)
    scales = best + top[:, 0] - np.log(rows) - np.log(columns)
    score = (scales + (rest * np.log(rest)).sum(1)).sum(axis=0)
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
        self.rng = rng
        self.varying = np.ptp(features, axis=0).max(axis=0) > 0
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
        total = logsumexp(each, axis=0)
        shares = softmax(each, axis=0)
        by_block = np.array([shares[:, block].mean(axis=1) for block in blocks])
        told = entr(by_block.mean(axis=0)).sum() - entr(by_block).sum(axis=1).mean()
        stratum, orders = self._picks(references, features)
        means, variances, _ = (np.array(field)[stratum] for field in zip(*references, strict=True))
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
                Reference(rows.mean(axis=0), rows.var(axis=0) + 1e-9 * self.spread, share)
                for rows, share in each
            ]
        return references

    def _options(self, references: list[Reference], features: Array) -> tuple[Array, list[Array]]:
        """For each reference, and within that each turn: scores, and the weights to fill by."""
        options = []
        by_state = np.ascontiguousarray(features.transpose(1, 2, 0))
        for mean, variance, share in references:
            each = zip(mean[..., None], 1 / variance, strict=True)
            squares = np.array([precision @ (by_state - m) ** 2 for m, precision in each])
            logs = np.log1p(np.fmin(squares, 1e300) / _FREEDOM) * -(_FREEDOM + mean.shape[1]) / 2
            logs -= np.log(variance).sum(axis=1)[:, None, None] / 2
            for allowed in self.allowed:
                score, weights = _balanced(logs, allowed)
                options.append((score + np.log(share), weights))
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
            kept = [
                np.log(shares[k] / shares[k:].sum(axis=0)) for k, shares in enumerate(each[option])
            ]
            logs.append(log_softmax(scores, axis=0)[option] + np.sum(kept, axis=0))
        return np.concatenate(logs)
