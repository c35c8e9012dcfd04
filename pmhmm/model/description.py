"""What the user says of a model apart from its family, checked and made into a structure."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pmhmm.chains.base import Chain, as_chain
from pmhmm.chains.markov import Markov
from pmhmm.chains.matrices import check_initial, without_diagonal
from pmhmm.chains.part import with_start
from pmhmm.data.codes import refuse_codes
from pmhmm.data.covariates import STEP_NUMBER
from pmhmm.data.formulas.parsing import Formula, parse_all
from pmhmm.model import constraints
from pmhmm.model.problem import Problem
from pmhmm.model.regression.binding import bind_formula
from pmhmm.model.regression.terms import OF_CHAIN, active
from pmhmm.model.structure import Structure
from pmhmm.parameters.layout import Layout
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError
from pmhmm.support.limits import check_hidden
from pmhmm.support.types import Array, Params

STARTS = ("auto", "stationary", "uniform", "free")


def _own_parameters(chain: Chain) -> set[str]:
    """Those that the Markov chain lacks."""
    return set(getattr(chain, "parameters", ())) - {"transition"}


def _formulas_for(chain: Chain, formula: Any) -> tuple[Formula, ...]:
    formulas = parse_all(formula)
    if chain.moves == "rates":  # they are the chain's transitions, under either name
        texts = [re.sub(r"^\s*rates(?=\s*~)", "transition", each.text) for each in formulas]
        formulas = parse_all(texts)
    if own := {each.target for each in formulas} & _own_parameters(chain):
        raise InputError(
            f"The {chain.name} chain's {own.pop()!r} can have no formula. Put a parameter of the "
            "emission, or `initial`, on the left of the ~."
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
    "auto" is held as a stationary one that the data `may_free_start`.
    """

    chain: Chain = field(default_factory=Markov)
    initial: Any = "stationary"
    forbidden: Any = None
    fixed: Any = None
    largest: int | None = None
    formulas: tuple[Formula, ...] = ()
    may_free_start: bool = False

    @classmethod
    def pose(
        cls, chain: Any, initial: Any, forbidden: Any, fixed: Any, largest: int, formula: Any = None
    ) -> "Description":
        if not (forbidden is None or callable(forbidden) or isinstance(forbidden, np.ndarray)):
            forbidden = list(forbidden)  # an iterator would serve only the first order
        chain = as_chain(chain)
        chain.check_order(largest)
        formulas = _formulas_for(chain, formula)
        auto = isinstance(initial, str) and initial == "auto"
        initial = "stationary" if auto else initial
        if any(each.target == "initial" for each in formulas):
            if not (isinstance(initial, str) and initial in ("stationary", "free")):
                raise InputError(
                    "A formula for the start estimates it. Leave out initial=, or the formula."
                )
            initial, auto = "free", False
        return cls(chain, initial, forbidden, fixed, largest, formulas, auto)

    def problem(self, y: Any, emission: Any, prior: Prior | None) -> Problem:
        """The data with their family and formulas settled, and only the covariates in use."""
        problem = Problem.pose(y, emission, prior, self.chain.in_steps)
        n, regressions = self.largest or 1, []
        data, family, on_rates = problem.data, problem.family, self.chain.moves == "rates"
        constraints.check_interval(self.chain, family)
        self.chain.bound(data)  # so that data which do not suit it are refused before any fit
        if self.formulas:
            initial, fixed = self._given("initial", n)[0], self._given("fixed", n)[0]
            stationary = isinstance(initial, str) and initial == "stationary"
            held = set(family.layout()) & set(fixed if isinstance(fixed, Mapping) else ())
            regressions = [
                bind_formula(f, data, family, problem.sample, stationary, held, on_rates)
                for f in self.formulas
            ]
        if data.covariates is not None or regressions:
            used = list(dict.fromkeys(name for r in regressions for name in r.design.covariates))
            # The steps keep their numbers when a method thins the data.
            table = data.numbered() if STEP_NUMBER in used else data.covariates
            data = data.changed(covariates=table[used] if used and table is not None else None)
            for name, column in () if data.covariates is None else data.covariates.items():
                if column.dtype.kind in "if" and not any(
                    f"C({name}" in f.text for f in self.formulas
                ):
                    refuse_codes(data, column.to_numpy(float, na_value=np.nan), name, ())
            problem = replace(problem, data=data, regressions=tuple(regressions))
        _ = problem.hyper
        return problem

    def _given(self, name: str, n_states: int) -> tuple[Any, int]:
        """An argument, and the number of states that it describes."""
        value = getattr(self, name)
        return (value(n_states), n_states) if callable(value) else (value, self.largest or n_states)

    def _initial(self, n_states: int) -> str | Array:
        given, size = self._given("initial", n_states)
        start = check_initial(given, size, STARTS)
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
        own = tuple(each for each in problem.regressions if each.target not in OF_CHAIN)
        whole = Structure(problem.family, n_states, chain, initial, regressions=own)
        sds = {each.sd: whole.layout[each.sd] for each in whole.intercepts if each.per_state}
        return whole.chain_layout | whole.family_layout | sds

    def _fixed(self, problem: Problem, n_states: int, initial: str | Array) -> Params:
        given, size = self._given("fixed", n_states)
        if not isinstance(given, Mapping | None):
            raise TypeError("fixed must be a dict from parameter to values, as {'sigma': 1.0}.")
        described, own = (self._fixable(problem, n, self.chain, initial) for n in (size, n_states))
        fixed = {}
        for name, entry in (given or {}).items():
            if name not in own:
                raise InputError(f"Cannot fix {name!r}. The parameters are {list(own)}.")
            item, value = described[name], constraints.fixed_values(name, entry)
            if name == "rates" == self.chain.moves and value.shape == (size, size):
                value = without_diagonal(value)
            if item.shape[-1:] == (1,) and value.shape == item.full_shape(size)[:-1]:
                value = value[..., None]  # one lag needs no axis of its own
            item.check_unambiguous(f"fixed[{name!r}]", value, size)
            shape = item.full_shape(size)
            if value.shape not in (shape, shape[1:], item.variable_shape(size), ()):
                raise InputError(
                    f"fixed[{name!r}] has shape {value.shape}. Give shape {shape}, "
                    "with NaN where it is free."
                )
            if value.shape == shape or (value.ndim and "next_state" in item.dims):
                value = constraints.resized(np.broadcast_to(value, shape), item, n_states)
            fixed[name] = np.broadcast_to(value, own[name].full_shape(n_states)).copy()
        return fixed

    def fixed_at(self, n_states: int) -> Mapping[str, Any]:
        """`fixed`, if it serves this order as it stands."""
        given, size = self._given("fixed", n_states)
        if given and size != n_states:
            raise InputError("These fixed values describe another number of states.")
        return given or {}

    def _forbid(self, fixed: Params, n_states: int) -> None:
        given, size = self._given("forbidden", n_states)
        mask = np.zeros((n_states, n_states), dtype=bool)
        if given is not None:
            mask[:size, :size] = constraints.forbidden_cells(given, size)[:n_states, :n_states]
        if not mask.any():
            return
        item = self.chain.layout(n_states).get(self.chain.moves)
        if item is None or "next_state" not in item.dims:
            raise InputError(
                f"The {self.chain.name} chain has no parameter for each move, so none can be "
                "forbidden. Use chain='markov'."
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

    def at(self, problem: Problem, n_states: int) -> Structure:
        family, regressions = problem.family, active(problem.regressions, n_states)
        initial, chain = self._initial(n_states), self.chain.bound(problem.data)
        if both := {"transition", "initial", *chain.layout(n_states)} & set(family.layout()):
            raise InputError(f"The chain and the family both have {both.pop()!r}. Rename one.")
        fixed = self._fixed(problem, n_states, initial)
        self._forbid(fixed, n_states)
        if n_states == 1:  # it can only stay, whatever the chain
            own = type(chain) is Markov and self.largest == 1
            of_chain = with_start(chain, 1, initial)
            chain, fixed = Markov(), {k: v for k, v in fixed.items() if own or k not in of_chain}
        layout = self._fixable(problem, n_states, chain, initial)
        fixed = {
            k: constraints.checked_fixed(k, layout[k], v)
            for k, v in fixed.items()
            if not np.isnan(v).all()
        }
        fixed |= constraints.held_unused(problem, fixed, n_states)
        for regression in regressions:
            fixed |= constraints.held_intercept(regression, fixed, n_states)
        structure = Structure(
            family, n_states, chain, initial, fixed, regressions, len(problem.data.lengths)
        )
        for regression in regressions:
            constraints.check_regression(regression, structure)
        constraints.check_lags(chain, family)
        check_hidden(n_states, problem.memory(chain, n_states), len(problem.data))
        if fixed or type(chain) is not Markov:
            constraints.check_matrix(structure)
        return structure
