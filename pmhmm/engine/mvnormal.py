"""Normal vectors as compiled calls."""

from typing import Any

import numpy as np

from pmhmm._compiled.kernels import mvnormal as kernels
from pmhmm._compiled.kernels import tables
from pmhmm._compiled.kernels.calls import Call, bind
from pmhmm._compiled.kernels.compiling import Kernel
from pmhmm.engine.workspace import CompiledFamily, Workspace
from pmhmm.parameters.laws import TraceTerms
from pmhmm.parameters.layout import COVARIANCES
from pmhmm.support.types import Array


class CompiledMvNormal(CompiledFamily):
    """There is a call for each pattern of observed cells."""

    def __init__(
        self, workspace: Workspace, structure: str, tied: bool, prior: TraceTerms | None
    ) -> None:
        self.workspace, self.structure, self.tied = workspace, structure, tied
        response, n = workspace.response, workspace.n_states
        size = response.values.shape[1]

        def split(flat: Array) -> tuple[Array, Array]:
            return flat[: n * size].reshape(n, size), flat[n * size :].reshape(n, size, size)

        mu, cov = split(workspace.values)
        d_mu, d_cov = split(workspace.d_values)
        self.fixed_mu, self.fixed_cov = (
            fixed.reshape(n, -1)[:, 0] for fixed in split(workspace.fixed)
        )
        self.moments = np.zeros(n * (1 + size + size**2))
        sums, squares = split(self.moments[n:])
        self.arrays: dict[str, Any] = {"mu": mu, "cov": cov, "d_mu": d_mu, "d_cov": d_cov}
        self.arrays |= {"mass": self.moments[:n], "sums": sums, "squares": squares}
        self.arrays |= {"count": self.moments[:n] if prior is None else np.zeros(n)}
        self.arrays |= {"table": workspace.table, "weights": workspace.weights}
        self.arrays["is_full"] = structure == "full"
        if "columns" not in response.derived:
            response.derived["columns"] = [
                {
                    "cells": np.flatnonzero(cells),
                    "steps": steps,
                    "columns": np.ascontiguousarray(response.values[steps][:, cells].T),
                }
                for cells, steps in response.patterns
            ]
        self.patterns, self.prior = response.derived["columns"], None
        if workspace.hyper is not None and prior is not None:
            self.prior = prior._asdict() | {
                "mean": np.array(workspace.hyper["mean"]),
                "kappa": workspace.hyper["kappa"],
                "of_mu": 1.0 * workspace.counted(self.fixed_mu),
                "of_cov": workspace.counted(self.fixed_cov) / (n if tied else 1),
            }

    def _calls(self, for_each_pattern: Kernel, for_prior: Kernel | None) -> list[Call]:
        calls = [bind(for_each_pattern, **self.arrays, **pattern) for pattern in self.patterns]
        if for_prior and self.prior:
            calls.append(bind(for_prior, **self.arrays, **self.prior))
        return calls

    def _cleared(self) -> list[Call]:
        return (
            [] if self.workspace.add else [bind(tables.clear, values=self.workspace.table.ravel())]
        )

    def forward(self) -> list[Call]:
        return self._cleared() + self._calls(kernels.add_densities, kernels.log_prior)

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
            floor=np.ascontiguousarray(self.workspace.response.floor),
        )
        return [*self._moments(), step]


class CompiledMvRegression(CompiledMvNormal):
    """With a mean, and perhaps a scale of each column, for each step. It has no prior."""

    def __init__(
        self, workspace: Workspace, structure: str, tied: bool, prior: TraceTerms | None
    ) -> None:
        super().__init__(workspace, structure, tied, None)
        shape = workspace.shifts["mu"].shape
        self.arrays["shifts"] = workspace.shifts["mu"]
        self.arrays["log_scales"] = workspace.shifts.get("cov", np.zeros(shape))
        self.arrays["d_shifts"] = workspace.d_shifts.get("mu", np.zeros(shape))
        self.arrays["d_log_scales"] = workspace.d_shifts.get("cov", np.zeros(shape))

    def forward(self) -> list[Call]:
        return self._cleared() + self._calls(kernels.add_shifted_densities, None)

    def backward(self) -> list[Call]:
        sums = self.workspace.d_values, self.arrays["d_shifts"].ravel()
        clear = [bind(tables.clear, values=array) for array in sums]
        return clear + self._calls(kernels.add_shifted_gradients, None)
