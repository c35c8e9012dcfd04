"""Any family as compiled calls. Each wrapper is compiled around its own family."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import betaln

from pmhmm._compiled.kernels import chains, tables
from pmhmm._compiled.kernels.calls import Call, bind, in_python
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm.emissions import Autoregressive, Censored, MvNormal, WithOutliers, WithPointMass
from pmhmm.emissions.categorical import Categorical
from pmhmm.emissions.counts import Bernoulli
from pmhmm.emissions.family import Family
from pmhmm.emissions.mixture import Mixture
from pmhmm.emissions.outliers import SHARE
from pmhmm.emissions.response import Response
from pmhmm.emissions.streams import Streams, unprefixed
from pmhmm.emissions.univariate import Univariate
from pmhmm.emissions.wrapper import Altered, Wrapper
from pmhmm.engine.categorical import CompiledCategorical, CompiledLogits
from pmhmm.engine.mvnormal import CompiledMvNormal, CompiledMvRegression
from pmhmm.engine.univariate import CompiledUnivariate, traced
from pmhmm.engine.workspace import CompiledFamily, CompiledSum, Workspace
from pmhmm.parameters import laws
from pmhmm.parameters.layout import LINKS, size_of, views
from pmhmm.support.types import Array, Params


def compile_family(family: Family, workspace: Workspace) -> CompiledFamily:
    """Its log density, gradient and M-step, bound to these buffers."""
    match family:
        case Categorical():
            kind = CompiledLogits if workspace.shifts else CompiledCategorical
            return kind(workspace, family.layout()["p"].shape[0])
        case Univariate():
            return CompiledUnivariate(family, workspace)
        case MvNormal():
            prior = family.covariance_prior(workspace.hyper).terms() if workspace.hyper else None
            normal = CompiledMvRegression if workspace.shifts else CompiledMvNormal
            return normal(workspace, family.covariance, family.tied, prior)
        case Streams():
            return _streams(family, workspace)
        case Mixture():
            return _CompiledMixture(family, workspace)
        case WithOutliers():
            return _CompiledOutliers(family, workspace)
        case WithPointMass():
            return _with_point_mass(family, workspace)
        case Censored():
            return _censored(family, workspace)
        case Autoregressive():  # the model adds the lags, as shifts, and the prior of rho
            cells = slice(size_of(family.family.layout(), workspace.n_states))
            hyper = workspace.hyper and family.inner_hyper(workspace.hyper)
            return compile_family(family.family, workspace.cut(cells, hyper=hyper))
    raise TypeError(f"{type(family).__name__} must be a subclass of pmhmm.emissions.Univariate.")


def runs_without_python(family: Family, response: Response) -> bool:
    if (key := "runs without Python") not in response.derived:
        size = size_of(family.layout(), 1)
        table = blank_table(len(response.values), 1)
        values, free = np.ones(size), np.full(size, np.nan)
        workspace = Workspace(response, 1, values, np.zeros(size), free, table, table)
        calls = compile_family(family, workspace).forward()
        response.derived[key] = all(call.compiled for call in calls)
    return bool(response.derived[key])


def _streams(streams: Streams, workspace: Workspace) -> CompiledFamily:
    parts, start = [], 0
    hyper: Any = workspace.hyper
    for (name, family), response in zip(streams.streams(), workspace.response.parts, strict=True):
        end = start + size_of(family.layout(), workspace.n_states)
        of_stream = workspace.cut(
            slice(start, end),
            response=response,
            hyper=hyper and hyper[name],
            add=workspace.add or start > 0,
            shifts=unprefixed(name, family, workspace.shifts),
            d_shifts=unprefixed(name, family, workspace.d_shifts),
        )
        parts.append(compile_family(family, of_stream))
        start = end
    return CompiledSum(parts)


class _Blend(CompiledFamily):
    """The inner family has `n_inner` columns for each state, and `outside` is a last component.

    A subclass keeps `shares` up to date, and turns `counts` into gradients and steps.
    """

    def __init__(
        self, wrapper: Wrapper, workspace: Workspace, cells: slice, shares: Array, outside: Array
    ) -> None:
        self.workspace, self.shares, self.outside = workspace, shares, outside
        self.n_inner = shares.shape[1] - (len(outside) > 0)
        self.counts = np.zeros(shares.shape)
        self.parts = np.zeros((shares.shape[1], *workspace.table.shape))
        table, weights = (
            blank_table(len(workspace.table), workspace.n_states * self.n_inner) for _ in range(2)
        )
        self.inner_workspace = workspace.cut(
            cells,
            n_states=workspace.n_states * self.n_inner,
            table=table,
            weights=weights,
            hyper=workspace.hyper and wrapper.inner_hyper(workspace.hyper),
            add=False,
        )
        self.inner = compile_family(wrapper.family, self.inner_workspace)

    def forward(self) -> list[Call]:
        mix = bind(
            tables.mix,
            inner=self.inner_workspace.table,
            outside=self.outside,
            shares=self.shares,
            seen=1.0 * self.workspace.response.seen,
            parts=self.parts,
            table=self.workspace.table,
            add=self.workspace.add,
        )
        return [*self.inner.forward(), mix]

    def _unmix(self) -> Call:
        return bind(
            tables.unmix,
            weights=self.workspace.weights,
            parts=self.parts,
            n_inner=self.n_inner,
            inner_weights=self.inner_workspace.weights,
            counts=self.counts,
        )

    def backward(self) -> list[Call]:
        return [self._unmix(), *self.inner.backward()]

    def update(self) -> list[Call]:
        return [self._unmix(), *self.inner.update()]


class _CompiledMixture(_Blend):
    def __init__(self, mixture: Mixture, workspace: Workspace) -> None:
        size = workspace.n_states * mixture.n_components
        rows, d_values, self.fixed = (
            array[:size].reshape(workspace.n_states, -1)
            for array in (workspace.values, workspace.d_values, workspace.fixed)
        )
        super().__init__(mixture, workspace, slice(size, None), rows, np.empty(0))
        self.counts = d_values
        self.prior = workspace.hyper and laws.Dirichlet(workspace.hyper["weights"]).given(
            self.fixed
        )

    def _with_prior(self) -> list[Call]:
        if not self.prior:
            return []
        counts = self.counts.ravel()
        return [bind(chains.add_counts, prior_counts=self.prior.counts.ravel(), counts=counts)]

    def forward(self) -> list[Call]:
        if not self.prior:
            return super().forward()
        terms = {"prior_counts": self.prior.counts.ravel(), "constant": self.prior.constant}
        return [*super().forward(), bind(chains.dirichlet, values=self.shares.ravel(), **terms)]

    def backward(self) -> list[Call]:
        return super().backward() + self._with_prior()

    def update(self) -> list[Call]:
        step = bind(chains.normalise, counts=self.counts, fixed=self.fixed, rows=self.shares)
        return [*super().update(), *self._with_prior(), step]


class _CompiledOutliers(_Blend):
    def __init__(self, wrapper: WithOutliers, workspace: Workspace) -> None:
        n = workspace.n_states
        wide, params = wrapper.wide_states(1)
        outside = wide.log_density(workspace.response.moved({}), params).ravel()
        super().__init__(wrapper, workspace, slice(n, None), np.zeros((n, 2)), outside)
        alpha = beta = 1.0
        if workspace.hyper is not None and workspace.counted(workspace.fixed[0]):
            alpha, beta = workspace.hyper["outlier_alpha"], workspace.hyper["outlier_beta"]
        self.given = {
            "share": workspace.values[:n],
            "counts": self.counts,
            "alpha": alpha,
            "beta": beta,
        }

    def forward(self) -> list[Call]:
        constant = -float(betaln(self.given["alpha"], self.given["beta"]))
        split = bind(tables.split_share, **self.given, shares=self.shares, constant=constant)
        return [split, *super().forward()]

    def backward(self) -> list[Call]:
        return [
            *super().backward(),
            bind(tables.clear, values=self.workspace.d_values[: self.workspace.n_states]),
            bind(tables.share_gradient, **self.given, d_values=self.workspace.d_values),
        ]

    def update(self) -> list[Call]:
        step = bind(tables.share_step, **self.given, lower=SHARE.lower, upper=SHARE.upper)
        return [*super().update(), step] if np.isnan(self.workspace.fixed[0]) else super().update()


class _CompiledAtAnAtom(_Blend):
    """A step at the point may then come from either, so the likelihood does not factor."""

    def __init__(self, wrapper: WithPointMass, workspace: Workspace, point: Workspace) -> None:
        n, response = workspace.n_states, workspace.response
        outside = np.where(response.values == wrapper.at, 0.0, -np.inf)
        super().__init__(wrapper, workspace, slice(n, None), np.zeros((n, 2)), outside)
        # Without data, a Bernoulli family adds only the prior of the mass.
        blank = point.response.with_values(np.full(len(outside), np.nan))
        self.prior = compile_family(Bernoulli(), replace(point, response=blank))
        self.mass, self.d_mass = point.values, point.d_values

    def _split(self) -> float:
        self.shares[:] = np.column_stack([1 - self.mass, self.mass])
        return 0.0

    def _pull_back(self) -> float:
        self.d_mass += self.counts[:, 1] - self.mass * self.counts.sum(axis=1)  # in log odds
        return 0.0

    def forward(self) -> list[Call]:
        return [in_python(self._split), *super().forward(), *self.prior.forward()]

    def backward(self) -> list[Call]:
        return [*super().backward(), *self.prior.backward(), in_python(self._pull_back)]


def _with_point_mass(wrapper: WithPointMass, workspace: Workspace) -> CompiledFamily:
    n, hyper, response = workspace.n_states, workspace.hyper, workspace.response
    point = workspace.cut(
        slice(n),
        response=wrapper.at_point(response),
        hyper=hyper and {"alpha": hyper["mass_alpha"], "beta": hyper["mass_beta"]},
        add=True,
        shifts={},
        d_shifts={},
    )
    if wrapper.is_at_an_atom:
        return _CompiledAtAnAtom(wrapper, workspace, point)
    rest = wrapper.inner_response(response)
    hyper = hyper and wrapper.inner_hyper(hyper)
    others = workspace.cut(slice(n, None), response=rest, hyper=hyper)
    return CompiledSum([compile_family(wrapper.family, others), compile_family(Bernoulli(), point)])


_STEP = 1e-5


class _CompiledTail(CompiledFamily):
    """It adds to what the family's own part has written, at the `steps` that lie on the `limit`.

    The gradients are central differences. Each call into SciPy is dear, so all the moved parameters
    go into one, as further states.
    """

    def __init__(self, wrapper: Censored, workspace: Workspace, steps: Array, limit: float) -> None:
        self.wrapper, self.workspace, self.steps, self.limit = wrapper, workspace, steps, limit
        self.layout = wrapper.layout()
        self.p = views(self.layout, workspace.n_states, workspace.values)
        self.d_values = views(self.layout, workspace.n_states, workspace.d_values)
        self.cells = [
            (name, cell) for name, item in self.layout.items() for cell in np.ndindex(item.shape)
        ]
        self.response = workspace.response.take(steps if workspace.shifts else steps[:1])
        self.scale = float(workspace.response.scale)

    def _by_cell(self, table: Array, name: str) -> Array:
        shape = self.p[name].shape
        return table[:, : self.p[name].size].reshape(len(table), *shape)

    @np.errstate(all="ignore")
    def _logs(self, each: list[Params]) -> Array:
        """Shape (len(each), steps or 1, K)."""
        n, shifts = self.workspace.n_states, {}
        for name, table in self.workspace.shifts.items():
            shift = self._by_cell(table[self.steps], name).reshape(len(self.steps), n, -1)[..., 0]
            shifts[name] = np.tile(shift, len(each))
        params = {name: np.concatenate([p[name] for p in each]) for name in self.layout}
        logs = self.wrapper.log_beyond(self.limit, self.response.moved(shifts), params)
        return logs.reshape(-1, len(each), n).swapaxes(0, 1)

    def _size(self, name: str) -> float:
        return _STEP * (self.scale if self.layout[name].kind == "real" else 1.0)

    def _moved(self, name: str, cell: tuple[int, ...], sign: int) -> Params:
        """On the scale of its link. A simplex's gradients are those in its logarithms."""
        value = self.p[name].copy()
        link = LINKS.get(self.layout[name].kind, LINKS["positive"])
        entry = np.moveaxis(value, 0, -1)[cell]
        entry[:] = link.backward(link.forward(entry) + sign * self._size(name))
        return self.p | {name: value}

    def _fill(self) -> float:
        self.workspace.table[self.steps, : self.workspace.n_states] += self._logs([self.p])[0]
        return 0.0

    @np.errstate(all="ignore")
    def _pull_back(self) -> float:
        logs = self._logs([self._moved(*cell, sign) for cell in self.cells for sign in (1, -1)])
        weights = self.workspace.weights[self.steps, : self.workspace.n_states]
        for (name, cell), up, down in zip(self.cells, logs[::2], logs[1::2], strict=True):
            terms = weights * (up - down) / (2 * self._size(name))
            self.d_values[name][:, *cell] += terms.sum(axis=0)
            if name in self.workspace.d_shifts:
                table = self._by_cell(self.workspace.d_shifts[name], name)
                np.moveaxis(table, (0, 1), (-2, -1))[cell][self.steps] = terms
        return 0.0

    def forward(self) -> list[Call]:
        return [in_python(self._fill)]

    def backward(self) -> list[Call]:
        return [in_python(self._pull_back)]

    def update(self) -> list[Call]:
        raise TypeError("A censored family has no M-step.")


