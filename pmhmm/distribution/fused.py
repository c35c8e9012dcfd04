"""Ops that compute a formula where it is needed, without a table in PyTensor's graph."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad, grad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.special import Softmax

from pmhmm.distribution.ops import CACHE_KEY, KernelOp, Likelihood, log_likelihood, own
from pmhmm.distribution.reading import read
from pmhmm.kernels import checked, formulas
from pmhmm.kernels.formulas import Code
from pmhmm.kernels.jit import named_by
from pmhmm.support.compat import gradient_method
from pmhmm.support.types import Array, Tensor
from pmhmm.tracing.formula import Formula
from pmhmm.tracing.tensors import as_tensors


class FormulaOp(KernelOp):
    """Its first inputs are the formula's `theta` and `data`. `run` takes the code before them."""

    __props__ = ("formula",)  # type: ignore[assignment]

    def __init__(self, formula: Formula) -> None:
        self.formula = formula

    def __str__(self) -> str:
        return type(self).__name__

    def perform(self, node: Any, inputs: list[Any], storage: list[list[Any]]) -> None:
        arguments: list[Any] = [self.formula.code, *inputs]
        super().perform(node, arguments, storage)

    def data_slopes(self, theta: Tensor, data: Tensor, use: Callable[[Tensor], Tensor]) -> Tensor:
        """Those of a number that `use` makes from the table. PyTensor finds them, if ever asked."""
        if all(isinstance(leaf, Constant) for leaf in graph_inputs([data])):
            return data.zeros_like()
        (table,) = as_tensors([self.formula.root], self.formula.given(theta, data))
        return grad(use(table), data, consider_constant=[theta], disconnected_inputs="ignore")


def _likelihood_gradient(op: Any, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
    if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
        raise NotImplementedError("The HMM likelihood has first derivatives only.")
    chain = [disconnected_grad(x) for x in inputs[2:]]
    d_data = op.data_slopes(*inputs[:2], lambda table: log_likelihood(table, *chain))
    slopes = outputs[1], d_data, *outputs[2:]
    return [*(cotangents[0] * slope for slope in slopes), DisconnectedType()()]


class FormulaLikelihood(gradient_method(_likelihood_gradient), FormulaOp, Likelihood):  # type: ignore[misc]
    """`Likelihood`, for log densities that are a formula."""

    gufunc_signature = "(p,k),(d,t),(m,k,k),(s,k),(n)->(),(p,k),(m,k,k),(s,k)"
    dtypes = ("float64", *Likelihood.dtypes)
    like = (None, 0, 2, 3)

    @staticmethod
    def run(  # type: ignore[override]
        code: Code, theta: Array, data: Array, transition: Array, initial: Array, lengths: Array
    ) -> Any:
        value, a, b, c = checked.formula_likelihood(
            code, own(theta), own(data), own(transition), own(initial), own(lengths)
        )
        return np.asarray(value), a, b, c


class FormulaSoftmaxPullback(FormulaOp):
    gufunc_signature = "(p,c),(d,t),(t,k,k),(t,k,k)->(p,c)"
    dtypes = ("float64",) * 4
    like = (0,)

    @staticmethod
    def run(code: Code, theta: Array, data: Array, rows: Array, d_rows: Array) -> Array:
        return formulas.softmax_pullback(code, own(theta), own(data), own(rows), own(d_rows))


def _softmax_gradient(op: Any, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
    (rows,), (d_rows,) = outputs, cotangents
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
        return formulas.softmax(code, own(theta), own(data))

    def outputs_for(self, inputs: list[Tensor]) -> list[Tensor]:
        return [pt.tensor(dtype="float64", shape=(inputs[1].type.shape[1], None, None))]

    def infer_shape(self, *arguments: Any) -> list[Any]:
        theta, data = arguments[-1]
        n_states = pt.sqrt(theta[1]).astype("int64")
        return [(data[1], n_states, n_states)]


@register_funcify_and_cache_key(FormulaOp)
def _numba_op(op: FormulaOp, **_: Any) -> Any:
    (code, key), run = op.formula.linked_code(), numba_njit(type(op).run)

    def with_code(*inputs: Array) -> Any:
        return run(code(), *inputs)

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
