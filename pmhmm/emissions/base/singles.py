"""A family of single values at work: its table, its slopes and its M-step."""

import functools
import logging
from typing import Any

import numpy as np

from pmhmm.emissions.base.differences import Differences
from pmhmm.emissions.base.formulas import MASS, Formulas, features, objective, shift_slope, traced
from pmhmm.emissions.base.sample import Sample
from pmhmm.emissions.base.site import Part, Site
from pmhmm.kernels import shifts, states, tables
from pmhmm.kernels.calls import Call, Plan, bind
from pmhmm.kernels.recursion import blank_table
from pmhmm.parameters.kinds import LINKS
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Params
from pmhmm.tracing.graph import Node, cell_input
from pmhmm.tracing.program import Program, costly, program

_CHECKED = 64  # steps


class Compiled:
    """Evaluates traced formulas. Each method gives calls, and the rows that they fill."""

    def __init__(
        self, formulas: Formulas, kinds: tuple[str, ...], rows: Sample, inputs: Array, moved: Params
    ) -> None:
        self.formulas, self.kinds, self.rows, self.inputs = formulas, kinds, rows, inputs
        # A density's logarithms and exponentials return in its slopes, and a Newton step's last
        # trial is the next table, so they are computed once for each value of the parameters.
        self.costly = (*map(cell_input, moved), *costly(formulas.density))
        self.kept = np.zeros((len(self.costly), len(rows.values), inputs.shape[1]))
        fills = [
            bind(tables.copy, source=moved[node.label], target=self.kept[i])
            if i < len(moved)
            else self._bind(program(table=node, kept=self.costly[:i]), self.kept[i])[0]
            for i, node in enumerate(self.costly)
        ]
        values = inputs[: len(kinds)].ravel()
        last = np.full(len(values), np.nan)
        # Shifts are too many to compare with the last ones, so each table is made afresh.
        self.afresh = fills if moved else []
        self.refresh = (
            [] if moved else [bind(states.refresh, inputs=values, last=last, plan=Plan(fills))]
        )

    def _bind(self, code: Program, cells: Array, add: bool = False) -> tuple[Call, Array]:
        slots = np.zeros((code.n_slots, self.inputs.shape[1]))
        data = features(self.rows, code.features)
        return code.bind(self.inputs, slots, data, cells, self.kept, add), slots

    def _bound(self, cells: Array, add: bool = False, **graphs: Any) -> tuple[list[Call], Array]:
        code = program(**graphs, kept=self.costly, gaps=self.rows.has_gaps)
        call, slots = self._bind(code, cells, add)
        return self.refresh * code.reads_kept + [call], slots

    def results(self, nodes: tuple[Node, ...], weights: Array) -> tuple[list[Call], Array]:
        return self._bound(weights, results=nodes)

    def table(self, table: Array, add: bool) -> list[Call]:
        return self.afresh + self._bound(table, add, table=self.formulas.density)[0]

    def shift_slopes(self, name: str, table: Array) -> list[Call]:
        return self._bound(table, table=shift_slope(self.formulas.density, name))[0]

    def log_prior(self, weights: Array) -> tuple[list[Call], Array]:
        return self.results((self.formulas.log_prior,), weights)

    def width(self, weights: Array) -> tuple[list[Call], Array] | None:
        width = self.formulas.width
        return None if width is None else self.results((width,), weights)

    def objective(self, order: int, weights: Array) -> tuple[list[Call], Array]:
        density, log_prior = self.formulas.density, self.formulas.log_prior
        return self.results(objective(density, log_prior, self.kinds, order), weights)


@np.errstate(all="ignore")
def _compare(family: Any, sample: Sample, formulas: Formulas) -> bool:
    """At some of the data, for a state on all the values and one on each half of them."""
    steps = np.flatnonzero(sample.seen)
    steps = steps[np.argsort(sample.values[steps])]
    rows = sample.moved({}).take(steps[np.linspace(0, len(steps) - 1, _CHECKED).astype(int)])
    lower = np.arange(_CHECKED) < _CHECKED // 2
    guess = family.guess(rows, np.column_stack([np.ones(_CHECKED), lower, ~lower]) + 0.01)
    p = {
        name: item.nearest(guess[name], np.full(3, np.nan))
        for name, item in family.layout().items()
    }

    def in_numpy(p: Params) -> Array:
        return family.logpdf(rows.values[:, None], p, rows.exposure[:, None])

    inputs = np.ones((3 * len(p) + 1, 4))
    inputs[: len(p), :3] = list(p.values())
    kinds = tuple(item.kind for item in family.layout().values())
    compiled, table = Compiled(formulas, kinds, rows, inputs, {}), blank_table(_CHECKED, 3)
    Plan(compiled.table(table, add=False))()
    expected = in_numpy(p)
    if not np.allclose(table[:, :3], expected, rtol=1e-7, atol=1e-7, equal_nan=True):
        return False
    table[:, :3] = finite = np.isfinite(expected)
    calls, slopes = compiled.objective(1, table)
    Plan(calls)()
    for (name, item), found in zip(family.layout().items(), slopes[:, :3], strict=False):
        unit = float(rows.scale) if item.kind == "real" else 1.0
        # A real parameter may be in the data's unit, or be a coefficient of them.
        for step in 1e-6 * unit, 1e-6 / unit:
            up, down = (in_numpy(p | {name: item.shifted(p[name], s)}) for s in (step, -step))
            each = np.where(finite, (up - down) / (2 * step), 0.0)
            allowed = 0.05 * np.abs(each).sum(axis=0) + 1e-6  # room for a value at a kink
            if np.all(np.abs(each.sum(axis=0) - found) <= allowed):
                break
        else:
            return False
    return True


