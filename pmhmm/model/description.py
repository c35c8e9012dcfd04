"""What the user says of a model apart from its family, checked and made into a structure."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pmhmm.chains.base import (
    REDUCIBLE,
    Chain,
    as_chain,
    check_initial,
    check_probabilities,
    with_start,
    without_diagonal,
)
from pmhmm.chains.markov import Markov
from pmhmm.data.formulas import SEQUENCE, Formula, parse_all
from pmhmm.data.inputs import STEP_NUMBER
from pmhmm.data.observations import Data, refuse_codes
from pmhmm.emissions.family import Family
from pmhmm.emissions.streams import Emission
from pmhmm.model.lags import lags_of, memory_of
from pmhmm.model.problem import Problem
from pmhmm.model.regression import OF_CHAIN, Regression, active, bind_formula
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import LINKS, STATE_DIMS, Layout, Parameter
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError, check_hidden
from pmhmm.support.types import Array, Fixed, Forbidden, Formulas, Initial, Params

# Forbidden moves, fixed values and formulas: reading them, and checking that they fit together.


def forbidden_cells(forbidden: Any, n_states: int) -> Array:
    given = np.asarray(forbidden if isinstance(forbidden, np.ndarray) else list(forbidden))
    if given.dtype == bool and given.shape == (n_states, n_states):
        return given
    if given.shape == (2, 2) and n_states == 2 and not all(isinstance(p, tuple) for p in forbidden):
        raise InputError(
            "forbidden could be a mask or two pairs. Write a mask with True and False, or pairs "
            "as tuples: [(1, 0)]."
        )
    mask = np.zeros((n_states, n_states), dtype=bool)
    if given.size:
        if (
            given.dtype.kind not in "iu"
            or given.shape[1:] != (2,)
            or not np.isin(given, range(n_states)).all()
        ):
            raise InputError(
                f"forbidden must be a boolean array of shape {mask.shape}, or a list of pairs "
                f"(from, to) of states from 0 to {n_states - 1}."
            )
        mask[given[:, 0], given[:, 1]] = True
    return mask


def fixed_values(name: str, entry: ArrayLike) -> Array:
    try:
        return np.array(entry, dtype=float)  # None becomes NaN
    except (TypeError, ValueError) as error:
        raise InputError(
            f"fixed[{name!r}] must be a number, or an array with the state first and None where "
            f"it is free; got {entry!r}."
        ) from error


def resized(value: Array, parameter: Parameter, n_states: int) -> Array:
    """The first states of a larger order, or with free ones added to a smaller."""
    for axis, dim in enumerate(parameter.full_dims):
        if dim in STATE_DIMS:
            kept = np.moveaxis(value, axis, 0)[:n_states]
            added = np.full((n_states - len(kept), *kept.shape[1:]), np.nan)
            value = np.moveaxis(np.concatenate([kept, added]), 0, axis)
    return value


def _checked_rows(name: str, value: Array) -> Array:
    """With the free cells of a full row fixed at 0."""
    room = 1 - np.nansum(value, axis=-1)
    free = np.isnan(value)
    wrong = (room < -1e-9) | (~free.any(axis=-1) & (room > 1e-9)) | (value < 0).any(axis=-1)
    if wrong.any():
        whole = "the transition matrix" if name == "transition" else f"fixed[{name!r}]"
        part = f"Row {np.argwhere(wrong)[0, -1]} of {whole}" if value.ndim > 1 else whole
        raise InputError(
            f"{part} cannot sum to 1 with its fixed and forbidden entries. Free an entry, or "
            "correct the fixed ones."
        )
    return np.where(free & (room[..., None] < 1e-12), 0.0, value)


def checked_fixed(name: str, parameter: Parameter, value: Array) -> Array:
    if parameter.kind == "simplex":
        return _checked_rows(name, value)
    together = value.size if parameter.tied else math.prod(parameter.shape[parameter.mixed :])
    free = np.isnan(value).reshape(-1, together if parameter.per_state else 1)
    if "next_state" not in parameter.dims and np.any(free.any(axis=1) != free.all(axis=1)):
        part = "for all states" if parameter.tied else "for a whole state"
        raise InputError(f"Fix {name} {part} or not at all.")
    if problem := parameter.problem(parameter.typical(value)):
        raise InputError(f"fixed[{name!r}] must be {problem}; got {value.tolist()}.")
    return value


def check_matrix(structure: Structure) -> None:
    matrix, n = structure.typical_matrix, structure.n_states
    name = f"the {structure.chain.name} chain's transition"
    if matrix.shape != (n, n):
        raise InputError(f"With {n} states, {name} must have shape {(n, n)}, not {matrix.shape}.")
    check_probabilities(matrix, name)
    if structure.initial_is("stationary") and structure.reducible:
        raise InputError(REDUCIBLE)


def check_possible(problem: Problem, structure: Structure) -> None:
    """Raise for the first step that the model's zeros rule out, whatever its other values."""
    data, n, layout = problem.data, structure.n_states, structure.layout
    streams = [family for _, family in problem.family.streams()]
    if not (
        data.known_states is not None or (structure.fixed and any(f.takes_labels for f in streams))
    ):
        return
    values = {name: item.typical(structure.pattern[name]) for name, item in layout.items()}
    guess = problem.family.guess(problem.response, np.ones((len(data), n)))
    values |= {name: layout[name].nearest(guess[name], structure.pattern[name]) for name in guess}
    trellis = problem.trellis(structure.estimate_of(values))
    if (impossible := np.flatnonzero(np.isneginf(trellis.one_step_terms()))).size:
        raise InputError(
            f"The step at {data.where(impossible[0])} is impossible after those before it, given "
            "the model's start, its forbidden moves and its fixed values. A visit after death "
            "would be one. Correct or remove that row, or relax the model."
        )
    structure.chain.check_steps(trellis, data)


