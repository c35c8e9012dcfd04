"""The posterior added up over the labellings of the states.

That sum is the same at every labelling of a point, so relabelled draws come from it, whether or not
the chains ever switched labels. Labellings that leave the posterior as it is are only counted.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pmhmm.bayes.relabel import keeps
from pmhmm.bayes.source import Source
from pmhmm.kernels.inference import log_sum_exp
from pmhmm.model.labellings import Labellings, Order
from pmhmm.parameters.kinds import wrap_angle
from pmhmm.support.types import Array

_MOST_IN_TARGET = 720
_FEW = 24
_NEGLIGIBLE = 1e-5


class NotLinear(Exception):
    """Permuting the states is not a volume-preserving linear map of the coordinates."""


class Symmetry:
    """Of the `labellings` that the draws may take, those that are `alike` change no density.

    The prior's cuts count only if `cut`.
    """

    def __init__(self, source: Source, labellings: Labellings) -> None:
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
        own = np.array(self.labellings.turns[0] if self.complete else order)
        for members in self._members:
            own[members] = np.sort(own[members])
        return tuple(own.tolist())


class Folded:
    """The sum near the points `x`, which were drawn in the labellings that `origins` restore."""

    def __init__(self, source: Source, symmetry: Symmetry, x: Array, origins: Array) -> None:
        self.source, self.symmetry, self.x, self.periodic = source, symmetry, x, source.periodic()
        self.identity, self._maps = symmetry.labellings.turns[0], dict[Order, tuple[Array, Array]]()
        self.origins = [] if symmetry.complete else list(map(symmetry.standing_for, origins))
        self.summed = [self.identity] if symmetry.complete else self._labellings_that_matter()

    def move(self, x: Array, order: Order) -> Array:
        """Permute the states of points, by a matrix that is found once by probing."""
        if order == self.identity:
            return x
        if order not in self._maps:
            size, source = x.shape[1], self.source
            base, checks = np.where(self.periodic, 0, self.x[0]), self.x[[1, -1]]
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
        pilot, kept = self.x[:: max(len(self.x) // 64, 1)], sorted(set(self.origins))
        total, tried = log_sum_exp(self._by_labelling(pilot, kept[:_MOST_IN_TARGET])), set(kept)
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
        shares, inside = np.exp(logs - total[:, None]), np.isfinite(total)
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
