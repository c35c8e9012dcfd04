"""The functions that a traced formula may apply to a parameter.

Importing this module fills the table of rules. Each function here also takes plain arrays.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pmhmm.kernels.constants import LOG_ROOT_TAU
from pmhmm.tracing.graph import DATA, ONE, RULES, STATE, SUMMED, ZERO, Node, apply, as_node, make

# From here on, the asymptotic series of the gamma functions are exact to rounding error.
_ASYMPTOTIC = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def dispatched(*arguments: Any) -> Any:
        traced = any(isinstance(argument, Node) for argument in arguments)
        return apply(dispatched, *arguments) if traced else function(*arguments)

    RULES[dispatched] = functools.partial(make, dispatched)
    return dispatched


@_primitive
@np.errstate(all="ignore")
def log_ratio(ratio: Any, excess: Any) -> Any:
    """log(ratio), given also ratio - 1, which has the digits that a ratio near 1 has lost."""
    return np.where(np.abs(excess) < 0.3, np.log1p(excess), np.log(ratio))


@_primitive
def trigamma(x: Any) -> Any:
    return special.polygamma(1, x)


def _series(x: Any, weight: Callable[[int], float]) -> Any:
    """The sum over k from 1 of the Bernoulli number B(2k) times weight(2k) / x^(2k - 2)."""
    value, step = 0.0, (1 / x) ** 2
    for k in range(len(_BERNOULLI), 0, -1):
        value = value * step + _BERNOULLI[k - 1] * weight(2 * k)
    return value


def _stirling(x: Any) -> Any:
    return (x - 0.5) * np.log(x) - x + LOG_ROOT_TAU


@np.errstate(all="ignore")
def stirling_error(x: Any) -> Any:
    """log Gamma(x) less Stirling's approximation, without subtracting the two where x is large."""
    far = _series(x, lambda n: 1 / (n * (n - 1))) / x
    return np.where(x < _ASYMPTOTIC, special.gammaln(x) - _stirling(x), far)


def _lifted(x: Node) -> tuple[Any, list[Any]]:
    """x moved up to where the series hold, and the numbers that it passes."""
    return x + _ASYMPTOTIC * (x < _ASYMPTOTIC), [x + i for i in range(_ASYMPTOTIC)]


def _gammaln(x: Node) -> Any:
    z, passed = _lifted(x)
    product = np.where(x < _ASYMPTOTIC, functools.reduce(operator.mul, passed), 1.0)
    return _stirling(z) + _series(z, lambda n: 1 / (n * (n - 1))) / z - np.log(product)


def _digamma(x: Node) -> Any:
    z, passed = _lifted(x)
    below = np.where(x < _ASYMPTOTIC, sum(1 / number for number in passed), 0.0)
    return np.log(z) - (0.5 + _series(z, lambda n: 1 / n) / z) / z - below


def _trigamma(x: Node) -> Any:
    z, passed = _lifted(x)
    below = np.where(x < _ASYMPTOTIC, sum((1 / number) ** 2 for number in passed), 0.0)
    return (1 + (0.5 + _series(z, lambda n: 1.0) / z) / z) / z + below


def _arcsinh(x: Node) -> Any:
    size = abs(x)
    logarithm = np.log(size + np.sqrt(1 + x * x))
    return np.where(size < 1e-5, x, np.where(x < 0, -logarithm, logarithm))


# These stay whole while a graph is differentiated, and are spelt out when it is compiled.
SPELT_OUT = {
    special.gammaln: _gammaln,
    special.digamma: _digamma,
    trigamma: _trigamma,
    np.arcsinh: _arcsinh,
}
# These are called in SciPy, a number at a time.
EXTERNAL = (special.i0e, special.i1e, special.log_ndtr)


def _split(node: Node) -> tuple[float, Node]:
    """A constant factor, and the rest."""
    if node.operation == "constant":
        return node.label, ONE
    if node.operation is np.multiply and node.arguments[0].operation == "constant":
        return node.arguments[0].label, node.arguments[1]
    return 1.0, node


def _scaled(factor: float, node: Node) -> Node:
    if factor == 0 or node is ONE:
        return as_node(factor)
    return node if factor == 1 else make(np.multiply, as_node(factor), node)


def _add(a: Node, b: Node) -> Node:
    if a is ZERO or b is ZERO:
        return a if b is ZERO else b
    (first, base), (second, other) = _split(a), _split(b)
    return _scaled(first + second, base) if base is other else make(np.add, a, b)


def _multiply(a: Node, b: Node) -> Node:
    (first, a), (second, b) = _split(a), _split(b)
    if a is ONE or b is ONE:
        return _scaled(first * second, a if b is ONE else b)
    if any(x.operation is np.reciprocal and x.arguments[0] is y for x, y in ((a, b), (b, a))):
        return as_node(first * second)
    return _scaled(first * second, make(np.multiply, a, b))


