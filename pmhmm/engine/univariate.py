"""A family of single values as compiled calls."""

import functools
import itertools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmhmm._compiled.kernels import predictors, tables, univariate
from pmhmm._compiled.kernels.calls import Call, Plan, bind, in_python
from pmhmm._compiled.kernels.forward_backward import blank_table
from pmhmm._compiled.tracing.graph import (
    DATA,
    ZERO,
    Expression,
    Node,
    apply,
    as_node,
    cell_input,
    collected,
    data_input,
    derivatives,
    evaluate,
    ordered,
    state_input,
    total,
)
from pmhmm._compiled.tracing.program import SEEN, Program, costly, lanes_for, program
from pmhmm.emissions.response import Response
from pmhmm.emissions.univariate import Terms, Univariate
from pmhmm.engine.workspace import CompiledFamily, Workspace
from pmhmm.parameters.layout import LINKS
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array, Hyper, Numeric, Params

# A family's formulas as graphs, and what follows from them.

Y, EXPOSURE = data_input("y"), data_input("exposure")
MASS = total(1.0)


class Formulas(NamedTuple):
    """Their inputs are the rows of `p`, `free` and `counted`, then the unit, then `hyper`."""

    density: Node
    log_prior: Node
    ratios: tuple[Node, ...] | None  # all the tops, then all the bottoms
    width: Node | None


def _trace(
    family: Univariate, exposed: bool, hyper_keys: tuple[str, ...] | None, shifted: tuple[str, ...]
) -> Formulas | None:
    names = list(family.layout())
    rows = map(state_input, range(3 * len(names) + 1 + len(hyper_keys or ())))
    each: list[dict[str, Expression]] = [{name: next(rows) for name in names} for _ in range(3)]
    p, free, counted = each
    hyper = None if hyper_keys is None else dict(zip(hyper_keys, list(rows)[1:], strict=True))
    terms = Terms(Y, EXPOSURE if exposed else 1.0, p, free, counted, hyper)
    try:
        moved = {n: family.layout()[n].shifted(p[n], cell_input(n)) for n in shifted}
        density = as_node(family.logpdf(terms.y, p | moved, terms.exposure))
        laws = {} if hyper is None else family.priors(hyper, p)
        prior = sum(np.where(counted[n] > 0, counted[n] * laws[n].logpdf(p[n]), 0.0) for n in laws)
    except Exception as error:  # the formulas are the user's, and then run in NumPy instead
        logging.getLogger("pmhmm").info("The %s family is not compiled: %r", family.title, error)
        return None
    ratios = family.closed_form(terms)
    flat = tuple(as_node(ratios[name][i]) for i in range(2) for name in names) if ratios else None
    return Formulas(density, as_node(prior), flat, _width(family, p))


def _width(family: Univariate, p: dict[str, Expression]) -> Node | None:
    try:
        return None if family.discrete else as_node(family.width(p))
    except Exception:  # a search then finds a collapse only between its rounds
        return None


_remembered = functools.lru_cache(256)(_trace)


def traced(
    family: Univariate, response: Response, hyper: Hyper | None, shifted: tuple[str, ...]
) -> Formulas | None:
    """None if a formula cannot be traced."""
    if not family.compiled or any(np.ndim(value) for value in (hyper or {}).values()):
        return None
    # A user's formula may read a name that has changed since it was last traced.
    trace: Callable[..., Formulas | None] = _remembered if family.built_in else _trace
    formulas = trace(family, response.exposed, None if hyper is None else tuple(hyper), shifted)
    return formulas and formulas._replace(density=_pruned_for(response, formulas.density))


def _on_data(response: Response, nodes: tuple[Node, ...]) -> list[Numeric]:
    with np.errstate(all="ignore"):
        return evaluate(
            nodes, {Y: response.values, EXPOSURE: response.exposure, SEEN: response.seen}
        )


def features(response: Response, nodes: tuple[Node, ...]) -> Array:
    """The values of nodes that depend on the data alone, with a row for each, and 0 at gaps."""
    if nodes not in response.derived:
        rows = response.derived[nodes] = np.zeros((len(nodes), len(response.values)))
        for row, values in zip(rows, _on_data(response, nodes), strict=True):
            np.copyto(row, values, where=response.seen)
    return response.derived[nodes]


@functools.lru_cache(256)
def _conditions(density: Node) -> tuple[Node, ...]:
    choices = (node.arguments[0] for node in ordered([density]) if node.operation is np.where)
    return tuple(dict.fromkeys(node for node in choices if node.depends == DATA))


