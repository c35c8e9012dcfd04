"""PyTensor ops around the kernels. Each runs natively under Numba, with no object mode."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numba import types
from numba.extending import overload, register_jitable
from pytensor.compile.mode import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from pmhmm._compiled.kernels import chains, checked, lags
from pmhmm._compiled.kernels.compiling import DIGEST
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm.support.compat import gradient_method
from pmhmm.support.types import Array, Numeric, Tensor

# PyTensor keys its cache on the op, so the key must also change with all the code that ops run.
_SOURCES = (Path(__file__).with_name(name).read_bytes() for name in ("ops.py", "fused.py"))
CACHE_KEY = hashlib.sha256(b"".join([DIGEST.encode(), *_SOURCES])).hexdigest()[:10]


# The shape of a tensor, and the outputs of an op that has several.
Shape: TypeAlias = tuple[Tensor, ...]
Results: TypeAlias = tuple[Array, ...]


def writable(array: Array) -> Array:
    """A writable C array, so that each kernel is compiled for one type only."""
    return contiguous(array, array.dtype)


@overload(writable, strict=False)
def _writable_compiled(array: types.Array) -> Callable[[Array], Array]:
    if array.layout == "C" and array.mutable:
        return lambda array: array
    return lambda array: array.copy()


class KernelOp(Op):
    """An op whose work is one function of arrays, which Python and Numba can both run."""

    __props__ = ()
    run: ClassVar[Callable[..., Any]]
    dtypes: ClassVar[tuple[str, ...]]
    # For each output, the input whose type and shape it has, or None for a scalar.
    like: ClassVar[tuple[int | None, ...]]

    def make_node(self, *inputs: Numeric) -> Apply:
        tensors = [
            pt.as_tensor(x).astype(dtype) for x, dtype in zip(inputs, self.dtypes, strict=True)
        ]
        return Apply(self, tensors, self.outputs_for(tensors))

    def outputs_for(self, inputs: list[Tensor]) -> list[Tensor]:
        return [pt.dscalar() if i is None else inputs[i].type() for i in self.like]

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array]]) -> None:
        results = type(self).run(*inputs)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        return [() if i is None else arguments[-1][i] for i in self.like]


def _likelihood_gradient(
    op: Op, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    """The pass that gave the value gave its gradients too."""
    if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
        raise NotImplementedError("The HMM likelihood has first derivatives only.")
    gradients = [cotangents[0] * slope for slope in outputs[1:]]
    return [*gradients[:3], DisconnectedType()(), *gradients[3:]]


class Likelihood(gradient_method(_likelihood_gradient), KernelOp):  # type: ignore[misc]
    """The log-likelihood, and its gradients in log emissions, transitions and start."""

    gufunc_signature = "(t,k),(m,k,k),(s,k),(n)->(),(t,k),(m,k,k),(s,k)"
    dtypes: ClassVar[tuple[str, ...]] = ("float64", "float64", "float64", "int64")
    like: ClassVar[tuple[int | None, ...]] = (None, 0, 1, 2)

    @staticmethod
    def run(log_emission: Array, transition: Array, initial: Array, lengths: Array) -> Results:
        value, a, b, c = checked.likelihood(
            writable(log_emission), writable(transition), writable(initial), writable(lengths)
        )
        return np.asarray(value), a, b, c

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[dtype == "float64"] * len(self.like) for dtype in self.dtypes]


class StayLikelihood(Likelihood):
    """The same for a semi-Markov chain, whose dispersions are the last input."""

    gufunc_signature = "(t,k),(m,k,k),(s,k),(n),(k)->(),(t,k),(m,k,k),(s,k),(k)"
    dtypes = (*Likelihood.dtypes, "float64")
    like = (*Likelihood.like, 4)

    @staticmethod
    def run(  # type: ignore[override]
        table: Array, transition: Array, initial: Array, lengths: Array, shape: Array
    ) -> Results:
        value, a, b, c, d = checked.stay_likelihood(
            writable(table),
            writable(transition),
            writable(initial),
            writable(lengths),
            writable(shape),
        )
        return np.asarray(value), a, b, c, d


def log_likelihood(table: Tensor, *chain: Tensor) -> Tensor:
    """Of either kind of chain, from what `chain_inputs` gives."""
    return (StayLikelihood if len(chain) > 3 else Likelihood)()(table, *chain)[0]


def has_likelihood_op(tensors: list[Tensor]) -> bool:
    ops = [variable.owner.op for variable in ancestors(tensors) if variable.owner]
    return any(isinstance(getattr(op, "core_op", op), Likelihood) for op in ops)


class ExponentialsPullback(KernelOp):
    gufunc_signature = "(m,k,k),(t),(t,k,k)->(m,k,k)"
    dtypes = ("float64",) * 3
    like = (0,)

    @staticmethod
    def run(rates: Array, intervals: Array, gradients: Array) -> Array:
        return checked.exponentials(writable(rates), writable(intervals), writable(gradients))


def _exponentials_gradient(
    op: Op, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    rates, gradients = inputs[0], cotangents[0]
    moves = rates * (1 - pt.eye(rates.shape[-1]))
    # The exponential's derivative in its interval is Q times itself.
    drift = pt.matmul(moves, outputs[0]) - moves.sum(axis=-1, keepdims=True) * outputs[0]
    return [ExponentialsPullback()(*inputs, gradients), (drift * gradients).sum(axis=(1, 2))]


class Exponentials(gradient_method(_exponentials_gradient), KernelOp):  # type: ignore[misc]
    """The transition matrix over each interval, from one matrix of rates or one for each."""

    gufunc_signature = "(m,k,k),(t)->(t,k,k)"
    dtypes = ("float64",) * 2

    @staticmethod
    def run(rates: Array, intervals: Array) -> Array:
        return checked.exponentials(writable(rates), writable(intervals), np.zeros((0, 0, 0)))

    def outputs_for(self, inputs: list[Tensor]) -> list[Tensor]:
        return [pt.tensor(dtype="float64", shape=inputs[1].type.shape + inputs[0].type.shape[1:])]

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        rates, intervals = arguments[-1]
        return [(*intervals, *rates[1:])]


class StationaryPullback(KernelOp):
    gufunc_signature = "(k,k),(k),(k)->(k,k)"
    dtypes = ("float64",) * 3
    like = (0,)

    @staticmethod
    def run(transition: Array, distribution: Array, slope: Array) -> Array:
        return chains.stationary_pullback(
            writable(transition), writable(distribution), writable(slope)
        )


def _stationary_gradient(
    op: Op, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    return [StationaryPullback()(inputs[0], outputs[0], cotangents[0])]


class Stationary(gradient_method(_stationary_gradient), KernelOp):  # type: ignore[misc]
    """The stationary distribution, or NaN where there is more than one."""

    gufunc_signature = "(k,k)->(k)"
    dtypes = ("float64",)

    @staticmethod
    def run(transition: Array) -> Array:
        if transition.shape[0] != transition.shape[1] or transition.size == 0:
            raise ValueError("transition must be square, (K, K).")
        return chains.stationary(writable(transition))

    def outputs_for(self, inputs: list[Tensor]) -> list[Tensor]:
        return [pt.tensor(dtype="float64", shape=inputs[0].type.shape[:1])]

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        return [arguments[-1][0][:1]]


_LAG_TYPES = (
    "float64",
    "float64",
    "int64",
    "int64",
    "int64",
    "float64",
    "int64",
    "int64",
    "float64",
)


@register_jitable
def _lag_inputs(x: tuple[Array, ...]) -> tuple[Array | float, ...]:
    """Spelt out, for Numba cannot loop over arrays of different types."""
    return (
        writable(x[0]),
        writable(x[1]),
        writable(x[2]),
        writable(x[3]),
        writable(x[4]),
        writable(x[5]),
        writable(x[6]),
        writable(x[7]),
        x[8].item(),
    )


class LagShiftsPullback(KernelOp):
    gufunc_signature = "(v),(t,h),(k,q),(d,p,h),(r,a),(r,b),(f),(u),(),(t,h),(t,h)->(v),(t,h)"
    dtypes = (*_LAG_TYPES, "float64", "float64")
    like = (0, 1)

    @staticmethod
    def run(*x: Array) -> Results:
        return lags.shifted_back(*_lag_inputs(x), writable(x[9]), writable(x[10]))


def _lag_gradient(
    op: Op, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    gradients = [
        pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
        for output, cotangent in zip(outputs, cotangents, strict=True)
    ]
    return [*LagShiftsPullback()(*inputs, *gradients), *(DisconnectedType()() for _ in inputs[2:])]


class LagShifts(gradient_method(_lag_gradient), KernelOp):  # type: ignore[misc]
    """What lags add to a location and its scale. The inputs are those of `lags.shifted`."""

    gufunc_signature = "(v),(t,h),(k,q),(d,p,h),(r,a),(r,b),(f),(u),()->(t,h),(t,h)"
    dtypes = _LAG_TYPES
    like = (1, 1)

    @staticmethod
    def run(*x: Array) -> Results:
        return lags.shifted(*_lag_inputs(x))[:2]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[place < 2] * 2 for place in range(len(self.dtypes))]


class StatePath(KernelOp):
    """A path of the chain, from one uniform number a step."""

    gufunc_signature = "(m,k,k),(s,k),(n),(t)->(t)"
    dtypes: ClassVar[tuple[str, ...]] = ("float64", "float64", "int64", "float64")

    @staticmethod
    def run(transition: Array, initial: Array, lengths: Array, uniforms: Array) -> Array:
        return checked.simulate(
            writable(transition), writable(initial), writable(lengths), writable(uniforms)
        )

    def outputs_for(self, inputs: list[Tensor]) -> list[Tensor]:
        return [pt.tensor(dtype="int64", shape=inputs[3].type.shape[:1])]

    def infer_shape(self, *arguments: Sequence[Shape]) -> list[Shape]:
        return [arguments[-1][3][:1]]


class StayPath(StatePath):
    """A path of a semi-Markov chain, from two uniform numbers a step."""

    gufunc_signature = "(m,k,k),(s,k),(n),(t,u),(k)->(t)"
    dtypes = (*StatePath.dtypes, "float64")

    @staticmethod
    def run(transition: Array, initial: Array, lengths: Array, draws: Array, shape: Array) -> Array:  # type: ignore[override]
        return checked.simulate_stays(
            writable(transition),
            writable(initial),
            writable(lengths),
            writable(draws),
            writable(shape),
        )


@register_funcify_default_op_cache_key(KernelOp)
def _numba_op(op: KernelOp, **_: object) -> tuple[Callable[..., object], int | str]:
    return numba_njit(type(op).run), int(CACHE_KEY, 16)


@node_rewriter(None)
def _load_jax_backend(graph: FunctionGraph, node: Apply) -> None:
    if isinstance(getattr(node.op, "core_op", node.op), KernelOp):
        import pmhmm.distribution.jax_backend  # noqa: F401


# This rewrite changes nothing. It runs only when a graph is compiled for JAX, which is the first
# moment at which JAX may be imported.
optdb.register("pmhmm_load_jax_backend", in2out(_load_jax_backend), "jax", position=100)
