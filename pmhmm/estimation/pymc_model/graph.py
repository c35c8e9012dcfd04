"""A PyMC model as one compiled function of a flat vector."""

from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.rewriting.basic import topo_constant_folding

from pmhmm._compiled.kernels.trellis import Trellis, trellis_of
from pmhmm.distribution.hmm import checked_rows, stream_tables, with_known_states
from pmhmm.distribution.observed import as_floats
from pmhmm.distribution.ops import Stationary, log_likelihood
from pmhmm.distribution.tensors import Batched, check_not_random, peek
from pmhmm.estimation.pymc_model.series import HiddenSeries, joined_chains, observed_hmms
from pmhmm.model.repulsion import SEPARATION_TERM
from pmhmm.support.types import Array, Params, PmModel, Tensor


class ModelGraph(HiddenSeries):
    """`x` holds the variables as PyMC's transforms leave them, and `places` says where each is."""

    def __init__(self, model: PmModel) -> None:
        super().__init__(model, observed_hmms(model))
        if not self.data.n_obs:
            raise ValueError("Nothing is observed, so there is nothing to fit. Check the data.")
        self.others = [rv for rv in model.observed_RVs if rv not in self.hmms]
        self.potentials = [
            potential for potential in model.potentials if potential.name != SEPARATION_TERM
        ]

        with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
            initial = model.initial_point(random_seed=0)
        self.shapes = {
            rv.name: initial[model.rvs_to_values[rv].name].shape for rv in model.free_RVs
        }
        parts = [initial[model.rvs_to_values[rv].name].ravel() for rv in model.free_RVs]
        ends = np.cumsum([0, *map(len, parts)])
        self.places = dict(zip(self.shapes, map(slice, ends[:-1], ends[1:]), strict=True))
        # An ordered variable without an initial value starts with its gaps at log 0.
        self.initial = np.nan_to_num(np.concatenate(parts, dtype=float), posinf=0, neginf=0)
        self.x = pt.tensor("x", dtype="float64", shape=self.initial.shape)

    def __len__(self) -> int:
        return len(self.initial)

    def observed(self) -> list[Array]:
        """The values of the HMM variables, and then of the other observed ones."""
        others = (peek(as_floats(self.model.rvs_to_values[rv])) for rv in self.others)
        return [*self.values, *map(np.asarray, others)]

    def of_values(self, graphs: list[Tensor]) -> list[Tensor]:
        model = self.model
        return replace_rvs_by_values(
            graphs, rvs_to_values=model.rvs_to_values, rvs_to_transforms=model.rvs_to_transforms
        )

    def of_x(self, graphs: list[Tensor]) -> list[Tensor]:
        """Graphs of the model's value variables, as graphs of `x`."""
        parts = {}
        for rv in self.model.free_RVs:
            value = self.model.rvs_to_values[rv]
            part = self.x[self.places[rv.name]].reshape(self.shapes[rv.name])
            parts[value] = part.astype(value.dtype)
        return clone_replace(graphs, parts, rebuild_strict=False)

    def transform(self, rv: Tensor) -> Transform | None:
        return self.model.rvs_to_transforms[rv]

    def mask(self, rvs: list[Tensor]) -> Array:
        """The cells of `x` that belong to these variables."""
        mask = np.zeros(len(self), dtype=bool)
        for rv in rvs:
            mask[self.places[rv.name]] = True
        return mask

    def parents(self, graphs: list[Tensor]) -> list[Tensor]:
        """The free variables that these depend on directly."""
        used = set(ancestors(graphs, self.model.basic_RVs))
        return [rv for rv in self.model.free_RVs if rv in used]

    @staticmethod
    def is_centred_at_zero(rv: Tensor) -> bool:
        return not np.any(peek(support_point(rv)))

    @property
    def starts_stationary(self) -> bool:
        starts = [rv.owner.inputs[2] for rv in self.hmms]
        ops = (v.owner.op for v in ancestors(starts, self.model.basic_RVs) if v.owner)
        return any(isinstance(getattr(op, "core_op", op), Stationary) for op in ops)

    @property
    def starts_freely(self) -> bool:
        """Whether the distribution of the first state has parameters of its own."""
        moves, starts = (self.parents([rv.owner.inputs[i] for rv in self.hmms]) for i in (1, 2))
        return self.n_states > 1 and bool({*starts} - {*moves})

    def dims(self, name: str, values: Params) -> tuple[str, ...]:
        given = self.model.named_vars_to_dims.get(name) or ()
        given = (*given, *[None] * (values[name].ndim - 1 - len(given)))
        return tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given))


# The one compiled function of a PyMC model.
#
# Its inputs weigh the parts of the model, so the same code gives the likelihood, the posterior, a
# fold's likelihood, and a fit to given states.

# Keeps the logarithm of an impossible move, and its slope, finite.
_NO_MOVE = 1e-30


class TermWeights(NamedTuple):
    """How much each part counts.

    The recursion runs on the model's log densities at the `kept` steps, and on the `given` ones
    elsewhere. `densities` weighs the model's log densities on their own, `moves` the logarithms of
    its mean transition matrix, `others` each term of the other observed variables, `priors` each
    variable's prior and last any separation, and `jacobians` each variable's transform.
    """

    kept: Array
    given: Array
    densities: Array
    moves: Array
    others: Array
    priors: Array
    jacobians: Array


class Evaluation(NamedTuple):
    """The log densities of each stream, and the recursion on their sum."""

    tables: list[Array]
    trellis: Trellis


def _flat(terms: list[Tensor]) -> Tensor:
    return pt.concatenate([pt.zeros(0), *(term.ravel() for term in terms)])