def check_interval(chain: Chain, family: Family) -> None:
    if lags_of(family) and not chain.in_steps:
        raise InputError(
            f"A lag is the value one step ago, but under the {chain.name} chain that may be any "
            "time ago. Leave out the lags, or put the times on a grid and use chain='markov' "
            "(--chain markov)."
        )


def check_lags(chain: Chain, family: Family) -> None:
    check_interval(chain, family)
    if memory_of(family) > chain.most_memory:
        raise InputError(
            f"Lags of the deviations need hidden states that remember earlier ones, and the "
            f"{chain.name} chain remembers only {chain.most_memory}. Use fewer lags, or "
            "deviations=False."
        )


def held_unused(problem: Problem, fixed: Params, n_states: int) -> Params:
    """Values for the parameters that the `fixed` ones leave without any effect."""
    layout, held = problem.family.layout(), {}
    known = {n: fixed.get(n, np.full(p.full_shape(n_states), np.nan)) for n, p in layout.items()}
    for name, unused in problem.family.unused(known).items():
        if unused.all() or (unused.any() and not layout[name].tied):
            guess = problem.family.guess(problem.response, np.ones((len(problem.data), n_states)))
            held[name] = known[name].copy()
            held[name][unused] = layout[name].nearest(guess[name], known[name])[unused]
    return held


def held_intercept(regression: Regression, fixed: Params, n_states: int) -> Params:
    """A formula without an intercept holds it at 0."""
    design, item = regression.design, regression.item
    if design.formula.intercept or design.centred or regression.target in fixed:
        return {}
    return {regression.target: LINKS[item.kind].backward(np.zeros(item.full_shape(n_states)))}


