"""The values of a formula's factors, by an interpreter that knows only the listed functions.

formulaic would pass them to `eval`, and so run whatever a saved file or a column's name held. A
factor's `learnt` dict is filled from the fitted data, and codes all later data the same way.
"""

import ast
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pmhmm.data.formulas import Factor
from pmhmm.data.inputs import as_categories, label
from pmhmm.support.display import listing
from pmhmm.support.errors import InputError
from pmhmm.support.types import Array

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    name: getattr(np, name)
    for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "floor")
} | {"I": np.asarray, "offset": np.asarray}
_BOUNDS = ("df", "knots", "lower_bound", "upper_bound")
# Functions that learn from the data: formulaic's name for each, and its options in order.
_LEARNING = {
    "scale": ("scale", ("center", "scale", "ddof")),
    "center": ("center", ()),
    "poly": ("poly", ("degree", "raw")),
    "bs": ("basis_spline", ("df", "knots", "degree", *_BOUNDS[2:], "extrapolation")),
    "cr": ("natural_cubic_spline", (*_BOUNDS, "constraints", "extrapolation")),
    "cc": ("cyclic_cubic_spline", (*_BOUNDS, "constraints")),
}
_OPTIONS = {name: options for name, (_, options) in _LEARNING.items()}
_OPTIONS |= {"cosinor": ("period",), "C": ("reference",)} | dict.fromkeys(_ELEMENTWISE, ())
_OPERATORS: dict[type, Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_RELATIONS: dict[type, Callable[..., Array]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_MOST_COLUMNS = 100


def _tree(factor: Factor) -> tuple[ast.expr, dict[str, str]]:
    """The expression, and the columns that stand behind its names in backticks."""
    if factor.is_column:
        return ast.Name("_0"), {"_0": factor.text}
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall("`([^`]*)`", factor.text))}
    names = iter(quoted)
    return ast.parse(
        re.sub("`[^`]*`", lambda _: next(names), factor.text), mode="eval"
    ).body, quoted


