"""A number that records what NumPy does to it.

A formula that is called with nodes leaves a graph of a few primitive operations. Equal
expressions are one node, so that nothing is computed twice and a graph can key a cache.
"""

import functools
import itertools
import numbers
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pmhmm._compiled.kernels.calls import LOG_ROOT_TAU

# What a node's value depends on. A sum over steps is known only after the loop over them.
DATA, STATE, SUMMED = 1, 2, 4
# Functions that are written with the primitives, and the primitives' own simplifications.
# A `Node`, or a number or array in its place. NumPy's functions take all of these alike.
Expression: TypeAlias = Any
# A function of NumPy or SciPy, or "input", "constant" or "total".
Operation: TypeAlias = Callable[..., Expression] | str
RULES: dict[Operation, Callable[..., "Node"]] = {}


class Untraceable(TypeError):
    """A formula does something that has no place in a graph."""


def _binary(function: Callable[..., Expression], swapped: bool = False) -> Any:
    return lambda a, b: apply(function, b, a) if swapped else apply(function, a, b)


class Node:
    """`operation` is a function of `arguments`, "constant", "input", "data", "cell" or "total"."""

    __slots__ = ("__weakref__", "arguments", "depends", "label", "operation")

    def __init__(
        self, operation: Operation, arguments: tuple["Node", ...], label: Any, depends: int
    ) -> None:
        self.operation, self.arguments = operation, arguments
        self.label, self.depends = label, depends

    __add__, __radd__ = _binary(np.add), _binary(np.add, True)
    __sub__, __rsub__ = _binary(np.subtract), _binary(np.subtract, True)
    __mul__, __rmul__ = _binary(np.multiply), _binary(np.multiply, True)
    __truediv__, __rtruediv__ = _binary(np.divide), _binary(np.divide, True)
    __pow__, __rpow__ = _binary(np.power), _binary(np.power, True)
    __mod__ = _binary(np.mod)
    __lt__, __gt__ = _binary(np.less), _binary(np.less, True)
    __le__, __ge__ = _binary(np.less_equal), _binary(np.less_equal, True)
    __eq__, __ne__ = _binary(np.equal), _binary(np.not_equal)
    __and__, __or__ = __mul__, _binary(np.maximum)  # truth is 1 or 0
    __hash__ = object.__hash__

    def __reduce__(self) -> tuple[object, ...]:
        again = functools.partial(make, label=self.label, depends=self.depends)
        return again, (self.operation, *self.arguments)

    def __neg__(self) -> "Node":
        return -1.0 * self

    def __abs__(self) -> "Node":
        return apply(np.abs, self)

    def __invert__(self) -> "Node":
        return 1.0 - self

    def __bool__(self) -> bool:
        raise Untraceable("A traced value has no truth. Use np.where.")

    def __getattr__(self, name: str) -> Any:
        """NumPy applies exp to an array of objects by calling a method of that name."""
        if not isinstance(getattr(np, name, None), np.ufunc):
            raise AttributeError(f"A traced value has no {name!r}.")
        return functools.partial(apply, getattr(np, name), self)

    def __array_ufunc__(
        self, ufunc: Callable[..., Expression], method: str, *arguments: Any, **options: Any
    ) -> Any:
        return NotImplemented if method != "__call__" or options else apply(ufunc, *arguments)

    def __array_function__(
        self, function: Callable[..., Expression], _: Any, arguments: Any, options: Any
    ) -> Any:
        return apply(function, *arguments) if function in RULES and not options else NotImplemented


_NODES: "weakref.WeakValueDictionary[Hashable, Node]" = weakref.WeakValueDictionary()


def make(operation: Operation, *arguments: Node, label: Any = None, depends: int = 0) -> Node:
    """The one node of this operation and these arguments, as they are."""
    key = (operation, label, *map(id, arguments))
    node = _NODES.get(key)
    if node is None:
        if not depends:
            for argument in arguments:
                depends |= argument.depends
        node = _NODES[key] = Node(operation, arguments, label, depends)
    return node


def as_node(value: Node | ArrayLike) -> Node:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Node):
        return value
    if not isinstance(value, numbers.Real | np.bool_):
        raise Untraceable(f"A traced formula must give one number, not {type(value).__name__}.")
    return make("constant", label=float(value))