def check_regression(regression: Regression, structure: Structure) -> None:
    target = regression.target
    text = regression.design.text
    n = structure.n_states
    added = {*regression.layout(n, 1), regression.coefficient_name}
    if both := added & set(structure.family_layout | structure.chain_layout):
        raise InputError(
            f"The formula {text!r} adds {both.pop()!r}, which the model has. Rename it."
        )
    if target == "transition" and not structure.chain.takes_formula:
        raise InputError(
            f"The formula {text!r} moves each transition on its own, which the "
            f"{structure.chain.name} chain does not allow. Use chain='markov' (--chain markov)."
        )
    if target == "transition" and regression.stationary != structure.initial_is("stationary"):
        raise InputError("With a formula on transitions, give all orders the same kind of start.")
    if regression.on_rates and np.any(structure.fixed.get("rates", 0) > 0):
        raise InputError(f"The formula {text!r} moves the rates, so they can be fixed only at 0.")
    for cell in (role.cell for role in regression.design.roles if role.cell):
        moving = structure.moving(regression)
        if (
            all(i < size for i, size in zip(cell, moving.shape, strict=False))
            and not moving[cell].any()
        ):
            raise InputError(
                f"The formula {text!r} names {list(cell)}, which cannot move: it is forbidden, or "
                "is the reference, as staying is for the moves. Name another."
            )
    if regression.item.kind == "simplex" and regression.base in structure.fixed:
        fixed = structure.fixed[regression.base]
        if np.any((fixed > 0) & (fixed < 1)) or np.any(fixed[..., ~regression.moving(n)] == 0):
            raise InputError(
                f"The formula {text!r} moves the probabilities of {target!r}, so they can be "
                "fixed only at 0, and not for staying: logits are against it."
            )


INITIAL_KINDS = ("auto", "stationary", "uniform", "free")


def _own_parameters(chain: Chain) -> set[str]:
    """Those that the Markov chain lacks."""
    return set(getattr(chain, "parameters", ())) - {"transition"}


def _formulas_for(chain: Chain, formula: Formulas | None) -> tuple[Formula, ...]:
    formulas = parse_all(formula)
    if chain.takes_formula and chain.moves != "transition":  # either name will do
        texts = (text for formula in formulas for text in formula.texts)
        name = rf"^{chain.moves}(?=\s*[~\[])"
        formulas = parse_all([re.sub(name, "transition", text) for text in texts])
    if refused := {formula.target for formula in formulas} & _own_parameters(chain) - {*OF_CHAIN}:
        raise InputError(
            f"The {chain.name} chain's {refused.pop()!r} can have no formula. Put a parameter of "
            "the emission, `transition` or `initial` on the left of the ~."
        )
    return formulas