@functools.lru_cache(256)
def _pruned(density: Node, truths: tuple[bool | None, ...]) -> Node:
    pairs = zip(_conditions(density), truths, strict=True)
    settled = {condition: float(truth) for condition, truth in pairs if truth is not None}
    return as_node(evaluate([density], settled, apply)[0])


def _pruned_for(response: Response, density: Node) -> Node:
    """Without the branches that no step takes, such as that for very large counts."""
    if density not in response.derived:
        taken = [values[response.seen] != 0 for values in _on_data(response, _conditions(density))]
        truths = tuple(False if not each.any() else bool(each.all()) or None for each in taken)
        response.derived[density] = _pruned(density, truths)
    return response.derived[density]


@functools.lru_cache(256)
def shift_gradient(density: Node, name: str) -> Node:
    shift = cell_input(name)
    return derivatives([density], {shift: 1.0})[0].get(shift, ZERO)


@functools.lru_cache(256)
def objective(
    density: Node, log_prior: Node, kinds: tuple[str, ...], order: int
) -> tuple[Node, ...]:
    """Each state's objective (order 0), its gradients (1), or all that Newton's step needs (2).

    Those are the mass, the objective, the gradients, and the lower triangle of second derivatives.
    """
    if order == 0:
        return (total(density) + log_prior,)
    inputs = list(map(state_input, range(len(kinds))))
    unit = state_input(3 * len(kinds))
    seeds = {
        node: unit if order == 2 and kind == "real" else LINKS[kind].slope(node)
        for node, kind in zip(inputs, kinds, strict=True)
    }

    def summed(root: Node) -> list[Node]:
        first = [derivatives([root], seeds)[0].get(node, ZERO) for node in inputs]
        if order == 1:
            return collected(first, root)
        second = derivatives(first, seeds)
        curves = [row.get(node, ZERO) for i, row in enumerate(second) for node in inputs[: i + 1]]
        return [root, *collected(first + curves, root)]

    pairs = zip(summed(density), summed(log_prior), strict=True)
    totals = tuple(total(term) + prior for term, prior in pairs)
    return (MASS, *totals) if order == 2 else totals


# A family whose formulas cannot be traced runs in NumPy, with finite differences.
#
# No state's objective depends on another state's parameters, so one evaluation moves them all.


@functools.cache
def _stencil(n: int) -> Array:
    """Each unit vector, its negative, the origin, and each sum of two."""
    eye = np.eye(n)
    pairs = [eye[i] + eye[j] for i, j in itertools.combinations(range(n), 2)]
    return np.vstack([eye, -eye, np.zeros(n), *pairs]).T[:, :, None]


