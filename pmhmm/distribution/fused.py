"""Ops that compute the log emissions where they are needed, without a table in the graph."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad, grad
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import explicit_graph_inputs, graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.special import Softmax
from scipy import special

from pmhmm._compiled.kernels import checked, formulas
from pmhmm._compiled.kernels.compiling import named_by
from pmhmm._compiled.kernels.formulas import Code
from pmhmm._compiled.tracing.graph import (
    DATA,
    STATE,
    Expression,
    Node,
    as_node,
    data_input,
    state_input,
)
from pmhmm._compiled.tracing.program import Formula
from pmhmm._compiled.tracing.tensors import as_tensors
from pmhmm.distribution.ops import (
    CACHE_KEY,
    KernelOp,
    Likelihood,
    Results,
    Shape,
    log_likelihood,
    writable,
)
from pmhmm.distribution.tensors import is_random, peek
from pmhmm.support.compat import gradient_method
from pmhmm.support.types import Array, Tensor

# Reading a table's graph as a formula, where each cell depends on its own step and state alone.
#
# PyTensor would loop over a few states at each step, and store every intermediate table. Whatever
# depends on the step alone or on the state alone stays with PyTensor.

# For each axis of a tensor, the axis of the table that it runs along. That of the steps is 0.
Axes = tuple[int | None, ...]
# A product with more covariates than this is faster as one of matrices.
_MOST_COLUMNS = 8
_SHORT = "float16", "float32"


class _Unreadable(Exception):
    pass


def _log(x: Node) -> Expression:
    return x.arguments[0] if x.operation is np.exp else np.log(x)


def _power(base: Node, exponent: Node) -> Node:
    """The tracer's other powers go through a logarithm, which a negative base does not have."""
    if exponent.operation != "constant" or exponent.label not in np.arange(-8, 8.5, 0.5):
        raise _Unreadable
    return base**exponent


_ON_TRUTHS: dict[str, Callable[..., Expression]] = {
    "Mul": lambda *factors: functools.reduce(operator.mul, factors),
    "AND": operator.and_,
    "OR": operator.or_,
    "Invert": operator.invert,
    "Switch": np.where,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "EQ": operator.eq,
    "NEQ": operator.ne,
}
_ON_NUMBERS: dict[str, Callable[..., Expression]] = {
    "Add": lambda *terms: functools.reduce(operator.add, terms),
    "Sub": operator.sub,
    "Neg": operator.neg,
    "Mul": _ON_TRUTHS["Mul"],
    "TrueDiv": operator.truediv,
    "Reciprocal": np.reciprocal,
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Pow": _power,
    "Abs": operator.abs,
    "Exp": np.exp,
    "Log": _log,
    "Log1p": np.log1p,
    "GammaLn": special.gammaln,
    "Switch": np.where,
    "Cast": lambda x: x,
    "Second": lambda _, x: x,
}
_RULES = {"bool": _ON_TRUTHS} | dict.fromkeys([*_SHORT, "float64"], _ON_NUMBERS)


def _is_exponential(x: Node) -> bool:
    """Whether it is made of exponentials and constants alone, by sums and products."""
    if x.operation in (np.add, np.multiply):
        return all(map(_is_exponential, x.arguments))
    return x.operation in (np.exp, "constant")


def _would_be_stabilised(name: str, arguments: list[Node]) -> bool:
    """PyTensor has safer forms, such as softplus, for logarithms and ratios of these sums."""
    sums = [x for x in arguments if x.operation is np.add or name == "Log1p"]
    return name in ("Log", "Log1p", "TrueDiv", "Reciprocal") and any(map(_is_exponential, sums))


def _number(tensor: Tensor) -> Node | None:
    while tensor.owner and isinstance(tensor.owner.op, DimShuffle):
        tensor = tensor.owner.inputs[0]
    return as_node(tensor.data) if isinstance(tensor, Constant) and tensor.data.size == 1 else None


def _settled(tensor: Tensor) -> Node | None:
    """A condition that holds at every step or at none, such as a count being negative."""
    if tensor.dtype == "bool" and all(isinstance(x, Constant) for x in graph_inputs([tensor])):
        truths = peek(tensor)
        if truths is not None and truths.all() == truths.any():
            return as_node(truths.any())
    return None


def _is_data(tensor: Tensor) -> bool:
    return not (is_random([tensor]) or [*explicit_graph_inputs(tensor)])


