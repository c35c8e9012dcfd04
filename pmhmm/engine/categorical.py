"""Labels as compiled calls."""

import numpy as np

from pmhmm._compiled.kernels import chains, predictors, softmax, tables
from pmhmm._compiled.kernels.calls import Call, bind
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm.engine.workspace import CompiledFamily, Workspace
from pmhmm.parameters import laws


class CompiledCategorical(CompiledFamily):
    """The table has a row for each category, and a last one for gaps."""

    def __init__(self, workspace: Workspace, size: int) -> None:
        self.workspace, self.size = workspace, size
        self.p, self.counts, self.fixed = (
            array.reshape(-1, size)
            for array in (workspace.values, workspace.d_values, workspace.fixed)
        )
        self.level = np.nan_to_num(workspace.response.values, nan=size).astype(np.int64)
        self.prior = workspace.hyper and laws.Dirichlet(workspace.hyper["alpha"]).given(self.fixed)

    def forward(self) -> list[Call]:
        workspace = self.workspace
        logs = blank_table(self.size + 1, self.workspace.n_states)
        shape = {"n_rows": workspace.n_states, "n_columns": self.size}
        calls = [
            bind(tables.transpose, source=self.p, target=logs, **shape, logs=True),
            bind(
                tables.spread,
                by_level=logs,
                level=self.level,
                table=workspace.table,
                add=workspace.add,
            ),
        ]
        if self.prior:
            terms = {"prior_counts": self.prior.counts.ravel(), "constant": self.prior.constant}
            calls.append(bind(chains.dirichlet, values=workspace.values, **terms))
        return calls

    def backward(self) -> list[Call]:
        workspace = self.workspace
        pooled = blank_table(self.size + 1, self.workspace.n_states)
        shape = {"n_rows": self.size, "n_columns": workspace.n_states}
        calls = [
            bind(tables.pool, weights=workspace.weights, level=self.level, by_level=pooled),
            bind(tables.transpose, source=pooled, target=self.counts, **shape, logs=False),
        ]
        if self.prior:
            counts = self.prior.counts.ravel()
            calls.append(bind(chains.add_counts, prior_counts=counts, counts=workspace.d_values))
        return calls

    def update(self) -> list[Call]:
        step = bind(chains.normalise, counts=self.counts, fixed=self.fixed, rows=self.p)
        return [*self.backward(), step]


class CompiledLogits(CompiledCategorical):
    """With a multinomial logit at each step. A workspace with shifts has no prior."""

    def __init__(self, workspace: Workspace, size: int) -> None:
        super().__init__(workspace, size)
        self.rows = np.zeros((len(self.level), *self.p.shape))

    def forward(self) -> list[Call]:
        workspace = self.workspace
        return [
            bind(
                softmax.multinomial_logit,
                base=self.p,
                shifts=workspace.shifts["p"],
                rows=self.rows,
            ),
            bind(
                predictors.pick,
                rows=self.rows,
                level=self.level,
                table=workspace.table,
                add=workspace.add,
            ),
        ]

    def backward(self) -> list[Call]:
        d_values = {"d_shifts": self.workspace.d_shifts["p"], "counts": self.counts}
        given = {"rows": self.rows, "level": self.level, "weights": self.workspace.weights}
        return [bind(predictors.pick_back, **given, **d_values)]
