"""How many parameters a PyMC model has, which variables are effects, and what may mislead."""

from typing import NamedTuple

import numpy as np

from pmhmm.distribution.tensors import peek_shape
from pmhmm.estimation.pymc_model.graph import ModelGraph
from pmhmm.estimation.pymc_model.laplace import MOST_EFFECTS
from pmhmm.estimation.pymc_model.starts import Preconditioner, Span
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.support.display import listing
from pmhmm.support.types import Array, Tensor


class Count(NamedTuple):
    """`doubts` bear on the criteria. `unidentified` names the variables that have no estimate.

    `effects` marks the cells that are integrated out, and `scales` those that set their spread. A
    model is `hierarchical` if it has effects that are not integrated out.
    """

    n_params: int
    unidentified: list[str]
    doubts: tuple[str, ...]
    effects: Array
    scales: Array
    hierarchical: bool


def _variables(graph: ModelGraph, cells: Array) -> list[Tensor]:
    return [rv for rv in graph.model.free_RVs if cells[graph.places[rv.name]].any()]


def _names(graph: ModelGraph, cells: Array) -> list[str]:
    return [rv.name for rv in _variables(graph, cells)]


def _tangled(span: Span) -> Array:
    """The cells that have an effect, but only in combination with others."""
    return np.asarray(
        (span.sizes > 0) & (np.linalg.norm(span.axes[~span.effective], axis=0) > 1e-4)
    )


def _random_effects(graph: ModelGraph, span: Span) -> list[Tensor]:
    """Variables whose prior has parameters of its own, or that do the same without centring.

    Those are indexed by a group, and the likelihood cannot tell them from the common parameters.
    """
    found = []
    of_states = graph.n_states * len(graph.data.columns)
    used, tangled = (_variables(graph, cells) for cells in (span.sizes > 0, _tangled(span)))
    n_groups = {index.max() + 1 for index in graph.indices if index.max() > 0}
    for rv in used:
        hyper = [parent for parent in graph.parents(rv.owner.inputs) if parent is not rv]
        # A conjugate prior lets a state's mean depend on its sd, which makes it no random effect.
        conjugate = {*hyper} <= {*used} and graph.mask([rv]).sum() <= of_states
        dims = (*(graph.model.named_vars_to_dims.get(rv.name) or ()), *[None] * rv.ndim)
        sizes = {n for n, dim in zip(peek_shape(rv), dims, strict=False) if dim not in STATE_DIMS}
        standard = not graph.transform(rv) and graph.is_centred_at_zero(rv)
        if (hyper and not conjugate) or (rv in tangled and standard and sizes & n_groups):
            found.append(rv)
    return found


def count(preconditioner: Preconditioner, integrate: bool) -> Count:
    """The directions in which the variables, but for any effects, change the model."""
    graph, x = preconditioner.compiled.model_graph, preconditioner.generic
    span, doubts = preconditioner.span_at(x), []
    random = _random_effects(graph, span)
    cells = graph.mask(random)
    parents = graph.mask(graph.parents([v for rv in random for v in rv.owner.inputs])) & ~cells
    bearing = parents | (_tangled(span) & ~cells & cells.any())
    positive = bearing & preconditioner.transformed
    scales = positive if positive.any() else bearing
    if hierarchical := bool(random) and not (integrate and cells.sum() <= MOST_EFFECTS):
        why = f"has over {MOST_EFFECTS} effects" if integrate else "is a MAP fit"
        doubts.append(
            f"Hierarchical prior: this {why}, and so does not integrate out "
            f"{listing(_names(graph, cells))}. Its criteria are not those of the hierarchical "
            "model, and make no choice."
        )
        cells = parents = np.zeros(len(x), dtype=bool)
    elif random:
        span = preconditioner.span_at(x, held=cells)
    n_seen = int(span.effective.sum())
    ignored = (span.sizes == 0) & ~cells
    n_params = n_seen + int((ignored & parents).sum())
    tangled = _tangled(span)
    ignored &= ~parents
    if graph.potentials:
        doubts.append(
            f"The potentials {listing([potential.name for potential in graph.potentials])} "
            "count as part of the log-likelihood. If they are priors or penalties, the criteria "
            "are off by them."
        )
    if ignored.any() and not hierarchical:
        doubts.append(
            f"The likelihood ignores {ignored.sum()} dimension(s), of "
            f"{listing(_names(graph, ignored))}. They are not counted as parameters."
        )
    if tangled.any() and not hierarchical:
        doubts.append(
            f"Not identified: of the {tangled.sum()} dimensions of "
            f"{listing(_names(graph, tangled))}, the likelihood sees only "
            f"{n_seen - ((span.sizes > 0) & ~tangled).sum()} combination(s), and only those are "
            "counted."
        )
    unidentified = _names(graph, ignored | tangled)
    return Count(n_params, unidentified, tuple(doubts), cells, scales & cells.any(), hierarchical)