class _Reader:
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        self.parameters: list[Tensor] = []
        self.data: dict[Node, Tensor] = {}
        self.checks: list[Apply] = []
        self._known: dict[tuple[Tensor, Axes], Node] = {}

    def node(self, tensor: Tensor, axes: Axes) -> Node:
        axes = tuple(None if n == 1 else a for a, n in zip(axes, tensor.type.shape, strict=True))
        if (tensor, axes) not in self._known:
            self._known[tensor, axes] = self._read(tensor, axes)
        return self._known[tensor, axes]

    def _read(self, tensor: Tensor, axes: Axes) -> Node:
        if (number := _number(tensor)) is not None:
            return number
        if 0 not in axes:
            if tensor.dtype in _SHORT and _is_data(tensor):
                # PyTensor would take the logarithm of a short constant with few digits.
                with contextlib.suppress(_Unreadable):
                    return self._operation(tensor, axes)
            order = [axes.index(a) if a in axes else "x" for a in range(1, self.ndim)]
            self.parameters.append(tensor.dimshuffle(order))
            return state_input(len(self.parameters) - 1)
        if set(axes) <= {0, None} and _is_data(tensor):
            if (truth := _settled(tensor)) is not None:
                return truth
            feature = data_input(str(len(self.data)))
            self.data[feature] = tensor.dimshuffle([axes.index(0)]).astype("float64")
            return feature
        return self._operation(tensor, axes)

    def _operation(self, tensor: Tensor, axes: Axes) -> Node:
        op, inputs = (tensor.owner.op, tensor.owner.inputs) if tensor.owner else (None, [])
        if isinstance(op, CheckAndRaise):
            self.checks.append(tensor.owner)
            return self.node(inputs[0], axes)
        if isinstance(op, DimShuffle):
            moved = dict(zip(op.new_order, axes, strict=True))
            return self.node(inputs[0], tuple(map(moved.get, range(inputs[0].ndim))))
        if isinstance(op, Alloc):
            return self.node(inputs[0], axes[len(axes) - inputs[0].ndim :])
        if isinstance(getattr(op, "core_op", op), Dot) and all(x.ndim == 2 for x in inputs):
            return self._product(inputs[0], inputs[1], axes)
        if isinstance(op, Elemwise):
            return self._elementwise(tensor, axes)
        raise _Unreadable

    def _product(self, left: Tensor, right: Tensor, axes: Axes) -> Node:
        n = left.type.shape[1] or right.type.shape[0]
        if not n or n > _MOST_COLUMNS:
            raise _Unreadable
        left = pt.specify_shape(left, (None, n))
        right = pt.specify_shape(right, (n, None))
        terms = (self.node(left[:, i], axes[:1]) * self.node(right[i], axes[1:]) for i in range(n))
        return functools.reduce(operator.add, terms)

    def _elementwise(self, tensor: Tensor, axes: Axes) -> Node:
        kind = type(tensor.owner.op.scalar_op)
        name, rules = kind.__name__, _RULES.get(tensor.dtype, {})
        if name not in rules or not kind.__module__.startswith("pytensor."):
            raise _Unreadable
        arguments = [self.node(x, axes) for x in tensor.owner.inputs]
        if _would_be_stabilised(name, arguments):
            raise _Unreadable
        return rules[name](*arguments)


class Reading(NamedTuple):
    """A formula, and its inputs as `kernels.formulas` takes them. The graph also made `checks`."""

    formula: Formula
    theta: Tensor
    data: Tensor
    checks: list[Apply]

    def checked(self, result: Tensor) -> Tensor:
        for check in self.checks:
            result = check.op(result, *check.inputs[1:])
        return result


def read(table: Tensor, n_states: Tensor) -> Reading | None:
    """The table's axes are the step and then states. None if it cannot be traced."""
    reader = _Reader(table.ndim)
    try:
        root = reader.node(table, tuple(range(table.ndim)))
    except _Unreadable:
        return None
    if root.depends != DATA | STATE:
        return None
    formula = Formula(root, len(reader.parameters))
    blank = pt.zeros([n_states] * (table.ndim - 1))
    rows = [(blank + parameter).ravel() for parameter in reader.parameters]
    features = as_tensors(formula.features, reader.data)
    return Reading(formula, pt.stack(rows), pt.stack(features), reader.checks)


# Ops that compute a formula where it is needed, without a table in PyTensor's graph.


class FormulaOp(KernelOp):
    """Its first inputs are the formula's `theta` and `data`. `run` takes the code before them."""

    __props__ = ("formula",)  # type: ignore[assignment]

    def __init__(self, formula: Formula) -> None:
        self.formula = formula

    def __str__(self) -> str:
        return type(self).__name__

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array]]) -> None:
        arguments: list[Any] = [self.formula.code(inputs[0].shape[1]), *inputs]
        super().perform(node, arguments, storage)

    def data_slopes(self, theta: Tensor, data: Tensor, use: Callable[[Tensor], Tensor]) -> Tensor:
        """Those of a number that `use` makes from the table. PyTensor finds them, if ever asked."""
        if all(isinstance(leaf, Constant) for leaf in graph_inputs([data])):
            return data.zeros_like()
        (table,) = as_tensors([self.formula.root], self.formula.given(theta, data))
        return grad(use(table), data, consider_constant=[theta], disconnected_inputs="ignore")