def _where(condition: Node, yes: Node, no: Node) -> Node:
    if condition.operation == "constant" or yes is no:
        return yes if condition.label else no
    return make(np.where, condition, yes, no)


def _whole_power(base: Any, exponent: int) -> Any:
    if exponent < 2:
        return base if exponent else ONE
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _power(base: Any, exponent: Node) -> Any:
    number = exponent.label if exponent.operation == "constant" else np.nan
    # Data can put a root at 0, where its slope has no bound.
    if number % 1 == 0 or (number % 1 == 0.5 and base.depends == STATE):
        whole = _whole_power(base, int(abs(number)))
        positive = whole * np.sqrt(base) if number % 1 else whole
        return positive if number >= 0 else 1 / positive
    at_zero = np.where(exponent > 0, 0.0, np.where(exponent == 0, 1.0, np.inf))
    if exponent.depends == DATA:  # a whole one can take a negative base
        size = np.exp(exponent * np.log(abs(base)))
        return np.where(base == 0, at_zero, np.where(base < 0, (-1.0) ** exponent * size, size))
    return np.where(base == 0, at_zero, np.exp(exponent * np.log(base)))


def _times_log(factor: Any, logarithm: Any) -> Any:
    """0 times an infinite logarithm is 0. A parameter at 0 otherwise keeps its slope."""
    vanishes = factor == 0
    if factor.depends & STATE:
        vanishes = vanishes & ~(abs(logarithm) < np.inf)
    return np.where(vanishes, 0.0, factor * logarithm)


def _logaddexp(a: Any, b: Any) -> Any:
    high, low = np.where(a > b, a, b), np.where(a > b, b, a)
    return high + np.where(low > -np.inf, np.log1p(np.exp(low - high)), 0.0)


def _wave(function: Any, x: Node) -> Any:
    """The sine or cosine of data plus a parameter needs neither function inside the loop."""
    if x.operation is not np.add or {a.depends for a in x.arguments} != {DATA, STATE}:
        return make(function, x)
    (sin_a, cos_a), (sin_b, cos_b) = ((np.sin(a), np.cos(a)) for a in x.arguments)
    return sin_a * cos_b + cos_a * sin_b if function is np.sin else cos_a * cos_b - sin_a * sin_b


_WHOLE = np.reciprocal, np.sqrt, np.exp, np.log, np.less, np.less_equal, np.equal
RULES.update({each: functools.partial(make, each) for each in (*_WHOLE, *SPELT_OUT, *EXTERNAL)})
RULES.update(
    {
        np.add: _add,
        np.multiply: _multiply,
        np.where: _where,
        np.power: _power,
        np.logaddexp: _logaddexp,
        np.sin: functools.partial(_wave, np.sin),
        np.cos: functools.partial(_wave, np.cos),
        np.subtract: lambda a, b: a + -b,
        np.divide: lambda a, b: a * np.reciprocal(b),
        np.negative: lambda a: -a,
        np.square: lambda a: a * a,
        np.abs: lambda a: np.where(a < 0, -a, a),
        np.maximum: lambda a, b: np.where(a < b, b, a),
        np.minimum: lambda a, b: np.where(b < a, b, a),
        np.greater: lambda a, b: b < a,
        np.greater_equal: lambda a, b: b <= a,
        np.not_equal: lambda a, b: ~(a == b),
        np.log1p: lambda a: log_ratio(1 + a, a),
        np.sinh: lambda a: (np.exp(a) - np.exp(-a)) / 2,
        np.cosh: lambda a: (np.exp(a) + np.exp(-a)) / 2,
        np.tanh: lambda a: 2 * special.expit(2 * a) - 1,
        special.expit: lambda a: np.exp(-np.logaddexp(0.0, -a)),
        special.logit: lambda a: np.log(a) - np.log1p(-a),
        special.ndtr: lambda a: np.exp(special.log_ndtr(a)),
        special.xlogy: lambda a, b: _times_log(a, np.log(b)),
        special.xlog1py: lambda a, b: _times_log(a, np.log1p(b)),
        special.betaln: lambda a, b: (
            special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)
        ),
    }
)


def total(term: Any) -> Any:
    """The sum over steps of the state's weight times `term`.

    What is the same at every step moves out of the sum. The difference between the data and a
    parameter stays whole, for its two sums could cancel.
    """
    node = as_node(term)
    if not node.depends & DATA:
        return node * make("total", ONE, depends=STATE | SUMMED)
    if node.operation in (np.add, np.multiply):
        steady, varying = sorted(node.arguments, key=lambda argument: argument.depends & DATA)
        if node.operation is np.multiply and not steady.depends & DATA:
            return steady * total(varying)
        separable = steady.depends & DATA or varying.depends & STATE
        if node.operation is np.add and node.depends & STATE and separable:
            return total(steady) + total(varying)
    return make("total", node, depends=STATE | SUMMED)