def state_input(row: int) -> Node:
    """A number for each state, which a program reads from this row of its inputs."""
    return make("input", label=row, depends=STATE)


def data_input(name: str) -> Node:
    """A number for each step."""
    return make("data", label=name, depends=DATA)


def cell_input(name: str) -> Node:
    """A number for each step and state, which a program must be given among its kept tables."""
    return make("cell", label=name, depends=DATA | STATE)


ZERO, ONE = as_node(0), as_node(1)


def apply(function: Callable[..., Expression], *arguments: Expression) -> Expression:
    """Any function of the data alone is left to NumPy. All else becomes primitives."""
    if any(isinstance(argument, np.ndarray) and argument.ndim for argument in arguments):
        each = np.frompyfunc(functools.partial(apply, function), len(arguments), 1)
        return each(*(np.asarray(argument, dtype=object) for argument in arguments))
    nodes = [as_node(argument) for argument in arguments]
    depends = 0
    for node in nodes:
        depends |= node.depends
    if not depends:
        with np.errstate(all="ignore"):
            return as_node(function(*(np.float64(node.label) for node in nodes)))
    if depends == DATA and function not in (np.add, np.multiply, np.where):
        return make(function, *nodes)
    if function not in RULES:
        raise Untraceable(f"There is no rule for {function.__name__} of a parameter.")
    return RULES[function](*nodes)


def ordered(
    roots: Iterable[Node], is_leaf: Callable[[Node], object] = lambda node: False
) -> list[Node]:
    """The nodes behind `roots`, each after its arguments."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if node in done:
            continue
        if ready or not node.arguments or is_leaf(node):
            done[node] = None
        else:
            stack += [(node, True), *((argument, False) for argument in reversed(node.arguments))]
    return list(done)


def _in_floats(function: Callable[..., Expression], *arguments: Expression) -> Expression:
    """NumPy adds truth values as truth values."""
    return np.asarray(function(*arguments), dtype=float)


def evaluate(
    roots: Iterable[Node],
    given: Mapping[Node, Expression],
    call: Callable[..., Any] = _in_floats,
) -> list[Expression]:
    """The values of `roots`, with NumPy or whatever `call` uses. Other leaves stay as they are."""
    roots, values = list(roots), dict(given)
    for node in ordered(roots, given.__contains__):
        if node in values:
            continue
        if node.operation == "constant":
            values[node] = node.label
        elif node.arguments:
            values[node] = call(node.operation, *(values[argument] for argument in node.arguments))
        else:
            values[node] = node
    return [values[root] for root in roots]


# The functions that a traced formula may apply to a parameter.
#
# Importing this module fills the table of rules. Each function here also takes plain arrays.

# From here on, the asymptotic series of the gamma functions are exact to rounding error.
_ASYMPTOTIC = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


def _primitive(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def dispatched(*arguments: Expression) -> Expression:
        traced = any(isinstance(argument, Node) for argument in arguments)
        return apply(dispatched, *arguments) if traced else function(*arguments)

    RULES[dispatched] = functools.partial(make, dispatched)
    return dispatched


@_primitive
@np.errstate(all="ignore")
def log_ratio(ratio: Expression, excess: Expression) -> Expression:
    """log(ratio), given also ratio - 1, which has the digits that a ratio near 1 has lost."""
    return np.where(np.abs(excess) < 0.3, np.log1p(excess), np.log(ratio))


@_primitive
def trigamma(x: Expression) -> Expression:
    return special.polygamma(1, x)


def _series(x: Expression, weight: Callable[[int], float]) -> Expression:
    """The sum over k from 1 of the Bernoulli number B(2k) times weight(2k) / x^(2k - 2)."""
    value, step = 0.0, (1 / x) ** 2
    for k in range(len(_BERNOULLI), 0, -1):
        value = value * step + _BERNOULLI[k - 1] * weight(2 * k)
    return value


def _stirling(x: Expression) -> Expression:
    return (x - 0.5) * np.log(x) - x + LOG_ROOT_TAU


@np.errstate(all="ignore")
def stirling_error(x: Expression) -> Expression:
    """log Gamma(x) less Stirling's approximation, without subtracting the two where x is large."""
    far = _series(x, lambda n: 1 / (n * (n - 1))) / x
    return np.where(x < _ASYMPTOTIC, special.gammaln(x) - _stirling(x), far)