def _agrees_with_numpy(family: Any, sample: Sample) -> bool:
    """Whether a user's compiled density and its slopes are NumPy's. If not, NumPy serves."""
    formulas = traced(family, sample, None, ())
    if formulas is None or not sample.seen.any():
        return True
    if (key := ("agrees", formulas.density)) not in sample.derived:
        sample.derived[key] = _compare(family, sample, formulas)
        if not sample.derived[key]:
            logging.getLogger("pmhmm").info("The %s family differs when compiled.", family.name)
    return bool(sample.derived[key])


class SinglesPart(Part):
    """Where a density is costly and values repeat, it works on the distinct ones."""

    def __init__(self, family: Any, site: Site) -> None:
        self.family, self.site, self.layout = family, site, family.layout()
        n, sample = len(self.layout), site.sample
        self.values, fixed = site.values.reshape(n, -1), site.fixed.reshape(n, -1)
        self.free, self.tied = np.isnan(fixed), self._each("tied")
        hyper = list((site.hyper or {}).values())
        formulas = traced(family, sample, site.hyper, tuple(site.shifts))
        if not (family.built_in or _agrees_with_numpy(family, sample)):
            formulas = None
        self.inputs = np.zeros((3 * n + 1 + len(hyper), site.table.shape[1]))
        self.inputs[n : 2 * n, : site.n_states] = self.free
        shares = np.where(self.tied, 1 / site.n_states, 1.0)[:, None]
        self.counted = self.inputs[2 * n : 3 * n, : site.n_states]
        self.counted[...] = shares * site.counted(fixed)
        slow = formulas is None or (family.discrete and formulas.ratios is None)
        self.pooled = slow and not site.shifts
        rows = sample.distinct if self.pooled else sample
        self.table, self.weights = site.table, site.weights
        if self.pooled:
            self.table, self.weights = (blank_table(len(rows.values), site.n_states) for _ in "tw")
        self.evaluator: Compiled | Differences
        if formulas is None:
            self.evaluator = Differences(family, site, self.inputs[:n], self.counted)
        else:
            self.inputs[3 * n + 1 :] = np.reshape(hyper, (-1, 1))
            kinds = tuple(item.kind for item in self.layout.values())
            self.evaluator = Compiled(formulas, kinds, rows, self.inputs, site.shifts)

    def _each(self, attribute: str) -> Array:
        return np.array([getattr(item, attribute) for item in self.layout.values()])

    @functools.cached_property
    def _load(self) -> Call:
        return bind(states.load_states, values=self.values, inputs=self.inputs)

    def _pool(self) -> list[Call]:
        if not self.pooled:
            return []
        level = self.site.sample.levels.of_step
        return [bind(tables.pool, weights=self.site.weights, level=level, by_level=self.weights)]

    def forward(self) -> list[Call]:
        site = self.site
        calls = [self._load, *self.evaluator.table(self.table, site.add and not self.pooled)]
        if self.pooled:
            level = site.sample.levels.of_step
            calls.append(
                bind(
                    tables.spread, by_level=self.table, level=level, table=site.table, add=site.add
                )
            )
        if site.hyper is not None:
            more, rows = self.evaluator.log_prior(self.weights)
            calls += [*more, bind(states.sum_states, row=rows[0, : site.n_states])]
        return calls

    def backward(self) -> list[Call]:
        calls, rows = self.evaluator.objective(1, self.weights)
        slopes = self.site.slopes.reshape(self.values.shape)
        for name, table in self.site.d_shifts.items():
            calls += self.evaluator.shift_slopes(name, table)
            calls.append(bind(shifts.weigh, slopes=table.ravel(), weights=self.weights.ravel()))
        return [*self._pool(), *calls, bind(states.store_states, results=rows, slopes=slopes)]

    def _step(self) -> list[Call]:
        site, n, is_sd = self.site, len(self.layout), self._each("kind") == "sd"
        shared: dict[str, Any] = {
            "values": self.values,
            "free": self.free.astype(np.int64),
            "lower": np.where(is_sd, site.sample.floor, 1.0 * self._each("lower")),
            "upper": 1.0 * self._each("upper"),
            "keep_empty": site.hyper is None and not self.family.discrete,
        }
        if isinstance(self.evaluator, Compiled) and (ratios := self.evaluator.formulas.ratios):
            calls, rows = self.evaluator.results((MASS, *ratios), self.weights)
            shared |= {"tied": self.tied.astype(np.int64), "squared": is_sd.astype(np.int64)}
            tops, bottoms = rows[1 : n + 1], rows[n + 1 :]
            step = bind(states.closed_step, **shared, mass=rows[0], tops=tops, bottoms=bottoms)
            return [*calls, step]
        if self.tied.any():
            raise InputError(f"The {self.family.name} family cannot have a tied parameter.")
        calls, rows = self.evaluator.objective(2, self.weights)
        score, scores = self.evaluator.objective(0, self.weights)
        self.inputs[3 * n] = unit = float(site.sample.scale)
        step = bind(
            states.newton_step,
            **shared,
            inputs=self.inputs,
            mass=rows[0],
            here=rows[1],
            slopes=rows[2 : n + 2],
            curves=rows[n + 2 :],
            score=Plan(score),
            there=scores[0],
            links=np.array([LINKS[item.kind].code for item in self.layout.values()]),
            units=np.where(self._each("kind") == "real", unit, 1.0),
        )
        return [*calls, step]

    def update(self) -> list[Call]:
        calls = [*self._pool(), *self._step()]
        if width := self.evaluator.width(self.weights):
            floor = max(float(self.site.sample.floor), self.family.least_width)
            widths = width[1][0, : self.site.n_states]
            calls += [
                self._load,
                *width[0],
                bind(states.count_collapsed, widths=widths, floor=floor),
            ]
        return calls
