"""The posterior folded onto one labelling of the states.

A `Labeller` cuts the space into a mirror cell for each labelling that the model has. Adding up the
density over a point's labellings gives a density on one cell that has the same integral, the
evidence. Relabelled draws come from it, whether or not the chains ever switched labels.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pmhmm.bayes.evidence.bridge import Proposal
from pmhmm.bayes.relabel import Labeller, keeps
from pmhmm.bayes.source import Source, subset
from pmhmm.kernels.inference import log_sum_exp
from pmhmm.model.labellings import Labellings, Order
from pmhmm.parameters.kinds import wrap_angle
from pmhmm.support.types import Array, Params

_MOST_IN_PROPOSAL = 240
_MOST_IN_TARGET = 720
_FEW = 24
_NEGLIGIBLE = 1e-5


class NotLinear(Exception):
    """Permuting the states is not a volume-preserving linear map of the coordinates."""


def _rows(orders: Array) -> list[Order]:
    return [tuple(order) for order in orders.tolist()]


class Folded:
    """The folded target. With `fold` false, there is one cell and nothing is permuted."""

    def __init__(self, source: Source, fold: bool = True) -> None:
        self.source, self.periodic = source, source.periodic()
        self.labellings = source.labellings if fold else Labellings.none(source.n_states)
        self.identity, self._maps = self.labellings.turns[0], dict[Order, tuple[Array, Array]]()
        self.moves, draws = self.labellings.moves(), source.components.sorted(source.draws)
        self.labeller = Labeller(source, draws, self.labellings) if self.moves else None
        self.draws, self.origins = self._fold(draws)
        self.x = source.to_x(self.draws)
        self.same_likelihood = self._unchanged(source.log_likelihood)
        symmetric = self.same_likelihood and self._unchanged(source.log_prior)
        # Ordering a symmetric model only picks one of its cells, and so changes nothing.
        self.cut = not (self.moves and symmetric and source.only_ordered())
        self.symmetric = symmetric and (not self.cut or self._cuts_are_symmetric())
        self.summed = [self.identity] if self.symmetric else self._labellings_that_matter()

    def _unchanged(self, log_density: Callable[[Array], Array]) -> bool:
        if not self.moves:
            return True
        kept = keeps(self.source, lambda draws: log_density(self.source.to_x(draws)))
        return self.labellings.keeping(kept).size == self.labellings.size

    def _cuts_are_symmetric(self) -> bool:
        source = self.source
        few = subset(source.draws, slice(None, None, max(source.size // 200, 1)))
        return all(source.allowed(source.permuted(few, np.array(o))).all() for o in self.moves)

    def _all_if_few(self) -> list[Order]:
        return list(self.labellings.each()) if self.labellings.size <= _FEW else []

    def _fold(self, draws: Params) -> tuple[Params, list[Order]]:
        """The draws in the reference cell, and the orders that take them back."""
        if self.labeller is None:
            return draws, [self.identity] * len(next(iter(draws.values())))
        orders = self.labeller(draws)
        return self.source.permuted(draws, orders), _rows(np.argsort(orders, axis=1))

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
                if self.cut
                else np.ones(len(x), bool)
            )
            if inside.any():
                column[inside] = self.source.log_prior(moved[inside])
                if not self.same_likelihood:
                    column[inside] += self.source.log_likelihood(moved[inside])
        return np.where(np.isnan(logs), -np.inf, logs)

    def _labellings_that_matter(self) -> list[Order]:
        """Those that the chains visited, and any that swaps lead to through real probability."""
        pilot, kept = self.x[:: max(len(self.x) // 64, 1)], sorted(set(self.origins))
        total, tried = log_sum_exp(self._by_labelling(pilot, kept)), set(kept)
        frontier = self._all_if_few() or kept
        while frontier and len(kept) <= _MOST_IN_TARGET:
            fresh = set(frontier)
            for order, move in itertools.product(frontier, self.moves):
                fresh.add(tuple(move[k] for k in order))
            candidates = sorted(fresh - tried)
            tried |= fresh
            shares = np.exp(self._by_labelling(pilot, candidates) - total[:, None]).max(axis=0)
            frontier = [
                order
                for order, share in zip(candidates, shares, strict=True)
                if share > _NEGLIGIBLE
            ]
            kept = kept + frontier
        if len(kept) > _MOST_IN_TARGET:
            raise ValueError(
                f"More than the limit of {_MOST_IN_TARGET} labellings of "
                "the states have different, "
                "real probabilities. Use one prior for all states, or fewer states."
            )
        return kept

    def log_density(self, x: Array) -> tuple[Array, Array]:
        """The folded log density, and each labelling's share of it."""
        logs = self._by_labelling(x, self.summed)
        total = log_sum_exp(logs)
        shares, inside = np.exp(logs - total[:, None]), np.isfinite(total)
        if self.same_likelihood and inside.any():
            total[inside] += self.source.log_likelihood(x[inside])
        total += math.log(self.labellings.size) * self.symmetric
        if (components := self.source.components).keys:
            ordered = components.holds(self.source.from_x(x))
            total = np.where(ordered, total + components.log_copies, -np.inf)
        return np.where(np.isnan(total), -np.inf, total), shares

    def weights(self, shares: Array) -> Array:
        """Make the draws stand for all labellings, not only for those that the chains visited.

        A draw made in labelling s follows the folded density times its share for s, normalised.
        """
        weights = np.ones(len(shares))
        if self.symmetric:
            return weights
        visits = np.array([self.origins.count(order) for order in self.summed]) / len(shares)
        for _ in range(200):
            weights = 1 / (shares @ (visits / (weights @ shares + 1e-300)) + 1e-300)
            weights /= weights.mean()
        return weights

    def propose(
        self, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, list[Order]]:
        """Folded proposal draws, which of them count, and the labellings that the proposal sums.

        With many states, only labellings that a pilot sample lands in are summed. A draw that lands
        in another counts as having no target density, which keeps the estimate exact.
        """
        orders = self._all_if_few()
        if not orders:
            _, pilot = self._fold(self.source.from_x(proposal.draw(count, rng)[0]))
            kinds, counts = np.unique(pilot, axis=0, return_counts=True)
            orders = _rows(kinds[np.argsort(-counts, kind="stable")[:_MOST_IN_PROPOSAL]])
        x, usable = proposal.draw(count, rng)
        landed = np.array(self._fold(self.source.from_x(x))[1])
        counted = np.zeros(count, dtype=bool)
        for order in orders:
            here = (landed == order).all(axis=1)
            x[here], counted = self.move(x[here], tuple(np.argsort(order).tolist())), counted | here
        return x, usable & counted, orders

    def log_proposal(self, proposal: Proposal, x: Array, orders: list[Order]) -> Array:
        """The proposal balanced over labellings: its folded density."""
        return log_sum_exp(
            np.column_stack([proposal.logpdf(self.move(x, order)) for order in orders])
        )
