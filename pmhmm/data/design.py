"""A formula's columns, coded as they were for the fitted data.

Estimation works on columns that are centred and orthonormal over the steps that use them, so that
no unit, origin or correlation of the covariates bears on the search or on the prior.
"""

import copy
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmhmm.data.factors import Evaluation, columns_read
from pmhmm.data.formulas import Cell, Factor, Formula, Term, parse
from pmhmm.data.inputs import STEP_NUMBER, as_categories
from pmhmm.data.observations import Observations
from pmhmm.support.display import listing
from pmhmm.support.errors import MAX_CELLS, MAX_TERMS, InputError
from pmhmm.support.types import Array

# A column adds nothing if this little of it is left beside those before it.
_COLLINEAR_BELOW = 1e-9


class Role(NamedTuple):
    """Where a column acts, and how its coefficient is found."""

    cell: Cell = ()
    shared: bool = False
    offset: bool = False

    def acts_on(self, cell: Cell) -> bool:
        return cell[: len(self.cell)] == self.cell


class Columns(NamedTuple):
    """The shared ones come last. `covariates` are the names that they all read."""

    values: Array
    names: list[str]
    terms: list[Term]
    roles: list[Role]
    covariates: list[str]


def _refuse(data: Observations, bad: Array, factor: Factor, read: Evaluation) -> None:
    if not bad.any() or data.covariates is None:
        return
    step = int(bad.argmax())
    cells = {name: data.covariates[name].iloc[step] for name in read.columns}
    if missing := [name for name, cell in cells.items() if pd.isna(cell)]:
        raise InputError(
            f"the covariate {missing[0]!r} is missing at {data.where(step)}, where it is needed. "
            "Fill it in, for instance by interpolation (--fill-covariates); no row is dropped"
        )
    shown = " and ".join(f"{name!r} is {cell}" for name, cell in cells.items())
    if isinstance(read.value, pd.Categorical):
        raise InputError(
            f"at {data.where(step)}, {shown}, which the fitted data did not have. Use one of "
            f"{listing(read.learnt['levels'])}, or fit again with it"
        )
    raise InputError(
        f"{factor.text} is not finite at {data.where(step)}, where {shown}. Correct that value, "
        "or change the term"
    )


def _levels(read: Evaluation, needed: Array, data: Observations, factor: Factor) -> list[str]:
    used = read.value[needed].remove_unused_categories()
    levels = list(used.categories)
    if read.reference not in (None, *levels):
        raise InputError(f"the reference {read.reference!r} is not among {listing(levels)}")
    words = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    as_text = (
        factor.is_column and read.table is not None and read.table[factor.text].dtype != "category"
    )
    if as_text and (~words).sum() > max(10, 2 * words.sum()):
        step = int(np.argmax(needed & read.value.isin(np.array(levels)[words | ~words.any()])))
        raise InputError(
            f"{factor.text!r} holds numbers as text, such as {read.value[step]!r} at "
            f"{data.where(step)}. Convert the column to numbers, or write C(...) for categories"
        )
    return sorted(levels, key=lambda level: level != read.reference)


def _coded(read: Evaluation, factor: Factor, data: Observations, needed: Array) -> Any:
    """The factor's values, with harmless ones at the steps that do not need it."""
    value, learnt = read.value, read.learnt
    if read.is_truth and not learnt:
        learnt |= {"levels": ["0", "1"], "labels": ["False", "True"]}
    if "levels" in learnt and not isinstance(value, pd.Categorical):
        value = read.value = as_categories(pd.Series(value))
    if isinstance(value, pd.Categorical):
        if learnt.get("numbers"):
            _refuse(data, needed & value.isna(), factor, read)
            raise InputError(
                f"{factor.text!r} was fitted as numbers, but now holds text. Convert it"
            )
        if "levels" not in learnt:
            learnt["levels"] = _levels(read, needed, data, factor)
        codes = value.set_categories(learnt["levels"]).codes
        _refuse(data, needed & (codes < 0), factor, read)
        return pd.Categorical.from_codes(np.maximum(codes, 0), range(len(learnt["levels"])))
    learnt["numbers"] = True
    parts = value if isinstance(value, dict) else {"": value}
    _refuse(data, needed & ~np.isfinite(sum(parts.values())), factor, read)
    parts = {key: np.where(needed, part, 0.0) for key, part in parts.items()}
    return parts if isinstance(value, dict) else parts[""]


