"""A family's formulas as graphs, and what follows from them."""

import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmhmm.emissions.base.sample import Sample
from pmhmm.parameters.kinds import LINKS
from pmhmm.support.types import Array, Hyper
from pmhmm.tracing.derivatives import collected, derivatives
from pmhmm.tracing.functions import total
from pmhmm.tracing.graph import (
    DATA,
    ZERO,
    Node,
    apply,
    as_node,
    cell_input,
    data_input,
    evaluate,
    ordered,
    state_input,
)
from pmhmm.tracing.program import SEEN

Y, EXPOSURE = data_input("y"), data_input("exposure")
MASS = total(1.0)


class Terms(NamedTuple):
    """What a closed-form M-step may use. `hyper` is None for maximum likelihood.

    For each parameter, `free` is 1 unless it is fixed, and `counted` is a state's share of its
    prior, which is less than 1 if it is tied.
    """

    y: Any
    exposure: Any
    p: dict[str, Any]
    free: dict[str, Any]
    counted: dict[str, Any]
    hyper: Hyper | None


class Ratio(NamedTuple):
    """An estimate, or for a standard deviation its square. A tied one pools both over states."""

    top: Any
    bottom: Any


class Formulas(NamedTuple):
    """Their inputs are the rows of `p`, `free` and `counted`, then the unit, then `hyper`."""

    density: Node
    log_prior: Node
    ratios: tuple[Node, ...] | None  # all the tops, then all the bottoms
    width: Node | None


def _trace(
    family: Any, exposed: bool, hyper_keys: tuple[Any, ...] | None, shifted: tuple[str, ...]
) -> Formulas | None:
    names = list(family.layout())
    rows = map(state_input, range(3 * len(names) + 1 + len(hyper_keys or ())))
    p, free, counted = ({name: next(rows) for name in names} for _ in range(3))
    hyper = None if hyper_keys is None else dict(zip(hyper_keys, list(rows)[1:], strict=True))
    terms = Terms(Y, EXPOSURE if exposed else 1.0, p, free, counted, hyper)
    try:
        moved = {n: family.layout()[n].shifted(p[n], cell_input(n)) for n in shifted}
        density = as_node(family.logpdf(Y, p | moved, terms.exposure))
        laws = {} if hyper is None else family.priors(hyper, p)
        prior = sum(np.where(counted[n] > 0, counted[n] * laws[n].logpdf(p[n]), 0.0) for n in laws)
    except Exception as error:  # the formulas are the user's, and then run in NumPy instead
        logging.getLogger("pmhmm").info("The %s family is not compiled: %r", family.name, error)
        return None
    ratios = family.closed_form(terms)
    flat = ratios and tuple(as_node(ratios[name][i]) for i in range(2) for name in names)
    return Formulas(density, as_node(prior), flat, _width(family, p))


def _width(family: Any, p: dict[str, Node]) -> Node | None:
    try:
        return None if family.discrete else as_node(family.width(p))
    except Exception:  # a search then finds a collapse only between its rounds
        return None


_remembered = functools.lru_cache(256)(_trace)


def traced(
    family: Any, sample: Sample, hyper: Hyper | None, shifted: tuple[str, ...]
) -> Formulas | None:
    """None if a formula cannot be traced."""
    if any(np.ndim(value) for value in (hyper or {}).values()):
        return None
    # A user's formula may read a name that has changed since it was last traced.
    trace: Callable[..., Any] = _remembered if family.built_in else _trace
    formulas = trace(family, sample.exposed, None if hyper is None else tuple(hyper), shifted)
    return formulas and formulas._replace(density=_pruned_for(sample, formulas.density))


def _on_data(sample: Sample, nodes: tuple[Node, ...]) -> list[Any]:
    with np.errstate(all="ignore"):
        return evaluate(nodes, {Y: sample.values, EXPOSURE: sample.exposure, SEEN: sample.seen})


def features(sample: Sample, nodes: tuple[Node, ...]) -> Array:
    """The values of nodes that depend on the data alone, with a row for each, and 0 at gaps."""
    if nodes not in sample.derived:
        rows = sample.derived[nodes] = np.zeros((len(nodes), len(sample.values)))
        for row, values in zip(rows, _on_data(sample, nodes), strict=True):
            np.copyto(row, values, where=sample.seen)
    return sample.derived[nodes]


@functools.lru_cache(256)
def _conditions(density: Node) -> tuple[Node, ...]:
    choices = (node.arguments[0] for node in ordered([density]) if node.operation is np.where)
    return tuple(dict.fromkeys(node for node in choices if node.depends == DATA))


@functools.lru_cache(256)
def _pruned(density: Node, truths: tuple[bool | None, ...]) -> Node:
    pairs = zip(_conditions(density), truths, strict=True)
    settled = {condition: float(truth) for condition, truth in pairs if truth is not None}
    return as_node(evaluate([density], settled, apply)[0])


def _pruned_for(sample: Sample, density: Node) -> Node:
    """Without the branches that no step takes, such as that for very large counts."""
    if density not in sample.derived:
        taken = [values[sample.seen] != 0 for values in _on_data(sample, _conditions(density))]
        truths = tuple(False if not each.any() else bool(each.all()) or None for each in taken)
        sample.derived[density] = _pruned(density, truths)
    return sample.derived[density]


@functools.lru_cache(256)
def shift_slope(density: Node, name: str) -> Node:
    shift = cell_input(name)
    return derivatives([density], {shift: 1.0})[0].get(shift, ZERO)


@functools.lru_cache(256)
def objective(density: Node, log_prior: Node, kinds: tuple[str, ...], order: int) -> Any:
    """Each state's objective (order 0), its slopes (1), or all that Newton's step needs (2).

    Those are the mass, the objective, the slopes, and the lower triangle of second derivatives.
    """
    if order == 0:
        return (total(density) + log_prior,)
    inputs, unit = list(map(state_input, range(len(kinds)))), state_input(3 * len(kinds))
    seeds = {
        node: unit if order == 2 and kind == "real" else LINKS[kind].slope(node)
        for node, kind in zip(inputs, kinds, strict=True)
    }

    def summed(root: Node) -> list[Node]:
        first = [derivatives([root], seeds)[0].get(node, ZERO) for node in inputs]
        if order == 1:
            return collected(first, root)
        second = derivatives(first, seeds)
        curves = [row.get(node, ZERO) for i, row in enumerate(second) for node in inputs[: i + 1]]
        return [root, *collected(first + curves, root)]

    pairs = zip(summed(density), summed(log_prior), strict=True)
    return (MASS,) * (order == 2) + tuple(total(term) + prior for term, prior in pairs)