def _lifted(x: Node) -> tuple[Node, list[Node]]:
    """x moved up to where the series hold, and the numbers that it passes."""
    return x + _ASYMPTOTIC * (x < _ASYMPTOTIC), [x + i for i in range(_ASYMPTOTIC)]


def _gammaln(x: Node) -> Expression:
    z, passed = _lifted(x)
    product = np.where(x < _ASYMPTOTIC, functools.reduce(operator.mul, passed), 1.0)
    return _stirling(z) + _series(z, lambda n: 1 / (n * (n - 1))) / z - np.log(product)


def _digamma(x: Node) -> Expression:
    z, passed = _lifted(x)
    below = np.where(x < _ASYMPTOTIC, sum(1 / number for number in passed), 0.0)
    return np.log(z) - (0.5 + _series(z, lambda n: 1 / n) / z) / z - below


def _trigamma(x: Node) -> Expression:
    z, passed = _lifted(x)
    below = np.where(x < _ASYMPTOTIC, sum((1 / number) ** 2 for number in passed), 0.0)
    return (1 + (0.5 + _series(z, lambda n: 1.0) / z) / z) / z + below


def _arcsinh(x: Node) -> Expression:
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
    first, base = _split(a)
    second, other = _split(b)
    return _scaled(first + second, base) if base is other else make(np.add, a, b)


def _multiply(a: Node, b: Node) -> Node:
    first, a = _split(a)
    second, b = _split(b)
    if a is ONE or b is ONE:
        return _scaled(first * second, a if b is ONE else b)
    if any(x.operation is np.reciprocal and x.arguments[0] is y for x, y in ((a, b), (b, a))):
        return as_node(first * second)
    return _scaled(first * second, make(np.multiply, a, b))


def _where(condition: Node, yes: Node, no: Node) -> Node:
    if condition.operation == "constant" or yes is no:
        return yes if condition.label else no
    return make(np.where, condition, yes, no)


def _whole_power(base: Node, exponent: int) -> Node:
    if exponent < 2:
        return base if exponent else ONE
    root = _whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _power(base: Node, exponent: Node) -> Expression:
    number = exponent.label if exponent.operation == "constant" else np.nan
    # Data can put a root at 0, where its derivative has no bound.
    if number % 1 == 0 or (number % 1 == 0.5 and base.depends == STATE):
        whole = _whole_power(base, int(abs(number)))
        positive = whole * np.sqrt(base) if number % 1 else whole
        return positive if number >= 0 else 1 / positive
    at_zero = np.where(exponent > 0, 0.0, np.where(exponent == 0, 1.0, np.inf))
    if exponent.depends == DATA:  # a whole one can take a negative base
        size = np.exp(exponent * np.log(abs(base)))
        return np.where(base == 0, at_zero, np.where(base < 0, (-1.0) ** exponent * size, size))
    return np.where(base == 0, at_zero, np.exp(exponent * np.log(base)))


def _times_log(factor: Node, logarithm: Node) -> Expression:
    """0 times an infinite logarithm is 0. A parameter at 0 otherwise keeps its derivative."""
    vanishes = factor == 0
    if factor.depends & STATE:
        vanishes = vanishes & ~(abs(logarithm) < np.inf)
    return np.where(vanishes, 0.0, factor * logarithm)


def _logaddexp(a: Node, b: Node) -> Expression:
    high, low = np.where(a > b, a, b), np.where(a > b, b, a)
    return high + np.where(low > -np.inf, np.log1p(np.exp(low - high)), 0.0)


def _wave(function: Callable[..., Expression], x: Node) -> Node:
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


def total(term: Expression) -> Node:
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


# Derivatives of a graph, as further graphs.

_MOST_TERMS = 24


def _normal_hazard(log_cdf: Node, x: Node) -> Node:
    """The density over the distribution function. Far out their logarithms would cancel."""
    return np.where(x < -300, -x - 1 / x, np.exp(-0.5 * x * x - LOG_ROOT_TAU - log_cdf))