def _expanded(
    given: dict[Term, Role], values: dict[Factor, Any], learnt: dict[str, Any]
) -> Columns:
    """formulaic's contrasts and interactions, on stand-in names that it only looks up."""
    from formulaic import SimpleFormula
    from formulaic.parser import types

    factors = list(values)
    sizes = {
        f: len(getattr(v, "categories", v if isinstance(v, dict) else [0]))
        for f, v in values.items()
    }
    width = sum(math.prod(sizes[f] for f in term) for term in given)
    named = {f"f{i}": values[factor] for i, factor in enumerate(factors)}
    several = {name: value for name, value in named.items() if isinstance(value, dict)}
    single = {name: value for name, value in named.items() if name not in several}
    n_steps = len(next(iter(single.values() or next(iter(several.values())).values())))
    if width > (most := min(MAX_TERMS, MAX_CELLS // n_steps)):
        raise InputError(
            f"there are about {width:,} columns, above the limit of {most:,}. Use fewer categories "
            "or interactions; (1 | sequence) lets many sequences differ"
        )
    terms = [
        types.Term([types.Factor(f"f{factors.index(f)}", eval_method="lookup") for f in term])
        for term in given
    ]
    one = types.Term([types.Factor("1", eval_method="literal")])
    matrix = SimpleFormula([one, *terms]).get_model_matrix(
        pd.DataFrame(single, index=range(n_steps)),
        context=several,
        output="numpy",
        na_action="ignore",
    )
    places = [matrix.model_spec.term_indices[term] for term in terms]

    def spelt(match: re.Match[str]) -> str:
        text, level = factors[int(match[1])].text, match[3]
        if level is None:
            return text
        levels = learnt[text].get("labels", learnt[text].get("levels"))
        return f"{text}[{match[2] or ''}{levels[int(level)] if levels else level}]"

    order = [place for of_term in places for place in of_term]
    names = [
        re.sub(r"f(\d+)(?:\[(T\.)?(\w+)\])?", spelt, matrix.model_spec.column_names[i])
        for i in order
    ]
    of_columns = [term for term, of_term in zip(given, places, strict=True) for _ in of_term]
    roles = [given[term] for term in of_columns]
    return Columns(np.asarray(matrix, dtype=float)[:, order], names, of_columns, roles, [])


def _all_columns(formula: Formula, values: dict[Factor, Any], learnt: dict[str, Any]) -> Columns:
    """The terms of one state or move are coded beside those that all states have."""
    common = dict.fromkeys(formula.per_state, Role())
    each = [
        (common | dict.fromkeys(formula.shared, Role(shared=True)), [Role(), Role(shared=True)])
    ]
    for cell, terms, offset in formula.parts:
        role = Role(cell, offset=offset)
        each.append((dict.fromkeys(terms, role) | common, [role]))
    columns = []
    for given, wanted in each:
        if given:
            matrix, *described, _ = _expanded(given, values, learnt)
            found = zip(matrix.T, *described, strict=True)
            columns += [column for column in found if column[-1] in wanted]
    columns.sort(key=lambda column: column[-1].shared)
    arrays, names, of_terms, roles = zip(*columns, strict=True)
    return Columns(np.column_stack(arrays), [*names], [*of_terms], [*roles], [])


def columns_of(
    formula: Formula, data: Observations, needed: Array, learnt: dict[str, Any]
) -> Columns:
    if not formula.factors:
        return Columns(np.zeros((len(data), 0)), [], [], [], [])
    values = {}
    covariates: list[str] = []
    if STEP_NUMBER in formula.text:
        data = data.changed(covariates=data.numbered())
    try:
        for factor in formula.factors:
            read = Evaluation(factor, data.covariates, learnt.setdefault(factor.text, {}))
            values[factor] = _coded(read, factor, data, needed)
            covariates += read.columns
        columns = _all_columns(formula, values, learnt)
        return columns._replace(covariates=[*dict.fromkeys(covariates)])
    except (ValueError, TypeError, SyntaxError, OverflowError, RecursionError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"In the formula {formula.text!r}, {reason}.") from None


def _whitening(columns: Array, sizes: Array, roles: list[Role]) -> tuple[Array, Array]:
    """By Gram-Schmidt: the matrix that makes the columns orthonormal, and which of them it uses.

    A column is mixed only with those that act wherever it does, and an offset with none.
    """
    n_steps, width = columns.shape
    triangle = np.linalg.qr(columns / np.sqrt(n_steps), mode="r")
    basis = np.zeros((width, width))
    kept = np.zeros(width, dtype=bool)
    for j, (mix, role) in enumerate(zip(np.eye(width), roles, strict=True)):
        if role.offset:
            kept[j], basis[:, j] = True, mix
            continue
        before = basis[:, kept & [other in (Role(), role) for other in roles]]
        for _ in range(2):
            mix = mix - before @ ((triangle @ before).T @ (triangle @ mix))
        left, spread = (np.linalg.norm(triangle @ mix), np.linalg.norm(triangle[:, j]))
        if left > _COLLINEAR_BELOW * spread + 1e-14 * np.abs(mix) @ sizes:
            kept[j], basis[:, j] = True, mix / left
    return basis[:, kept], kept


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with what it learnt from the fitted data.

    The working columns are (columns - `centre`) @ `basis`, and the first `n_per_state` are the
    states' own. `names` and `roles` describe the user's columns, and `dropped` ones repeat
    earlier ones.
    """

    text: str
    learnt: dict[str, Any]
    covariates: tuple[str, ...]
    names: tuple[str, ...]
    roles: tuple[Role, ...]
    dropped: tuple[str, ...]
    centre: Array
    basis: Array
    centred: bool

    @classmethod
    def learn(cls, formula: Formula, data: Observations, needed: Array, centred: bool) -> "Design":
        learnt: dict[str, Any] = {}
        needed = needed if needed.any() else ~needed  # as for a prior's draws
        columns = columns_of(formula, data, needed, learnt)
        used = columns.values[needed]
        centre = used.mean(axis=0) * centred
        basis, kept = _whitening(used - centre, np.abs(used).max(axis=0), columns.roles)
        names = np.array(columns.names, dtype=object)
        roles = tuple(role for role, keep in zip(columns.roles, kept, strict=True) if keep)
        described = tuple(columns.covariates), tuple(names[kept]), roles, tuple(names[~kept])
        return cls(formula.text, learnt, *described, centre[kept], basis[kept], centred)

    @property
    def formula(self) -> Formula:
        return parse(self.text)

    @property
    def categories(self) -> list[str]:
        """The covariates that it reads as categories. A comparison reads a number."""
        coded = (f for f in self.formula.factors if "levels" in self.learnt[f.text])
        return [name for f in coded for name, asked in columns_read(f) if asked or f.is_column]

    @property
    def spans_intercept(self) -> bool:
        """Whether the columns of one of the states' own terms can add up to a constant."""
        return any(map(self.spans_constant, self.formula.per_state))

    def spans_constant(self, term: Term) -> bool:
        return all(
            "levels" in self.learnt[f.text] or f.text.startswith(("cr(", "cc(")) for f in term
        )

    @property
    def n_per_state(self) -> int:
        return sum(not role.shared for role in self.roles)

    @property
    def distinct(self) -> list[str]:
        """The names of the user's coefficients. Several states or moves may have the same one."""
        return list(dict.fromkeys(self.names))

    @property
    def distinct_rows(self) -> Array:
        """The working columns where the user's are all 0, and what a 1 in each adds."""
        members = np.array(self.distinct, dtype=object)[:, None] == np.array(self.names, object)
        return np.vstack([-self.centre, members]) @ self.basis

    def roles_of(self, name: str, cell: Cell) -> list[Role]:
        """Those in which a column has a coefficient to estimate for this cell."""
        pairs = zip(self.names, self.roles, strict=True)
        return [r for other, r in pairs if other == name and r.acts_on(cell) and not r.offset]

    def places_of(self, term: Term, data: Observations) -> list[int]:
        """Those of a term's columns among the `distinct` ones."""
        columns = columns_of(
            self.formula, data, np.zeros(len(data), bool), copy.deepcopy(self.learnt)
        )
        names = {name for name, of in zip(columns.names, columns.terms, strict=True) if of == term}
        return [i for i, name in enumerate(self.distinct) if name in names]

    @property
    def group(self) -> str | None:
        """What its random intercepts belong to."""
        return next((random.group for random in self.formula.random), None)

    def rows(self, data: Observations, needed: Array) -> Array:
        """The working columns, which are 0 at the steps that do not need them."""
        if not (needed.any() and self.names):
            return np.zeros((len(data), len(self.names)))
        columns = columns_of(self.formula, data, needed, copy.deepcopy(self.learnt))
        selected = columns.values[:, [columns.names.index(name) for name in self.names]]
        return (selected - self.centre) @ self.basis * needed[:, None]