class NumericalDensity:
    """It stands in for `TracedDensity`. It works on distinct values, unless they have shifts."""

    def __init__(
        self, family: Univariate, workspace: Workspace, inputs: Array, counted: Array
    ) -> None:
        self.family = family
        self.workspace = workspace
        self.layout = family.layout()
        self.padded_width = inputs.shape[1]
        self.counted = dict(zip(self.layout, counted, strict=True))
        self.p = dict(zip(self.layout, inputs[:, : workspace.n_states], strict=True))
        response = workspace.response
        self.steps: Array | slice = np.flatnonzero(response.seen) if workspace.shifts else slice(-1)
        rows = response if workspace.shifts else response.distinct
        self.y = rows.values[self.steps, None]
        self.exposure = rows.exposure[self.steps, None]

    def _logpdf(self, p: Params) -> Array:
        p = {name: value[..., None, :] for name, value in p.items()}
        for name, shift in self.workspace.shifts.items():
            p[name] = self.layout[name].shifted(
                p[name], shift[self.steps, : self.workspace.n_states]
            )
        return self.family.logpdf(self.y, p, self.exposure)

    def _writing(
        self, table: Array, function: Callable[[], Numeric], add: bool = False
    ) -> list[Call]:
        def rows() -> Array:
            terms = (
                table[:, : self.workspace.n_states].copy()
                if add
                else np.zeros((len(table), self.workspace.n_states))
            )
            terms[self.steps] += function()
            return terms

        return self._filling(table, rows)[0]

    def _filling(self, rows: Array, function: Callable[[], Numeric]) -> tuple[list[Call], Array]:
        @np.errstate(all="ignore")
        def fill() -> float:
            rows[:, : self.workspace.n_states] = function()
            return 0.0

        return [in_python(fill)], rows

    def _rows(self, count: int, function: Callable[[], Numeric]) -> tuple[list[Call], Array]:
        return self._filling(np.zeros((count, self.padded_width)), function)

    def _log_prior(self, p: Params) -> Numeric:
        laws = {} if self.workspace.hyper is None else self.family.priors(self.workspace.hyper, p)
        shares = self.counted
        return sum(np.where(shares[n] > 0, shares[n] * laws[n].logpdf(p[n]), 0.0) for n in laws)

    def _objective(self, p: Params, weights: Array) -> Array:
        logs = self._logpdf(p)
        return np.einsum(
            "...uk,uk->...k", np.maximum(logs, -1e250), weights[self.steps]
        ) + self._log_prior(p)

    def _steps(self, size: float) -> Array:
        steps = np.full((len(self.p), self.workspace.n_states), size)
        locations = [item.kind in ("real", "angle") for item in self.layout.values()]
        if any(locations) and not self.family.discrete:
            steps[locations] *= self.family.width(self.p)
        return steps

    def _around(self, size: float, count: int | None, weights: Array) -> tuple[Array, Array]:
        """The objective at the stencil's first points, and the step in each parameter."""
        steps, moved = self._steps(size), {}
        stencil = _stencil(len(self.p))[:, :count]
        for (name, item), step, signs in zip(self.layout.items(), steps, stencil, strict=True):
            link = LINKS[item.kind]
            moved[name] = link.backward(link.forward(self.p[name]) + step * signs)
        return self._objective(moved, weights), steps

    def _gradients(self, weights: Array) -> Array:
        n = len(self.p)
        values, steps = self._around(1e-5, 2 * n, weights)
        return (values[:n] - values[n:]) / (2 * steps)

    def _surface(self, weights: Array) -> Array:
        n = len(self.p)
        values, steps = self._around(1e-3, None, weights)
        steps[[item.kind == "real" for item in self.layout.values()]] /= (
            self.workspace.response.scale
        )
        up, down, here = values[:n], values[n : 2 * n], values[2 * n]
        both = dict(zip(itertools.combinations(range(n), 2), values[2 * n + 1 :], strict=True))
        curves = [
            (up[i] + down[i] - 2 * here if i == j else both[j, i] - up[i] - up[j] + here)
            / (steps[i] * steps[j])
            for i in range(n)
            for j in range(i + 1)
        ]
        return np.nan_to_num(
            [weights[self.steps].sum(axis=0), here, *((up - down) / (2 * steps)), *curves]
        )

    def table(self, table: Array, add: bool) -> list[Call]:
        return self._writing(table, lambda: self._logpdf(self.p), add)

    def shift_gradients(self, name: str, table: Array) -> list[Call]:
        def derivatives() -> Array:
            step = self._steps(1e-5)[list(self.p).index(name)]
            item = self.layout[name]
            up, down = (self.p | {name: item.shifted(self.p[name], s)} for s in (step, -step))
            return (self._logpdf(up) - self._logpdf(down)) / (2 * step)

        return self._writing(table, derivatives)

    def log_prior(self, weights: Array) -> tuple[list[Call], Array]:
        return self._rows(1, lambda: self._log_prior(self.p))

    def width(self, weights: Array) -> tuple[list[Call], Array] | None:
        return None if self.family.discrete else self._rows(1, lambda: self.family.width(self.p))

    def objective(self, order: int, weights: Array) -> tuple[list[Call], Array]:
        n = len(self.p)
        seen = weights[:, : self.workspace.n_states]
        if order == 0:
            return self._rows(1, lambda: self._objective(self.p, seen))
        if order == 1:
            return self._rows(n, lambda: self._gradients(seen))
        return self._rows(2 + n * (n + 3) // 2, lambda: self._surface(seen))


# A family of single values at work: its table, its gradients and its M-step.

_CHECKED = 64  # steps
# With fewer steps, wider vectors save less than it costs to compile the formulas for them too.
_LONG = 1500


class TracedDensity:
    """Evaluates traced formulas. Each method gives calls, and the rows that they fill."""

    def __init__(
        self,
        formulas: Formulas,
        kinds: tuple[str, ...],
        rows: Response,
        inputs: Array,
        moved: Params,
    ) -> None:
        self.formulas, self.kinds, self.rows, self.inputs = formulas, kinds, rows, inputs
        self.lanes = lanes_for(inputs.shape[1]) if len(rows.values) > _LONG else 4
        # A density's logarithms and exponentials return in its gradients, and a Newton step's last
        # trial is the next table, so they are computed once for each value of the parameters.
        self.costly = (*map(cell_input, moved), *costly(formulas.density))
        self.kept = np.zeros((len(self.costly), len(rows.values), inputs.shape[1]))
        fills = [
            bind(tables.copy, source=shifts, target=self.kept[i])
            for i, shifts in enumerate(moved.values())
        ]
        for i in range(len(moved), len(self.costly)):
            code = program(table=self.costly[i], kept=self.costly[:i], lanes=self.lanes)
            fills.append(self._bind(code, self.kept[i])[0])
        values = inputs[: len(kinds)].ravel()
        last = np.full(len(values), np.nan)
        # Shifts are too many to compare with the last ones, so each table is made afresh.
        self.afresh = fills if moved else []
        self.refresh = (
            [] if moved else [bind(univariate.refresh, inputs=values, last=last, plan=Plan(fills))]
        )

    def _bind(self, code: Program, cells: Array, add: bool = False) -> tuple[Call, Array]:
        slots = np.zeros((code.n_slots, self.inputs.shape[1]))
        data = features(self.rows, code.features)
        return code.bind(self.inputs, slots, data, cells, self.kept, add), slots

    def _bound(self, cells: Array, add: bool = False, **graphs: Any) -> tuple[list[Call], Array]:
        code = program(**graphs, kept=self.costly, gaps=self.rows.has_gaps, lanes=self.lanes)
        call, slots = self._bind(code, cells, add)
        if code.reads_kept:
            return [*self.refresh, call], slots
        return [call], slots

    def results(self, nodes: tuple[Node, ...], weights: Array) -> tuple[list[Call], Array]:
        return self._bound(weights, results=nodes)

    def table(self, table: Array, add: bool) -> list[Call]:
        return self.afresh + self._bound(table, add, table=self.formulas.density)[0]

    def shift_gradients(self, name: str, table: Array) -> list[Call]:
        return self._bound(table, table=shift_gradient(self.formulas.density, name))[0]

    def log_prior(self, weights: Array) -> tuple[list[Call], Array]:
        return self.results((self.formulas.log_prior,), weights)

    def width(self, weights: Array) -> tuple[list[Call], Array] | None:
        width = self.formulas.width
        return None if width is None else self.results((width,), weights)

    def objective(self, order: int, weights: Array) -> tuple[list[Call], Array]:
        density, log_prior = self.formulas.density, self.formulas.log_prior
        return self.results(objective(density, log_prior, self.kinds, order), weights)


@np.errstate(all="ignore")
def _compare(family: Univariate, response: Response, formulas: Formulas) -> bool:
    """At some of the data, for a state on all the values and one on each half of them."""
    steps = np.flatnonzero(response.seen)
    steps = steps[np.argsort(response.values[steps])]
    rows = response.moved({}).take(steps[np.linspace(0, len(steps) - 1, _CHECKED).astype(int)])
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
    compiled = TracedDensity(formulas, kinds, rows, inputs, {})
    table = blank_table(_CHECKED, 3)
    Plan(compiled.table(table, add=False))()
    expected = in_numpy(p)
    if not np.allclose(table[:, :3], expected, rtol=1e-7, atol=1e-7, equal_nan=True):
        return False
    table[:, :3] = finite = np.isfinite(expected)
    calls, d_values = compiled.objective(1, table)
    Plan(calls)()
    for (name, item), found in zip(family.layout().items(), d_values[:, :3], strict=False):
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


def _agrees_with_numpy(family: Univariate, response: Response) -> bool:
    """Whether a user's compiled density and its gradients are NumPy's. If not, NumPy serves."""
    formulas = traced(family, response, None, ())
    if formulas is None or not response.seen.any():
        return True
    if (key := ("agrees", formulas.density)) not in response.derived:
        response.derived[key] = _compare(family, response, formulas)
        if not response.derived[key]:
            logging.getLogger("pmhmm").info("The %s family differs when compiled.", family.title)
    return bool(response.derived[key])


class CompiledUnivariate(CompiledFamily):
    """Where a density is costly and values repeat, it works on the distinct ones."""

    def __init__(self, family: Univariate, workspace: Workspace) -> None:
        self.family = family
        self.workspace = workspace
        self.layout = family.layout()
        n, response = len(self.layout), workspace.response
        self.values = workspace.values.reshape(n, -1)
        fixed = workspace.fixed.reshape(n, -1)
        self.free, self.tied = np.isnan(fixed), self._each("tied")
        hyper = list((workspace.hyper or {}).values())
        formulas = traced(family, response, workspace.hyper, tuple(workspace.shifts))
        if not (family.built_in or _agrees_with_numpy(family, response)):
            formulas = None
        self.inputs = np.zeros((3 * n + 1 + len(hyper), workspace.table.shape[1]))
        self.inputs[n : 2 * n, : workspace.n_states] = self.free
        shares = np.where(self.tied, 1 / workspace.n_states, 1.0)[:, None]
        self.counted = self.inputs[2 * n : 3 * n, : workspace.n_states]
        self.counted[...] = shares * workspace.counted(fixed)
        slow = formulas is None or family.on_grid or (family.discrete and formulas.ratios is None)
        self.pooled = slow and not workspace.shifts
        rows = response.distinct if self.pooled else response
        self.table, self.weights = workspace.table, workspace.weights
        if self.pooled:
            self.table, self.weights = (
                blank_table(len(rows.values), workspace.n_states) for _ in range(2)
            )
        self.evaluator: TracedDensity | NumericalDensity
        if formulas is None:
            self.evaluator = NumericalDensity(family, workspace, self.inputs[:n], self.counted)
        else:
            self.inputs[3 * n + 1 :] = np.reshape(hyper, (-1, 1))
            kinds = tuple(item.kind for item in self.layout.values())
            self.evaluator = TracedDensity(formulas, kinds, rows, self.inputs, workspace.shifts)

    def _each(self, attribute: str) -> Array:
        return np.array([getattr(item, attribute) for item in self.layout.values()])

    @functools.cached_property
    def _load(self) -> Call:
        return bind(univariate.load_states, values=self.values, inputs=self.inputs)

    def _pool(self) -> list[Call]:
        if not self.pooled:
            return []
        level = self.workspace.response.levels.of_step
        return [
            bind(tables.pool, weights=self.workspace.weights, level=level, by_level=self.weights)
        ]

    def forward(self) -> list[Call]:
        workspace = self.workspace
        calls = [self._load, *self.evaluator.table(self.table, workspace.add and not self.pooled)]
        if self.pooled:
            level = workspace.response.levels.of_step
            calls.append(
                bind(
                    tables.spread,
                    by_level=self.table,
                    level=level,
                    table=workspace.table,
                    add=workspace.add,
                )
            )
        if workspace.hyper is not None:
            more, rows = self.evaluator.log_prior(self.weights)
            calls += [*more, bind(univariate.sum_states, row=rows[0, : workspace.n_states])]
        return calls

    def backward(self) -> list[Call]:
        calls, rows = self.evaluator.objective(1, self.weights)
        d_values = self.workspace.d_values.reshape(self.values.shape)
        for name, table in self.workspace.d_shifts.items():
            calls += self.evaluator.shift_gradients(name, table)
            calls.append(
                bind(predictors.weigh, d_values=table.ravel(), weights=self.weights.ravel())
            )
        return [
            *self._pool(),
            *calls,
            bind(univariate.store_states, results=rows, d_values=d_values),
        ]

    def _step(self) -> list[Call]:
        workspace = self.workspace
        n = len(self.layout)
        is_sd = self._each("kind") == "sd"
        shared: dict[str, Any] = {
            "values": self.values,
            "free": self.free.astype(np.int64),
            "lower": np.where(is_sd, workspace.response.floor, 1.0 * self._each("lower")),
            "upper": 1.0 * self._each("upper"),
            "keep_empty": workspace.hyper is None and not self.family.discrete,
        }
        if isinstance(self.evaluator, TracedDensity) and (ratios := self.evaluator.formulas.ratios):
            calls, rows = self.evaluator.results((MASS, *ratios), self.weights)
            shared |= {"tied": self.tied.astype(np.int64), "squared": is_sd.astype(np.int64)}
            tops, bottoms = rows[1 : n + 1], rows[n + 1 :]
            step = bind(univariate.closed_step, **shared, mass=rows[0], tops=tops, bottoms=bottoms)
            return [*calls, step]
        if self.tied.any():
            raise InputError(f"The {self.family.title} family cannot have a tied parameter.")
        calls, rows = self.evaluator.objective(2, self.weights)
        score, scores = self.evaluator.objective(0, self.weights)
        self.inputs[3 * n] = unit = float(workspace.response.scale)
        step = bind(
            univariate.newton_step,
            **shared,
            inputs=self.inputs,
            mass=rows[0],
            here=rows[1],
            d_values=rows[2 : n + 2],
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
            floor = max(float(self.workspace.response.floor), self.family.least_width)
            widths = width[1][0, : self.workspace.n_states]
            calls += [
                self._load,
                *width[0],
                bind(univariate.count_collapsed, widths=widths, floor=floor),
            ]
        return calls
