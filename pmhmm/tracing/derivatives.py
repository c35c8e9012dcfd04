"""Derivatives of a graph, as further graphs."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special

from pmhmm.kernels.constants import LOG_ROOT_TAU
from pmhmm.tracing.functions import log_ratio, trigamma
from pmhmm.tracing.graph import DATA, ONE, STATE, ZERO, Node, as_node, ordered

_MOST_TERMS = 24
# Each takes the node, its first argument and that argument's slope.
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
    special.log_ndtr: lambda f, x, dx: np.exp(-0.5 * x * x - LOG_ROOT_TAU - f) * dx,
}


def _slope(node: Node, slopes: list[Node]) -> Any:
    operation, arguments = node.operation, node.arguments
    if operation is np.add:
        return slopes[0] + slopes[1]
    if operation is np.multiply:
        for i, factor in enumerate(arguments):
            # The slope of a standardised value is a multiple of that value, which `collected` uses.
            if factor.operation is np.reciprocal and node.depends & ~factor.depends & DATA:
                return slopes[1 - i] * factor + node * (slopes[i] * factor.arguments[0])
        return slopes[0] * arguments[1] + arguments[0] * slopes[1]
    if operation is np.where:  # a NaN in the branch that is not taken stays there
        return np.where(arguments[0], slopes[1], slopes[2])
    if operation in (np.less, np.less_equal, np.equal):
        return ZERO
    return _CHAIN_RULES[operation](node, arguments[0], slopes[0])


def derivatives(roots: Iterable[Node], seeds: Mapping[Node, Any]) -> list[dict[Node, Node]]:
    """Each root's slope in each input that moves it. A seed is the input's own rate of change."""
    roots, found = list(roots), {node: {node: as_node(seed)} for node, seed in seeds.items()}
    for node in ordered(roots, lambda node: not node.depends & STATE):
        if node not in found:
            below = [found[argument] for argument in node.arguments if node.depends & STATE]
            moving = dict.fromkeys(key for slopes in below for key in slopes)
            each = {key: _slope(node, [own.get(key, ZERO) for own in below]) for key in moving}
            found[node] = {key: slope for key, slope in each.items() if slope is not ZERO}
    return [found[root] for root in roots]


def collected(slopes: list[Node], formula: Node) -> list[Node]:
    """The same slopes, each as a sum of products of the data's terms times factors of the state.

    They then share most of their sums over steps. The formula's own nodes are not multiplied out,
    for it may be arranged to avoid cancellation.
    """
    whole = set(ordered([formula]))
    nodes = ordered(slopes, lambda node: node in whole or not node.depends & DATA)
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

    return [sum((f * product(places) for places, f in sums[s].items()), ZERO) for s in slopes]
