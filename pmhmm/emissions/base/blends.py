"""The base of wrappers, whose states each blend several distributions by some shares."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from pmhmm.emissions.base.family import Family
from pmhmm.emissions.base.marginals import Blend, Marginal, Table
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Part, Site
from pmhmm.emissions.base.wrapper import Wrapper
from pmhmm.kernels import tables
from pmhmm.kernels.calls import Call, bind
from pmhmm.kernels.inference import log_sum_exp
from pmhmm.kernels.recursion import blank_table
from pmhmm.support.types import Array, Params


class BlendPart(Part):
    """The inner family has `own` columns for each state, and `outside` is a last component.

    A subclass keeps `shares` up to date, and turns `counts` into slopes and steps.
    """

    def __init__(
        self, wrapper: "Blended", site: Site, cells: slice, shares: Array, outside: Array
    ) -> None:
        self.site, self.shares, self.outside = site, shares, outside
        self.own, self.counts = shares.shape[1] - (len(outside) > 0), np.zeros(shares.shape)
        self.parts = np.zeros((shares.shape[1], *site.table.shape))
        table, weights = (blank_table(len(site.table), site.n_states * self.own) for _ in "tw")
        self.inner_site = site.cut(
            cells,
            n_states=site.n_states * self.own,
            table=table,
            weights=weights,
            hyper=site.hyper and wrapper.inner_hyper(site.hyper),
            add=False,
        )
        self.inner = wrapper.family.part(self.inner_site)

    def forward(self) -> list[Call]:
        mix = bind(
            tables.mix,
            inner=self.inner_site.table,
            outside=self.outside,
            shares=self.shares,
            seen=1.0 * self.site.sample.seen,
            parts=self.parts,
            table=self.site.table,
            add=self.site.add,
        )
        return [*self.inner.forward(), mix]

    def _unmix(self) -> Call:
        return bind(
            tables.unmix,
            weights=self.site.weights,
            parts=self.parts,
            own=self.own,
            inner_weights=self.inner_site.weights,
            counts=self.counts,
        )

    def backward(self) -> list[Call]:
        return [self._unmix(), *self.inner.backward()]

    def update(self) -> list[Call]:
        return [self._unmix(), *self.inner.update()]


@dataclass(frozen=True)
class Blended(Wrapper):
    """A sample's shifts move the components of its own `family`, and no other."""

    @abstractmethod
    def components(self, params: Params) -> list[tuple[Family, Params]]:
        """Each with parameters for all states."""

    @abstractmethod
    def shares(self, params: Params) -> Array:
        """Shape (K, components)."""

    def _each(self, sample: Sample, params: Params) -> list[tuple[Family, Sample, Params]]:
        still = sample.moved({})
        return [(f, sample if f is self.family else still, p) for f, p in self.components(params)]

    def responsibilities(self, sample: Sample, params: Params) -> Array:
        """The probability of each component given the step and the state, (T, K, components)."""
        logs = np.stack([f.log_density(s, p) for f, s, p in self._each(sample, params)], axis=-1)
        with np.errstate(divide="ignore"):
            joint = np.maximum(logs + np.log(self.shares(params)), -1e300)
        return np.exp(joint - log_sum_exp(joint)[..., None])

    def marginals(self, sample: Sample, params: Params) -> list[Marginal]:
        each = zip(*(f.marginals(s, p) for f, s, p in self._each(sample, params)), strict=True)
        shares = self.shares(params)[None]
        if sample.cells.shape[1] == 1:
            return [Blend(parts, shares) for parts in each]
        given_rest = self.responsibilities(sample, params)
        return [
            Blend(parts, np.where(seen[:, None, None], shares, given_rest))
            for parts, seen in zip(each, sample.cells.T, strict=True)
        ]

    def complete(
        self, sample: Sample, params: Params, states: Array, rng: np.random.Generator
    ) -> Array:
        chances = self.responsibilities(sample, params)[np.arange(len(states)), states]
        chosen = Table(chances, np.arange(chances.shape[1])).draw(len(states), rng)
        values = sample.values.copy()
        for number, (family, own, p) in enumerate(self._each(sample, params)):
            if (steps := np.flatnonzero(chosen == number)).size:
                values[steps] = family.complete(own.take(steps), p, states[steps], rng)
        return values