def _dotted(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def _names(node: ast.expr, as_category: bool = False) -> Iterator[tuple[str, bool]]:
    if name := _dotted(node):
        yield name, as_category
    elif isinstance(node, ast.Call):  # its other arguments are plain values
        for first in node.args[:1]:
            yield from _names(first, _dotted(node.func) == "C")
    else:
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                yield from _names(child)


def columns_read(factor: Factor) -> list[tuple[str, bool]]:
    """Each covariate that a factor names, and whether it asks for it as a category."""
    try:
        tree, quoted = _tree(factor)
    except SyntaxError:
        return []  # the evaluation gives the reason
    return [(quoted.get(name, name), role) for name, role in _names(tree) if name != "np.pi"]


class Evaluation:
    """One factor on one table. `value` is numbers, a dict of them, or a `Categorical`.

    `columns` are those that it read, and `reference` is the category that it asks to come first.
    As in R, a factor that `is_truth` counts as a category.
    """

    def __init__(self, factor: Factor, table: pd.DataFrame | None, learnt: dict[str, Any]) -> None:
        self.table, self.learnt = table, learnt
        self.columns: list[str] = []
        self.reference: str | None = None
        tree, self.quoted = _tree(factor)
        with np.errstate(all="ignore"):
            self.value = self._of(tree)
        inner = tree.args[0] if isinstance(tree, ast.Call) and _dotted(tree.func) == "I" else tree
        plain = table is not None and _dotted(inner) and self.columns
        self.is_truth = isinstance(inner, ast.Compare) or bool(plain and self._dtype().kind == "b")
        if not self.columns:
            raise InputError("it uses no covariate")

    def _dtype(self) -> Any:
        return pd.DataFrame(self.table)[self.columns[0]].dtype

    def _column(self, name: str) -> Any:
        if self.table is None:
            raise InputError(
                f"it needs the covariate {name!r}, but the data have none. Pass a table with a row "
                "for each step as covariates="
            )
        if name not in self.table:
            raise InputError(
                f"there is no covariate {name!r}, only {listing(list(self.table), 20)}"
            )
        self.columns.append(name)
        column = self.table[name]
        if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
            raise InputError(
                f"{name!r} has type {column.dtype}. Make numbers of it, as with .dt.hour"
            )
        if column.dtype.kind in "biuf":
            return column.to_numpy(dtype=float, na_value=np.nan)
        return as_categories(column)

    def _numbers(self, node: ast.expr) -> Array:
        value = self._of(node)
        if isinstance(value, pd.Categorical | dict):
            kind = "several columns" if isinstance(value, dict) else "text or categories"
            raise InputError(f"{self.columns[-1]!r} gives {kind} where one number a step is needed")
        return value

    def _of(self, node: ast.expr) -> Any:
        if name := _dotted(node):
            return np.pi if name == "np.pi" else self._column(self.quoted.get(name, name))
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return np.float64(node.value)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return -self._numbers(node.operand)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)](self._numbers(node.left), self._numbers(node.right))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _RELATIONS:
            return self._compare(node.left, _RELATIONS[type(node.ops[0])], node.comparators[0])
        if isinstance(node, ast.Call):
            return self._call(node)
        raise InputError(
            "a term may hold only covariates, numbers, + - * / // % ** and comparisons"
        )

    def _compare(self, left: ast.expr, relation: Callable[..., Array], right: ast.expr) -> Array:
        text = isinstance(right, ast.Constant) and isinstance(right.value, str)
        if text and relation in (np.equal, np.not_equal):
            labels = as_categories(pd.Series(self._of(left)))
            same = np.asarray(labels == ast.literal_eval(right))
            return np.where(labels.isna(), np.nan, relation(same, True))
        a, b = self._numbers(left), self._numbers(right)
        return np.where(np.isnan(a + b), np.nan, relation(a, b))

    def _call(self, node: ast.Call) -> Any:
        name = (_dotted(node.func) or "").removeprefix("np.")
        if name not in _OPTIONS:
            raise InputError(f"only these functions are allowed: {', '.join(_OPTIONS)}")
        given = dict(zip(_OPTIONS[name], node.args[1:], strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        if not 0 < len(node.args) <= 1 + len(_OPTIONS[name]) or set(given) - set(_OPTIONS[name]):
            raise InputError(f"{name} takes a covariate, and then only {list(_OPTIONS[name])}")
        try:
            options = {key: ast.literal_eval(value) for key, value in given.items()}
        except ValueError:
            raise InputError(
                f"the options of {name} must be plain numbers, lists or text"
            ) from None
        if name == "C":
            self.reference = label(options["reference"]) if options else None
            return as_categories(pd.Series(self._of(node.args[0])))
        x = self._numbers(node.args[0])
        if name in _ELEMENTWISE:
            return _ELEMENTWISE[name](x)
        if name == "cosinor":
            return _cosinor(x, options.get("period"))
        return _learning(name, x, options, self.learnt.setdefault(ast.unparse(node), {}))


def _cosinor(x: Array, period: object) -> dict[str, Array]:
    if not isinstance(period, int | float) or not period > 0:
        raise InputError("cosinor needs a positive period, as in cosinor(hour, 24)")
    angle = 2 * np.pi * (x % period / period)
    # Rounding error must not pass for a column where the steps fall on the wave's zeros.
    return {"cos": np.cos(angle).round(14), "sin": np.sin(angle).round(14)}


def _plain(value: Any) -> Any:
    """As JSON holds it."""
    if isinstance(value, dict):
        return [_plain(value[key]) for key in sorted(value)]
    return np.asarray(value).tolist()


def _learning(name: str, x: Array, options: dict[str, Any], learnt: dict[str, Any]) -> Any:
    """formulaic's function on the finite values alone, for one NaN would spread to all."""
    from formulaic import transforms

    if name == "cc" and not {"lower_bound", "upper_bound"} <= set(options):
        raise InputError(
            "cc needs the ends of its cycle, as in cc(hour, df=4, lower_bound=0, upper_bound=24)"
        )
    if name in ("cc", "cr"):  # otherwise the columns add up to the intercept
        options = {"constraints": "center"} | options
    if max(options.get("df") or 0, options.get("degree") or 0) > _MOST_COLUMNS:
        raise InputError(f"{name} may have at most {_MOST_COLUMNS} columns")
    known, state = np.isfinite(x), dict(learnt)
    if not known.any():
        return np.full(len(x), np.nan)
    if not learnt and np.ptp(x[known]) == 0 and name != "center":
        raise InputError(f"{name} needs a covariate that varies. Drop the term")
    if name == "poly" and state:
        state = {key: dict(enumerate(value)) for key, value in state.items()}
    elif state.get("constraints") is not None:
        state["constraints"] = np.array(state["constraints"])
    low, high = (state.get(end, options.get(end)) for end in _BOUNDS[2:])
    if name == "bs" and "extrapolation" not in options:
        outside = x[
            known
            & ((x < (-np.inf if low is None else low)) | (x > (np.inf if high is None else high)))
        ]
        if outside.size:
            raise InputError(
                f"{outside[0]:g} lies outside the spline's range, {low} to {high}. Fit with wider "
                "lower_bound and upper_bound, with extrapolation='clip', or with cr"
            )
    result = getattr(transforms, _LEARNING[name][0])(x[known], **options | {"_state": state})
    learnt.update({key: _plain(value) for key, value in state.items()})

    def spread(values: Array) -> Array:
        full = np.full(len(x), np.nan)
        full[known] = values
        return full

    if isinstance(result, dict):
        return {str(key): spread(values) for key, values in result.items()}
    if np.ndim(result) == 1:
        return spread(result)
    return {str(i + 1): spread(values) for i, values in enumerate(np.asarray(result).T)}
