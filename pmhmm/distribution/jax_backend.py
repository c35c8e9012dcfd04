"""The ops in JAX, for NumPyro and BlackJAX. They follow `pmhmm._compiled.kernels.logspace`.

Those for stays, rates and lags call the compiled kernels, and so run on the host.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jax.scipy.special import logsumexp
from pytensor.link.jax.dispatch import jax_funcify

from pmhmm._compiled.kernels.checked import check_shapes
from pmhmm._compiled.kernels.logspace import LOG_SLOPE_CAP
from pmhmm._compiled.kernels.trellis import contiguous
from pmhmm._compiled.tracing.graph import evaluate
from pmhmm._compiled.tracing.program import Formula
from pmhmm.distribution import fused, ops
from pmhmm.support.types import Tensor


def _layout(
    n_steps: int, transition: Tensor, initial: Tensor, lengths: Tensor
) -> tuple[Tensor, ...]:
    """For each step: whether it starts a sequence, its row of `initial`, and its matrix."""
    if not isinstance(lengths, jax.core.Tracer):  # JAX would clamp a bad index, not refuse it
        blanks = np.empty(transition.shape), np.empty(initial.shape)
        check_shapes(n_steps, transition.shape[1], *blanks, contiguous(lengths, np.int64))
    steps = jnp.arange(n_steps)
    sequence = jnp.searchsorted(jnp.cumsum(jnp.asarray(lengths)), steps, side="right")
    first = jnp.diff(sequence, prepend=-1) > 0
    return first, jnp.minimum(sequence, len(initial) - 1), jnp.minimum(steps, len(transition) - 1)


def _passes(
    log_emission: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor
) -> tuple[Tensor, ...]:
    first, row, matrix = _layout(len(log_emission), transition, initial, lengths)
    log_transition, log_initial = jnp.log(transition), jnp.log(initial)

    def forward(before: Tensor, step: tuple[jax.Array, ...]) -> tuple[Tensor, ...]:
        logs, starts, s, m = step
        moved = logsumexp(before[:, None] + log_transition[m], axis=0)
        joint = jnp.where(starts, log_initial[s], moved) + logs
        term = logsumexp(joint)
        return joint - term, (before, joint - term, term)

    def backward(later: Tensor, step: tuple[jax.Array, ...]) -> tuple[Tensor, ...]:
        logs, starts, term, m = step
        ahead = later + logs - term
        return jnp.where(starts, 0.0, logsumexp(log_transition[m] + ahead, axis=1)), (later, ahead)

    zeros = jnp.zeros(log_emission.shape[1])
    _, (before, filtered, terms) = jax.lax.scan(forward, zeros, (log_emission, first, row, matrix))
    _, (later, ahead) = jax.lax.scan(
        backward, zeros, (log_emission, first, terms, matrix), reverse=True
    )
    moves = jnp.exp(jnp.minimum(before[:, :, None] + ahead[:, None, :], LOG_SLOPE_CAP))
    starts = jnp.exp(jnp.minimum(ahead, LOG_SLOPE_CAP))
    gradients = (
        jnp.exp(filtered + later),
        jnp.zeros(transition.shape).at[matrix].add(jnp.where(first[:, None, None], 0.0, moves)),
        jnp.zeros(initial.shape).at[row].add(jnp.where(first[:, None], starts, 0.0)),
    )
    valid = jnp.isfinite(terms.sum())
    return jnp.where(valid, terms.sum(), -jnp.inf), *(jnp.where(valid, s, 0.0) for s in gradients)


def _with_slopes(
    passes: Callable[..., Tensor], lengths: Tensor, *given: Tensor
) -> tuple[Tensor, ...]:
    """The value, with the analytic gradients as the derivative that JAX sees."""
    inputs = [jnp.asarray(x) for x in given]
    frozen = [jax.lax.stop_gradient(x) for x in inputs]
    value, *gradients = passes(*frozen[:3], lengths, *frozen[3:])
    for x, constant, slope in zip(inputs, frozen, gradients, strict=True):
        value += (slope * jnp.where(jnp.isfinite(constant), x - constant, 0.0)).sum()
    return value, *gradients


def _likelihood(
    log_emission: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor
) -> tuple[Tensor, ...]:
    return _with_slopes(_passes, lengths, log_emission, transition, initial)


def _on_host(op: type[ops.KernelOp], like: Any, *inputs: Tensor) -> Any:
    def run(*arrays: Tensor) -> Any:
        return op.run(*map(contiguous, arrays, op.dtypes))

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    return jax.pure_callback(run, shapes, *inputs, vmap_method="sequential")


def _stay_likelihood(*inputs: Tensor) -> tuple[Tensor, ...]:
    def passes(*own: Tensor) -> tuple[Tensor, ...]:
        return _on_host(ops.StayLikelihood, (jnp.zeros(()), *own[:3], own[4]), *own)

    return _with_slopes(passes, inputs[3], *inputs[:3], inputs[4])


def _stay_path(*inputs: Tensor) -> Tensor:
    return _on_host(ops.StayPath, jnp.zeros(len(inputs[3]), dtype=int), *inputs)


def _exponentials_pullback(rates: Tensor, intervals: Tensor, gradients: Tensor) -> Tensor:
    return _on_host(ops.ExponentialsPullback, rates, rates, intervals, gradients)


@jax.custom_vjp
def _exponentials(rates: Tensor, intervals: Tensor) -> Tensor:
    return _on_host(
        ops.Exponentials, jnp.zeros((len(intervals), *rates.shape[1:])), rates, intervals
    )


def _exponentials_back(inputs: Tensor, gradients: Tensor) -> tuple[Tensor, ...]:
    rates, matrices = inputs[0], _exponentials(*inputs)
    moves = rates * (1 - jnp.eye(rates.shape[-1]))
    drift = moves @ matrices - moves.sum(axis=-1, keepdims=True) * matrices
    return _exponentials_pullback(rates, inputs[1], gradients), (drift * gradients).sum(axis=(1, 2))


_exponentials.defvjp(lambda *inputs: (_exponentials(*inputs), inputs), _exponentials_back)


def _lag_shifts_pullback(*inputs: Tensor) -> tuple[Tensor, ...]:
    return _on_host(ops.LagShiftsPullback, inputs[:2], *inputs)


def _lag_shifts(values: Tensor, before: Tensor, *data: Tensor) -> tuple[Tensor, ...]:
    @jax.custom_vjp
    def shifts(values: Tensor, before: Tensor) -> tuple[Tensor, ...]:
        return _on_host(ops.LagShifts, (before, before), values, before, *data)

    shifts.defvjp(
        lambda *given: (shifts(*given), given),
        lambda given, gradients: _lag_shifts_pullback(*given, *data, *gradients),
    )
    return shifts(jnp.asarray(values), jnp.asarray(before))


def _in_jax(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    name = function.__name__
    if name == "log_ratio":
        return jnp.log1p(arguments[1])
    return getattr(special if name == "gammaln" else jnp, name)(*arguments).astype(float)


def _table(formula: Formula, theta: Tensor, data: Tensor) -> Tensor:
    return evaluate([formula.root], formula.given(theta, data), _in_jax)[0]


def _formula_likelihood(
    formula: Formula, theta: Tensor, data: Tensor, *chain: Tensor
) -> tuple[Tensor, ...]:
    logs, pullback = jax.vjp(lambda x: _table(formula, x, data), jnp.asarray(theta))
    value, weights, *gradients = _likelihood(logs, *chain)
    return value, *pullback(weights), *gradients


def _softmax(formula: Formula, theta: Tensor, data: Tensor) -> Tensor:
    n_states = math.isqrt(theta.shape[1])
    return jax.nn.softmax(_table(formula, theta, data).reshape(-1, n_states, n_states))


def _softmax_pullback(
    formula: Formula, theta: Tensor, data: Tensor, rows: Tensor, d_rows: Tensor
) -> Tensor:
    pullback = jax.vjp(lambda x: _softmax(formula, x, data), jnp.asarray(theta))[1]
    return pullback(jnp.asarray(d_rows))[0]


def _stationary(transition: Tensor) -> Tensor:
    """Solve the balance equations, with rates rescaled so that a sticky chain stays accurate."""
    moves = transition * (1 - jnp.eye(len(transition)))
    rates = (moves - jnp.diag(moves.sum(axis=1))) / jax.lax.stop_gradient(moves.max() + 1e-300)
    return jnp.linalg.solve(rates.T + 1, jnp.ones(len(transition))).clip(0)


def _stationary_pullback(transition: Tensor, distribution: Tensor, slope: Tensor) -> Tensor:
    return jax.vjp(_stationary, jnp.asarray(transition))[1](jnp.asarray(slope))[0]


def _state_path(transition: Tensor, initial: Tensor, lengths: Tensor, uniforms: Tensor) -> Tensor:
    transition, initial = jnp.asarray(transition), jnp.asarray(initial)

    def move(state: Tensor, step: tuple[jax.Array, ...]) -> tuple[Tensor, ...]:
        uniform, starts, s, m = step
        chances = jnp.where(starts, initial[s], transition[m, state])
        state = (chances.cumsum()[:-1] <= uniform).sum()
        return state, state

    steps = (uniforms, *_layout(len(uniforms), transition, initial, lengths))
    return jax.lax.scan(move, jnp.zeros((), dtype=int), steps)[1]


_FUNCTIONS: dict[type, Callable[..., Tensor]] = {
    ops.StayLikelihood: _stay_likelihood,
    ops.StayPath: _stay_path,
    ops.Exponentials: _exponentials,
    ops.ExponentialsPullback: _exponentials_pullback,
    ops.LagShifts: _lag_shifts,
    ops.LagShiftsPullback: _lag_shifts_pullback,
    ops.Likelihood: _likelihood,
    fused.FormulaLikelihood: _formula_likelihood,
    fused.FormulaSoftmax: _softmax,
    fused.FormulaSoftmaxPullback: _softmax_pullback,
    ops.Stationary: _stationary,
    ops.StationaryPullback: _stationary_pullback,
    ops.StatePath: _state_path,
}


@jax_funcify.register(ops.KernelOp)
def _jax_op(op: ops.KernelOp, **_: object) -> Callable[..., Tensor]:
    function = _FUNCTIONS[type(op)]
    return partial(function, op.formula) if isinstance(op, fused.FormulaOp) else function