def _likelihood_gradient(
    op: Op, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
        raise NotImplementedError("The HMM likelihood has first derivatives only.")
    chain = [disconnected_grad(x) for x in inputs[2:]]
    d_data = op.data_slopes(*inputs[:2], lambda table: log_likelihood(table, *chain))
    gradients = outputs[1], d_data, *outputs[2:]
    return [*(cotangents[0] * slope for slope in gradients), DisconnectedType()()]


class FormulaLikelihood(gradient_method(_likelihood_gradient), FormulaOp, Likelihood):  # type: ignore[misc]
    """`Likelihood`, for log densities that are a formula."""

    gufunc_signature = "(p,k),(d,t),(m,k,k),(s,k),(n)->(),(p,k),(m,k,k),(s,k)"
    dtypes = ("float64", *Likelihood.dtypes)
    like = (None, 0, 2, 3)

    @staticmethod
    def run(  # type: ignore[override]
        code: Code, theta: Array, data: Array, transition: Array, initial: Array, lengths: Array
    ) -> Results:
        value, a, b, c = checked.formula_likelihood(
            code,
            writable(theta),
            writable(data),
            writable(transition),
            writable(initial),
            writable(lengths),
        )
        return np.asarray(value), a, b, c


class FormulaSoftmaxPullback(FormulaOp):
    gufunc_signature = "(p,c),(d,t),(t,k,k),(t,k,k)->(p,c)"
    dtypes = ("float64",) * 4
    like = (0,)

    @staticmethod
    def run(code: Code, theta: Array, data: Array, rows: Array, d_rows: Array) -> Array:
        return formulas.softmax_pullback(
            code, writable(theta), writable(data), writable(rows), writable(d_rows)
        )


def _softmax_gradient(
    op: Op, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    (rows,) = outputs
    (d_rows,) = cotangents
    d_logits = disconnected_grad(rows * (d_rows - (rows * d_rows).sum(axis=-1, keepdims=True)))
    d_data = op.data_slopes(*inputs[:2], lambda logits: (logits.ravel() * d_logits.ravel()).sum())
    d_theta = FormulaSoftmaxPullback(op.formula)(*inputs[:2], rows, d_rows)
    return [d_theta, d_data]


class FormulaSoftmax(gradient_method(_softmax_gradient), FormulaOp):  # type: ignore[misc]
    """A transition matrix for each step, from logits that are a formula."""

    gufunc_signature = "(p,c),(d,t)->(t,k,k)"
    dtypes: ClassVar[tuple[str, ...]] = ("float64",) * 2

    @staticmethod
    def run(code: Code, theta: Array, data: Array) -> Array:
        return formulas.softmax(code, writable(theta), writable(data))

    def outputs_for(self, inputs: list[Tensor]) -> list[Tensor]:
        return [pt.tensor(dtype="float64", shape=(inputs[1].type.shape[1], None, None))]

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        theta, data = arguments[-1]
        n_states = pt.sqrt(theta[1]).astype("int64")
        return [(data[1], n_states, n_states)]


@register_funcify_and_cache_key(FormulaOp)
def _numba_op(op: FormulaOp, **_: object) -> tuple[Callable[..., object], int | str]:
    code, key = op.formula.linked_code()
    run = numba_njit(type(op).run)

    def with_code(*inputs: Array) -> Results:
        return run(code(inputs[0].shape[1]), *inputs)

    key = f"{op}_{CACHE_KEY}_{key}"
    return numba_njit(named_by(key, with_code)), key


def fused_likelihood(table: Tensor, transition: Tensor, initial: Tensor, *rest: Tensor) -> Tensor:
    """`log_likelihood`, by the faster op where the table and the chain allow it."""
    has_stays = len(rest) > 1
    if has_stays or (reading := read(table, initial.shape[-1])) is None:
        return log_likelihood(table, transition, initial, *rest)
    op = FormulaLikelihood(reading.formula)
    return reading.checked(op(reading.theta, reading.data, transition, initial, *rest)[0])


def fused_softmax(transition: Tensor, n_states: Tensor) -> Tensor | None:
    """The same matrices, if they are a softmax by rows of a formula."""
    op = transition.owner and transition.owner.op
    by_rows = isinstance(op, Softmax) and op.axis in (-1, 2, (2,))
    if not by_rows or (reading := read(transition.owner.inputs[0], n_states)) is None:
        return None
    return reading.checked(FormulaSoftmax(reading.formula)(reading.theta, reading.data))
