"""A number that records what NumPy does to it.

A formula that is called with nodes leaves a graph of a few primitive operations. Equal
expressions are one node, so that nothing is computed twice and a graph can key a cache.
"""

import functools
import numbers
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

# What a node's value depends on. A sum over steps is known only after the loop over them.
DATA, STATE, SUMMED = 1, 2, 4
# Functions that are written with the primitives, and the primitives' own simplifications.
RULES: dict[Any, Callable[..., Any]] = {}


class Untraceable(TypeError):
    """A formula does something that has no place in a graph."""


def _binary(function: Any, swapped: bool = False) -> Any:
    return lambda a, b: apply(function, b, a) if swapped else apply(function, a, b)


class Node:
    """`operation` is a function of `arguments`, "constant", "input", "data", "cell" or "total"."""

    __slots__ = ("__weakref__", "arguments", "depends", "label", "operation")

    def __init__(
        self, operation: Any, arguments: tuple["Node", ...], label: Any, depends: int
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

    def __reduce__(self) -> tuple[Any, ...]:
        again = functools.partial(make, label=self.label, depends=self.depends)
        return again, (self.operation, *self.arguments)

    def __neg__(self) -> Any:
        return -1.0 * self

    def __abs__(self) -> Any:
        return apply(np.abs, self)

    def __invert__(self) -> Any:
        return 1.0 - self

    def __bool__(self) -> bool:
        raise Untraceable("A traced value has no truth. Use np.where.")

    def __getattr__(self, name: str) -> Any:
        """NumPy applies exp to an array of objects by calling a method of that name."""
        if not isinstance(getattr(np, name, None), np.ufunc):
            raise AttributeError(f"A traced value has no {name!r}.")
        return functools.partial(apply, getattr(np, name), self)

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        return NotImplemented if method != "__call__" or options else apply(ufunc, *arguments)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return apply(function, *arguments) if function in RULES and not options else NotImplemented


_NODES: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def make(operation: Any, *arguments: Node, label: Any = None, depends: int = 0) -> Node:
    """The one node of this operation and these arguments, as they are."""
    key = (operation, label, *map(id, arguments))
    node = _NODES.get(key)
    if node is None:
        for argument in () if depends else arguments:
            depends |= argument.depends
        node = _NODES[key] = Node(operation, arguments, label, depends)
    return node


def as_node(value: Any) -> Node:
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


def apply(function: Any, *arguments: Any) -> Any:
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
    roots: Iterable[Node], is_leaf: Callable[[Node], Any] = lambda node: False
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


def _in_floats(function: Any, *arguments: Any) -> Any:
    """NumPy adds truth values as truth values."""
    return np.asarray(function(*arguments), dtype=float)


def evaluate(
    roots: Iterable[Node],
    given: Mapping[Node, Any],
    call: Callable[..., Any] = _in_floats,
) -> list[Any]:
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
