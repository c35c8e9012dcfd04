"""The one compiled function of a written model.

Its inputs weigh the parts of the model, so the same code gives the likelihood, the posterior, a
fold's likelihood, and a fit to given states.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.rewriting.basic import topo_constant_folding

from pmhmm.distribution.graphs import Batched, check_not_random
from pmhmm.distribution.hmm import checked_rows, stream_tables
from pmhmm.distribution.ops import log_likelihood
from pmhmm.estimation.written.reading import Written
from pmhmm.kernels.inference import Trellis
from pmhmm.kernels.stay_trellis import trellis_of
from pmhmm.support.types import Array, Params, Tensor

# Keeps the logarithm of an impossible move, and its slope, finite.
_NO_MOVE = 1e-30


class Blend(NamedTuple):
    """How much each part counts.

    The recursion runs on the model's log densities at the `kept` steps, and on the `given` ones
    elsewhere. `densities` weighs the model's log densities on their own, `moves` the logarithms of
    its mean transition matrix, `others` each term of the other observed variables, and `jacobians`
    each variable's transform.
    """

    kept: Array
    given: Array
    densities: Array
    moves: Array
    others: Array
    prior: Array
    jacobians: Array


class Reading(NamedTuple):
    """The log densities of each stream, and the recursion on their sum."""

    tables: list[Array]
    trellis: Trellis


def _flat(terms: list[Tensor]) -> Tensor:
    return pt.concatenate([pt.zeros(0), *(term.ravel() for term in terms)])


def _folded(graphs: list[Tensor]) -> list[Tensor]:
    """PyMC knows an infinite bound only as a constant, and otherwise has no gradient for it."""
    return rewrite_graph(graphs, include=(), custom_rewrite=topo_constant_folding)


def _joined(chains: list[list[Array]]) -> list[Array]:
    """The chains of several HMM variables as that of one with all their sequences."""
    if len(chains) == 1:
        return chains[0]
    transitions, starts, lengths = zip(*chains, strict=True)

    def stacked(parts: tuple[Array, ...], counts: list[int]) -> Array:
        if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
            return parts[0]
        each = zip(parts, counts, strict=True)
        return np.concatenate([np.broadcast_to(part, (n, *part.shape[1:])) for part, n in each])

    return [
        stacked(transitions, [own.sum() for own in lengths]),
        stacked(starts, [len(own) for own in lengths]),
        np.concatenate(lengths),
    ]


class Surface:
    def __init__(self, written: Written) -> None:
        self.written, model = written, written.model
        self.shape = len(written.data), written.n_states
        self.cells = self.shape[0] * self.shape[1]
        counted = [*written.others, *written.potentials]
        others = _flat(model.logp(counted, sum=False) if counted else [])
        n_others = Batched({"x": written.x}, written.of_x([others]))({"x": written.initial[None]})
        self.likelihood = Blend(
            kept=np.ones(self.shape[0], dtype=bool),
            given=np.zeros(self.shape),
            densities=np.zeros(self.shape),
            moves=np.zeros((written.n_states, written.n_states)),
            others=np.ones(n_others[0].shape[1]),
            prior=np.zeros(()),
            jacobians=np.zeros(len(model.free_RVs)),
        )
        blend = Blend(*(pt.tensor(dtype=a.dtype.name, shape=a.shape) for a in self.likelihood))
        series, parts = self._series(blend)
        value, *parts = written.of_x(
            [series + (blend.others * others).sum() + self._prior(blend), *parts]
        )
        value = rewrite_pregrad(value)
        check_not_random([value])
        gradient = pt.grad(value, written.x, disconnected_inputs="ignore")
        self._function = compile_graph(
            [written.x, *blend], [value, gradient, *parts], on_unused_input="ignore"
        )
        self._function.trust_input = True
        self._variables: dict[bool, Batched] = {}

    def _series(self, blend: Blend) -> tuple[Tensor, list[Tensor]]:
        """Their part of the value, and for each HMM variable its tables and then its chain."""
        written, total, parts = self.written, pt.zeros(()), []
        for rv, steps, values in zip(written.hmms, written.steps, written.values, strict=True):
            # Values go in first, for PyMC copies the graph of some emissions.
            inputs, op = _folded(written.of_values(rv.owner.inputs)), rv.owner.op
            tables = stream_tables(op, inputs, pt.constant(values, dtype="float64"))
            table, chain = sum(tables[1:], tables[0]), [*inputs[1:4], *op.split(inputs)[1]]
            used = pt.switch(blend.kept[steps, None], table, blend.given[steps])
            total += checked_rows(log_likelihood(used, *chain), *chain[:2])
            total += (blend.densities[steps] * pt.switch(pt.isinf(table), 0, table)).sum()
            moves = blend.moves * (len(values) / len(written.data))
            total += (moves * pt.log(chain[0].mean(axis=0) + _NO_MOVE)).sum()
            parts += [*tables, *chain]
        return total, parts

    def _prior(self, blend: Blend) -> Tensor:
        written, model = self.written, self.written.model
        terms = [*model.free_RVs, *(p for p in model.potentials if p not in written.potentials)]
        total = blend.prior * model.logp(terms, jacobian=False)
        for number, rv in enumerate(model.free_RVs):
            if (transform := written.transform(rv)) is not None:
                jacobian = transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
                total += blend.jacobians[number] * written.of_values([jacobian])[0].sum()
        return total

    def posterior(self, jacobian: bool = False) -> Blend:
        jacobians = np.full(len(self.likelihood.jacobians), float(jacobian))
        return self.likelihood._replace(prior=np.ones(()), jacobians=jacobians)

    def __call__(self, x: Array, blend: Blend) -> tuple[float, Array]:
        try:
            value, gradient = self._function(x, *blend)[:2]
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        return float(value), gradient

    def read(self, x: Array, kept: Array | None = None) -> Reading:
        """With gaps at the steps that are not `kept`."""
        parts, n_streams = self._function(x, *self.likelihood)[2:], len(self.written.streams)
        size = len(parts) // len(self.written.hmms)
        each = [parts[first : first + size] for first in range(0, len(parts), size)]
        tables = [np.concatenate([own[i] for own in each], dtype=float) for i in range(n_streams)]
        if kept is not None:
            tables = [np.where(kept[:, None], table, 0.0) for table in tables]
        chain = _joined([[np.array(part) for part in own[n_streams:]] for own in each])
        return Reading(tables, trellis_of(sum(tables[1:], tables[0]), *chain))

    def variables(self, x: Array, derived: bool = True) -> Params:
        """The free and the `derived` ones, at each row of `x`."""
        written, model = self.written, self.written.model
        variables = model.free_RVs + model.deterministics * derived
        if derived not in self._variables:
            graphs = written.of_x(written.of_values(variables))
            self._variables[derived] = Batched({"x": written.x}, graphs, 100 + self.cells * derived)
        values = self._variables[derived]({"x": x})
        return {own.name: value for own, value in zip(variables, values, strict=True)}
