"""Normal vectors at work: their table, their slopes and their M-step."""

from typing import Any

import numpy as np

from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels import mvnormal as kernels
from pmhmm.kernels import tables
from pmhmm.kernels.calls import Call, bind, in_python
from pmhmm.parameters.kinds import COVARIANCES
from pmhmm.parameters.laws import TraceTerms
from pmhmm.support.types import Array


class VectorPart(Part):
    """There is a call for each pattern of observed cells."""

    def __init__(self, site: Site, structure: str, tied: bool, prior: TraceTerms | None) -> None:
        self.site, self.structure, self.tied = site, structure, tied
        sample, n = site.sample, site.n_states
        size = sample.values.shape[1]

        def split(flat: Array) -> tuple[Array, Array]:
            return flat[: n * size].reshape(n, size), flat[n * size :].reshape(n, size, size)

        (mu, cov), (d_mu, d_cov) = split(site.values), split(site.slopes)
        self.fixed_mu, self.fixed_cov = (fixed.reshape(n, -1)[:, 0] for fixed in split(site.fixed))
        self.moments = np.zeros(n * (1 + size + size**2))
        sums, squares = split(self.moments[n:])
        self.arrays: dict[str, Any] = {"mu": mu, "cov": cov, "d_mu": d_mu, "d_cov": d_cov}
        self.arrays |= {"mass": self.moments[:n], "sums": sums, "squares": squares}
        self.arrays |= {"count": self.moments[:n] if prior is None else np.zeros(n)}
        self.arrays |= {"table": site.table, "weights": site.weights}
        if "columns" not in sample.derived:
            sample.derived["columns"] = [
                {
                    "cells": np.flatnonzero(cells),
                    "steps": steps,
                    "columns": np.ascontiguousarray(sample.values[steps][:, cells].T),
                }
                for cells, steps in sample.patterns
            ]
        self.patterns, self.prior = sample.derived["columns"], None
        if site.hyper is not None and prior is not None:
            self.prior = prior._asdict() | {
                "mean": np.array(site.hyper["mean"]),
                "kappa": site.hyper["kappa"],
                "of_mu": 1.0 * site.counted(self.fixed_mu),
                "of_cov": site.counted(self.fixed_cov) / (n if tied else 1),
            }

    def _calls(self, for_each_pattern: Any, for_prior: Any) -> list[Call]:
        calls = [bind(for_each_pattern, **self.arrays, **pattern) for pattern in self.patterns]
        return calls + ([bind(for_prior, **self.arrays, **self.prior)] if self.prior else [])

    def forward(self) -> list[Call]:
        clear = [] if self.site.add else [bind(tables.clear, values=self.site.table.ravel())]
        return clear + self._calls(kernels.add_densities, kernels.log_prior)

    def _moments(self) -> list[Call]:
        clear = bind(tables.clear, values=self.moments)
        return [clear, *self._calls(kernels.add_moments, kernels.add_prior)]

    def backward(self) -> list[Call]:
        return [*self._moments(), bind(kernels.pull_back, **self.arrays)]

    def update(self) -> list[Call]:
        step = bind(
            kernels.maximise,
            **self.arrays,
            free_mu=np.isnan(self.fixed_mu).astype(np.int64),
            free_cov=np.isnan(self.fixed_cov).astype(np.int64),
            structure=COVARIANCES.index(self.structure),
            tied=self.tied,
            floor=np.ascontiguousarray(self.site.sample.floor),
        )
        return [*self._moments(), step]


class ShiftedVectorPart(VectorPart):
    """With a mean, and perhaps a scale of each column, for each step, in NumPy.

    A site with shifts has no prior.
    """

    def _cells(self, table: Array) -> Array:
        mu = self.arrays["mu"]
        return table[:, : mu.size].reshape(len(table), *mu.shape)

    def _fill(self) -> float:
        site, mu, cov = self.site, self.arrays["mu"], self.arrays["cov"]
        logs, self.solved = np.zeros((len(site.table), site.n_states)), []
        for cells, steps in site.sample.patterns:
            means = mu + self._cells(site.shifts["mu"])[steps]
            misses = (site.sample.values[steps, None] - means)[..., cells].swapaxes(0, 1)
            log_scales = np.zeros((1, 1, 1))
            if "cov" in site.shifts:
                log_scales = self._cells(site.shifts["cov"])[steps][..., cells].swapaxes(0, 1)
            shrinkage = np.exp(-log_scales)
            misses, own = misses * shrinkage, cov[:, cells][:, :, cells]
            sign, log_size = np.linalg.slogdet(own)
            log_size += own.shape[-1] * np.log(2 * np.pi)
            if not (np.all(sign > 0) and np.isfinite(log_size).all()):
                return -np.inf
            precision = np.linalg.inv(own)
            pulls = misses @ precision
            logs[steps] = -0.5 * (log_size + (pulls * misses).sum(axis=2).T)
            logs[steps] -= log_scales.sum(axis=2).T
            self.solved.append((cells, steps, precision, pulls, misses, shrinkage))
        site.table[:, : site.n_states] = logs + (site.table[:, : site.n_states] if site.add else 0)
        return 0.0

    def _pull_back(self) -> float:
        d_shifts, d_cov = self._cells(self.site.d_shifts["mu"]), self.arrays["d_cov"]
        d_shifts[...], d_cov[...], states = 0.0, 0.0, np.arange(len(d_cov))
        for cells, steps, precision, pulls, misses, shrinkage in self.solved:
            weights = self.site.weights[steps, : len(d_cov)].T[..., None]
            at = np.ix_(steps, states, cells)
            d_shifts[at] = (weights * pulls * shrinkage).swapaxes(0, 1)
            if "cov" in self.site.shifts:
                d_scales = self._cells(self.site.d_shifts["cov"])
                d_scales[at] = (weights * (pulls * misses - 1)).swapaxes(0, 1)
            spread = (weights * pulls).mT @ pulls - weights.sum(axis=1, keepdims=True) * precision
            d_cov[np.ix_(states, cells, cells)] += spread / 2
        self.arrays["d_mu"][...] = d_shifts.sum(axis=0)
        return 0.0

    def forward(self) -> list[Call]:
        return [in_python(np.errstate(all="ignore")(self._fill))]

    def backward(self) -> list[Call]:
        return [in_python(np.errstate(all="ignore")(self._pull_back))]