def _folded(graphs: list[Tensor]) -> list[Tensor]:
    """PyMC knows an infinite bound only as a constant, and otherwise has no gradient for it."""
    return rewrite_graph(graphs, include=(), custom_rewrite=topo_constant_folding)


class CompiledModel:
    def __init__(self, model_graph: ModelGraph) -> None:
        self.model_graph, model = model_graph, model_graph.model
        self.shape = len(model_graph.data), model_graph.n_states
        self.cells = self.shape[0] * self.shape[1]
        counted = [*model_graph.others, *model_graph.potentials]
        others = _flat(model.logp(counted, sum=False) if counted else [])
        n_others = Batched({"x": model_graph.x}, model_graph.of_x([others]))(
            {"x": model_graph.initial[None]}
        )
        self.likelihood = TermWeights(
            kept=np.ones(self.shape[0], dtype=bool),
            given=np.zeros(self.shape),
            densities=np.zeros(self.shape),
            moves=np.zeros((model_graph.n_states, model_graph.n_states)),
            others=np.ones(n_others[0].shape[1]),
            priors=np.zeros(len(model.free_RVs) + 1),
            jacobians=np.zeros(len(model.free_RVs)),
        )
        terms = TermWeights(
            *(pt.tensor(dtype=a.dtype.name, shape=a.shape) for a in self.likelihood)
        )
        series, parts = self._series(terms)
        value, *parts = model_graph.of_x(
            [series + (terms.others * others).sum() + self._prior(terms), *parts]
        )
        value = rewrite_pregrad(value)
        check_not_random([value])
        gradient = pt.grad(value, model_graph.x, disconnected_inputs="ignore")
        self._function = compile_graph(
            [model_graph.x, *terms], [value, gradient, *parts], on_unused_input="ignore"
        )
        self._function.trust_input = True
        self._variables: dict[bool, Batched] = {}

    def _series(self, terms: TermWeights) -> tuple[Tensor, list[Tensor]]:
        """Their part of the value, and for each HMM variable its tables and then its chain."""
        model_graph = self.model_graph
        total = pt.zeros(())
        parts = []
        for rv, steps, values in zip(
            model_graph.hmms, model_graph.steps, model_graph.values, strict=True
        ):
            # Values go in first, for PyMC copies the graph of some emissions.
            inputs = _folded(model_graph.of_values(rv.owner.inputs))
            op = rv.owner.op
            tables = stream_tables(op, inputs, pt.constant(values, dtype="float64"))
            tables[0] = with_known_states(tables[0], inputs)
            table = sum(tables[1:], tables[0])
            chain = [*inputs[1:4], *op.split(inputs)[1]]
            used = pt.switch(terms.kept[steps, None], table, terms.given[steps])
            total += checked_rows(log_likelihood(used, *chain), *chain[:2])
            total += (terms.densities[steps] * pt.switch(pt.isinf(table), 0, table)).sum()
            moves = terms.moves * (len(values) / len(model_graph.data))
            total += (moves * pt.log(chain[0].mean(axis=0) + _NO_MOVE)).sum()
            parts += [*tables, *chain]
        return total, parts

    def _prior(self, terms: TermWeights) -> Tensor:
        model_graph, model = self.model_graph, self.model_graph.model
        priors = [
            *model.free_RVs,
            *(p for p in model.potentials if p not in model_graph.potentials),
        ]
        logs = model.logp(priors, jacobian=False, sum=False)
        total = pt.add(0.0, *(terms.priors[i] * log.sum() for i, log in enumerate(logs)))
        for number, rv in enumerate(model.free_RVs):
            if (transform := model_graph.transform(rv)) is not None:
                jacobian = transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs)
                total += terms.jacobians[number] * model_graph.of_values([jacobian])[0].sum()
        return total

    def posterior(self, jacobian: bool = False) -> TermWeights:
        jacobians = np.full(len(self.likelihood.jacobians), float(jacobian))
        return self.likelihood._replace(priors=np.ones(len(jacobians) + 1), jacobians=jacobians)

    def __call__(self, x: Array, terms: TermWeights) -> tuple[float, Array]:
        try:
            value, gradient = self._function(x, *terms)[:2]
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(x))
        return float(value), gradient

    def read(self, x: Array, kept: Array | None = None) -> Evaluation:
        """With gaps at the steps that are not `kept`."""
        parts = self._function(x, *self.likelihood)[2:]
        n_streams = len(self.model_graph.streams)
        size = len(parts) // len(self.model_graph.hmms)
        each = [parts[first : first + size] for first in range(0, len(parts), size)]
        tables = [
            np.concatenate([outputs[i] for outputs in each], dtype=float) for i in range(n_streams)
        ]
        if kept is not None:
            tables = [np.where(kept[:, None], table, 0.0) for table in tables]
        chain = joined_chains(
            [[np.array(part) for part in outputs[n_streams:]] for outputs in each]
        )
        return Evaluation(tables, trellis_of(sum(tables[1:], tables[0]), *chain))

    def variables(self, x: Array, derived: bool = True) -> Params:
        """The free and the `derived` ones, at each row of `x`."""
        model_graph, model = self.model_graph, self.model_graph.model
        variables = [*model.free_RVs, *model.deterministics] if derived else model.free_RVs
        if derived not in self._variables:
            graphs = model_graph.of_x(model_graph.of_values(variables))
            self._variables[derived] = Batched(
                {"x": model_graph.x}, graphs, 100 + self.cells * derived
            )
        values = self._variables[derived]({"x": x})
        return {variable.name: value for variable, value in zip(variables, values, strict=True)}