# Each takes the node, its first argument and that argument's derivative.
_CHAIN_RULES: dict[Any, Callable[[Any, Any, Any], Any]] = {
    np.reciprocal: lambda f, x, dx: -f * (f * dx),
    np.sqrt: lambda f, x, dx: 0.5 * (dx / f),
    np.exp: lambda f, x, dx: f * dx,
    np.log: lambda f, x, dx: dx / x,
    log_ratio: lambda f, x, dx: dx / x,
    np.arcsinh: lambda f, x, dx: dx / np.sqrt(1 + x * x),
    np.sin: lambda f, x, dx: np.cos(x) * dx,
    np.cos: lambda f, x, dx: -np.sin(x) * dx,
    special.gammaln: lambda f, x, dx: special.digamma(x) * dx,
    special.digamma: lambda f, x, dx: trigamma(x) * dx,
    special.i0e: lambda f, x, dx: (special.i1e(x) - np.where(x < 0, -f, f)) * dx,
    special.i1e: lambda f, x, dx: (special.i0e(x) - f / x - np.where(x < 0, -f, f)) * dx,
    special.log_ndtr: lambda f, x, dx: _normal_hazard(f, x) * dx,
}


def _slope(node: Node, gradients: list[Node]) -> Expression:
    operation, arguments = node.operation, node.arguments
    if operation is np.add:
        return gradients[0] + gradients[1]
    if operation is np.multiply:
        for i, factor in enumerate(arguments):
            # The derivative of a standardised value is a multiple of that value, which `collected`
            # uses.
            if factor.operation is np.reciprocal and node.depends & ~factor.depends & DATA:
                return gradients[1 - i] * factor + node * (gradients[i] * factor.arguments[0])
        return gradients[0] * arguments[1] + arguments[0] * gradients[1]
    if operation is np.where:  # a NaN in the branch that is not taken stays there
        return np.where(arguments[0], gradients[1], gradients[2])
    if operation in (np.less, np.less_equal, np.equal):
        return ZERO
    return _CHAIN_RULES[operation](node, arguments[0], gradients[0])


def derivatives(roots: Iterable[Node], seeds: Mapping[Node, Expression]) -> list[dict[Node, Node]]:
    """Each root's derivative in each input that moves it. A seed is the input's own derivative."""
    roots = list(roots)
    found = {node: {node: as_node(seed)} for node, seed in seeds.items()}
    for node in ordered(roots, lambda node: not node.depends & STATE):
        if node not in found:
            below = [found[argument] for argument in node.arguments if node.depends & STATE]
            moving = dict.fromkeys(key for gradients in below for key in gradients)
            each = {
                key: _slope(node, [partials.get(key, ZERO) for partials in below]) for key in moving
            }
            found[node] = {key: slope for key, slope in each.items() if slope is not ZERO}
    return [found[root] for root in roots]


def collected(gradients: list[Node], formula: Node) -> list[Node]:
    """The same gradients, each as a sum of products of the data's terms times factors of the state.

    They then share most of their sums over steps. The formula's own nodes are not multiplied out,
    for it may be arranged to avoid cancellation.
    """
    whole = set(ordered([formula]))
    nodes = ordered(gradients, lambda node: node in whole or not node.depends & DATA)
    sums: dict[Node, dict[tuple[int, ...], Node]] = {}
    for place, node in enumerate(nodes):
        sums[node] = {(place,): ONE} if node.depends & DATA else {(): node}
        if node in whole or not node.depends & DATA or node.operation not in (np.add, np.multiply):
            continue
        first, second = (sums[argument].items() for argument in node.arguments)
        terms = [*first, *second]
        if node.operation is np.multiply:
            pairs = itertools.product(first, second)
            terms = [(tuple(sorted(a + b)), x * y) for (a, x), (b, y) in pairs]
        if len(terms) <= _MOST_TERMS:
            sums[node] = {}
            for places, factor in terms:
                sums[node][places] = sums[node].get(places, ZERO) + factor

    def product(places: tuple[int, ...]) -> Node:
        return functools.reduce(operator.mul, (nodes[place] for place in places), ONE)

    return [sum((f * product(places) for places, f in sums[s].items()), ZERO) for s in gradients]