def _without(names: set[str], fixed: Any, *n_states: int) -> Any:
    given = fixed(*n_states) if n_states else fixed
    return {name: value for name, value in (given or {}).items() if name not in names}


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of `pmhmm.fit` that have these names.

    Arrays describe `largest` states, and a smaller order takes their first states. Each of
    `initial`, `forbidden` and `fixed` may instead be a function of the number of states. A start of
    "auto" is held as a stationary one that the data `may_free_initial`.
    """

    chain: Chain = field(default_factory=Markov)
    initial: Initial = "stationary"
    forbidden: Forbidden | None = None
    fixed: Fixed | None = None
    largest: int | None = None
    formulas: tuple[Formula, ...] = ()
    may_free_initial: bool = False

    @classmethod
    def from_arguments(
        cls,
        chain: str | Chain,
        initial: Initial,
        forbidden: Any,
        fixed: Fixed | None,
        largest: int,
        formula: Formulas | None = None,
    ) -> "Description":
        if not (forbidden is None or callable(forbidden) or isinstance(forbidden, np.ndarray)):
            forbidden = list(forbidden)  # an iterator would serve only the first order
        chain = as_chain(chain)
        chain.check_order(largest)
        formulas = _formulas_for(chain, formula)
        auto = isinstance(initial, str) and initial == "auto"
        initial = "stationary" if auto else initial
        if any(formula.target == "initial" for formula in formulas):
            if not (isinstance(initial, str) and initial in ("stationary", "free")):
                raise InputError(
                    "A formula for the start estimates it. Leave out initial= (--initial), or the "
                    "formula."
                )
            initial, auto = "free", False
        return cls(chain, initial, forbidden, fixed, largest, formulas, auto)

    def problem(self, y: Data, emission: Emission, prior: Prior | None) -> Problem:
        """The data with their family and formulas settled, and only the covariates in use."""
        problem = Problem.from_arguments(y, emission, prior, self.chain.in_steps)
        n, regressions = self.largest or 1, []
        data, family = problem.data, problem.family
        check_interval(self.chain, family)
        self.chain.bound(data)  # so that data which do not suit it are refused before any fit
        if self.formulas:
            initial = self._given("initial", n)[0]
            fixed = self._given("fixed", n)[0]
            stationary = isinstance(initial, str) and initial == "stationary"
            given = fixed.items() if isinstance(fixed, Mapping) else ()
            held = {name: fixed_values(name, v) for name, v in given if name in family.layout()}
            held = family.held(n) | held
            regressions = [
                bind_formula(f, data, family, problem.response, self.chain, stationary, held, n)
                for f in self.formulas
            ]
        if data.covariates is not None or regressions:
            used = list(dict.fromkeys(name for r in regressions for name in r.design.covariates))
            # The steps keep their numbers when a method thins the data.
            table = data.numbered() if STEP_NUMBER in used else data.covariates
            groups = {random.group for f in self.formulas for random in f.random} - {SEQUENCE}
            kept = [*used, *sorted(groups - {*used})]
            data = data.changed(
                covariates=table[kept] if kept and table is not None else None,
                all_covariates=table if data.all_covariates is None else data.all_covariates,
            )
            if data.covariates is not None:
                for name, column in data.covariates[used].items():
                    if column.dtype.kind in "if" and not any(
                        f"C({name}" in f.text for f in self.formulas
                    ):
                        refuse_codes(data, column.to_numpy(float, na_value=np.nan), name, ())
            problem = replace(problem, data=data, regressions=tuple(regressions))
        _ = problem.hyper
        if regressions and self._needs_free_initial(problem, self._unchecked(problem, n)):
            return self.with_free_initial().problem(y, emission, prior)
        return problem

    def _given(self, name: str, n_states: int) -> tuple[Any, int]:
        """An argument, and the number of states that it describes."""
        value = getattr(self, name)
        return (value(n_states), n_states) if callable(value) else (value, self.largest or n_states)

    def _initial(self, n_states: int) -> str | Array:
        given, size = self._given("initial", n_states)
        start = check_initial(given, size, INITIAL_KINDS)
        if isinstance(start, str) and start == "auto":
            raise InputError("A function for initial must name each order's start, and not 'auto'.")
        if isinstance(start, str) or size == n_states:
            return start
        kept = np.append(start, np.zeros(n_states))[:n_states]
        if not kept.sum():
            raise InputError(f"initial gives no probability to the first {n_states} state(s).")
        return kept / kept.sum()

    @staticmethod
    def _fixable(problem: Problem, n_states: int, chain: Chain, initial: str | Array) -> Layout:
        """The parameters of the chain and the family, and the sds of the family's intercepts."""
        of_emission = tuple(
            regression for regression in problem.regressions if regression.target not in OF_CHAIN
        )
        whole = Structure(problem.family, n_states, chain, initial, regressions=of_emission)
        sds = {intercept.sd: whole.layout[intercept.sd] for intercept in whole.intercepts}
        return whole.chain_layout | whole.family_layout | sds

    def _fixed(self, problem: Problem, n_states: int, initial: str | Array) -> Params:
        given, size = self._given("fixed", n_states)
        if not isinstance(given, Mapping | None):
            raise TypeError("fixed must be a dict from parameter to values, as {'sigma': 1.0}.")
        described, fixable = (
            self._fixable(problem, n, self.chain, initial) for n in (size, n_states)
        )
        fixed = {}
        for name, entry in (given or {}).items():
            if name not in fixable:
                raise InputError(f"Cannot fix {name!r}. The parameters are {list(fixable)}.")
            item, value = described[name], fixed_values(name, entry)
            if name == "rates" == self.chain.moves and value.shape == (size, size):
                value = without_diagonal(value)
            if item.shape[-1:] == (1,) and value.shape == item.full_shape(size)[:-1]:
                value = value[..., None]  # one lag needs no axis of its own
            item.check_unambiguous(f"fixed[{name!r}]", value, size)
            shape = item.full_shape(size)
            if value.shape not in (shape, shape[1:], item.variable_shape(size), ()):
                raise InputError(
                    f"fixed[{name!r}] has shape {value.shape}. Give shape {shape}, with None or "
                    "NaN where it is free."
                )
            if value.shape == shape or (value.ndim and "next_state" in item.dims):
                value = resized(np.broadcast_to(value, shape), item, n_states)
            fixed[name] = np.broadcast_to(value, fixable[name].full_shape(n_states)).copy()
        return fixed

    def fixed_at(self, n_states: int) -> Mapping[str, ArrayLike]:
        """`fixed`, if it serves this order as it stands."""
        given, size = self._given("fixed", n_states)
        if given and size != n_states:
            raise InputError("These fixed values describe another number of states.")
        return given or {}

    def _forbid(self, fixed: Params, n_states: int) -> None:
        given, size = self._given("forbidden", n_states)
        mask = np.zeros((n_states, n_states), dtype=bool)
        if given is not None:
            mask[:size, :size] = forbidden_cells(given, size)[:n_states, :n_states]
        if not mask.any():
            return
        item = self.chain.layout(n_states).get(self.chain.moves)
        if item is None or "next_state" not in item.dims:
            raise InputError(
                f"The {self.chain.name} chain has no parameter for each move, so none can be "
                "forbidden. Use chain='markov' (--chain markov)."
            )
        moves = fixed.setdefault(self.chain.moves, np.full(item.full_shape(n_states), np.nan))
        if np.any(moves[..., mask] > 0):
            raise InputError("A transition is both forbidden and fixed above 0. Choose one.")
        if np.diag(mask).any() and not self.chain.in_steps:
            raise InputError("In continuous time a state always lasts a while. Forbid only moves.")
        moves[..., mask] = 0

    def as_markov(self) -> "Description":
        """The same with the plain chain, whose fit is a start for this one's."""
        others = partial(_without, _own_parameters(self.chain), self.fixed)
        return replace(self, chain=Markov(), fixed=others if callable(self.fixed) else others())

    def _unchecked(self, problem: Problem, n_states: int) -> Structure:
        family = problem.family
        regressions = active(problem.regressions, n_states)
        initial = self._initial(n_states)
        chain = self.chain.bound(problem.data)
        if both := {"transition", "initial", *chain.layout(n_states)} & set(family.layout()):
            raise InputError(f"The chain and the family both have {both.pop()!r}. Rename one.")
        fixed = self._fixed(problem, n_states, initial)
        for name, held in family.held(self.largest or n_states).items():
            held = resized(held, family.layout()[name], n_states)
            fixed[name] = np.where(np.isnan(held), fixed.get(name, np.nan), held)
        self._forbid(fixed, n_states)
        if n_states == 1:  # it can only stay, whatever the chain
            keeps_fixed = chain.is_free and self.largest == 1
            of_chain = with_start(chain, 1, initial)
            chain = Markov()
            fixed = {k: v for k, v in fixed.items() if keeps_fixed or k not in of_chain}
        layout = self._fixable(problem, n_states, chain, initial)
        fixed = {
            k: checked_fixed(k, layout[k], v) for k, v in fixed.items() if not np.isnan(v).all()
        }
        fixed |= held_unused(problem, fixed, n_states)
        for regression in regressions:
            fixed |= held_intercept(regression, fixed, n_states)
        return problem.structure(n_states, chain, initial, fixed)

    def with_free_initial(self) -> "Description":
        return replace(self, initial="free", may_free_initial=False)

    def _needs_free_initial(self, problem: Problem, structure: Structure) -> bool:
        """A reducible chain has no stationary start, but a panel shows where it starts."""
        is_panel = len(problem.data.lengths) > 1
        is_plain = structure.chain.is_free and not structure.fixed
        return self.may_free_initial and is_panel and not is_plain and structure.reducible

    def at(self, problem: Problem, n_states: int) -> Structure:
        structure = self._unchecked(problem, n_states)
        if self._needs_free_initial(problem, structure):
            return self.with_free_initial().at(problem, n_states)
        chain = structure.chain
        for regression in structure.regressions:
            check_regression(regression, structure)
        check_lags(chain, problem.family)
        check_hidden(n_states, problem.memory(chain, n_states), len(problem.data))
        if structure.fixed or not chain.is_free:
            check_matrix(structure)
        if n_states == self.largest:
            check_possible(problem, structure)
        return structure