@dataclass(frozen=True)
class _WithTails(Altered):
    """The density of `Censored` as one formula, for a family whose tails can be traced."""

    lower: float
    upper: float

    @property
    def title(self) -> str:
        return f"censored {self.family.title}"

    def logpdf(self, y: Array, p: Params, exposure: Array) -> Array:
        logs = self.family.logpdf(y, p, exposure)
        for side, limit in enumerate((self.lower, self.upper)):
            if np.isfinite(limit):
                logs = np.where(
                    y == limit, self.family.log_tails(np.array(limit), p, exposure)[side], logs
                )
        return logs


def _censored(wrapper: Censored, workspace: Workspace) -> CompiledFamily:
    family, response = wrapper.family, workspace.response
    if isinstance(family, Univariate) and family.built_in:
        whole = _WithTails(family, *wrapper.limits)
        if traced(whole, response, workspace.hyper, tuple(workspace.shifts)):
            return compile_family(whole, workspace)
    rest = workspace.cut(slice(None), response=wrapper.inner_response(response))
    parts = [compile_family(family, rest)]
    for limit in wrapper.own_atoms:
        if (steps := np.flatnonzero(response.values == limit)).size:
            parts.append(_CompiledTail(wrapper, workspace, steps, limit))
    return CompiledSum(parts)
