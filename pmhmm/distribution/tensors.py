"""Looking into a graph while a model is built, without compiling it."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, replace_rvs_by_values
from pymc.pytensorf import compile as compile_draws
from pymc.pytensorf import constant_fold, find_rng_nodes
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import node_rewriter, rewrite_graph, vectorize_graph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pmhmm.support.types import Array, Params, PmModel, Tensor

# Runs a graph through NumPy, which needs no compiler.
INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def peek(tensor: Tensor) -> Array | None:
    """A tensor's present value, with any random variable drawn, or None if it has none."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    try:
        with np.errstate(all="ignore"):
            return np.asarray(tensor.copy().eval(mode=INTERPRETED))
    except Exception:  # a free input, or a prior that cannot be drawn
        return None


def peek_shape(tensor: Tensor) -> tuple[int | None, ...]:
    """A tensor's present shape, as far as it is known."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    shape = peek(pt.as_tensor(constant_fold([tensor.shape], raise_not_constant=False)[0]))
    return tensor.type.shape if shape is None else tuple(shape.tolist())


def is_draw(tensor: Tensor) -> bool:
    op = getattr(getattr(tensor, "owner", None), "op", None)
    core = op.core_op if isinstance(op, Blockwise) else op
    return isinstance(core, RandomVariable | SymbolicRandomVariable)


def inputs_by_value(tensor: Tensor) -> list[Tensor]:
    """Those whose values it needs, and not just their shapes."""
    node = tensor.owner
    return [] if node is None or isinstance(node.op, Shape | Shape_i) else node.inputs


def is_random(tensors: list[Tensor]) -> bool:
    return any(map(is_draw, walk(tensors, inputs_by_value)))


def _as_a_sampler_sees(tensor: Tensor) -> Tensor:
    """Prior draws ignore transforms such as `ordered`, so draw where the sampler moves instead.

    That also serves for a prior that cannot be drawn from.
    """
    model = pm.Model.get_context(error_if_none=False)
    used = set(ancestors([tensor]))
    points = {}
    for rv in used.intersection(getattr(model, "free_RVs", ())):
        transform = model.rvs_to_transforms[rv]
        if transform is not None or peek(rv) is None:
            shape = peek_shape(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
            points[rv] = pm.Normal.dist(shape=shape).astype(rv.dtype)
    if not points:
        return tensor
    transforms = {rv: model.rvs_to_transforms[rv] for rv in points}
    return replace_rvs_by_values([tensor], rvs_to_values=points, rvs_to_transforms=transforms)[0]


def typical_values(tensor: Tensor, count: int) -> Iterator[Array]:
    """Up to `count` finite values that a random tensor can take, the same at every call."""
    try:
        graph = _as_a_sampler_sees(tensor)
        # Seeding must not touch the generators of the user's model.
        fresh = {rng: pytensor.shared(np.random.default_rng()) for rng in find_rng_nodes([graph])}
        draw = compile_draws([], clone_replace(graph, fresh), random_seed=0, mode=INTERPRETED)
        for _ in range(count):
            with np.errstate(all="ignore"):
                value = np.asarray(draw())
            if np.isfinite(value).all():
                yield value
    except Exception:  # a free input, or a prior that cannot be drawn
        return


# Evaluating a model's graph at many draws at once, through NumPy, with nothing to compile.

_CELLS_AT_ONCE = 1_000_000
_AS_IT_IS = Mode(linker="py", optimizer="merge")
# It gives an indexed stack an input for each step, which then takes minutes to vectorise.
_UNROLLS = ("local_subtensor_make_vector",)


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """NumPy has no sum or product of three arrays, so PyTensor would go element by element."""
    if len(node.inputs) <= 2:
        return None
    return [functools.reduce(node.op, node.inputs).astype(node.outputs[0].dtype)]


def check_not_random(graphs: list[Tensor]) -> None:
    if is_random(graphs):
        raise ValueError(
            "The model holds a random variable that is not one of its own, so its density is "
            "random. Give each parameter of a distribution a name in the model."
        )


class Batched:
    """`outputs` as a function of the named `inputs`. `cells` is the size of one draw's work."""

    def __init__(self, inputs: dict[str, Tensor], outputs: list[Tensor], cells: int = 100) -> None:
        self.names = list(inputs)
        self.chunk = max(_CELLS_AT_ONCE // cells, 1)
        self.inputs = [x.type() for x in inputs.values()]
        outputs = clone_replace(outputs, dict(zip(inputs.values(), self.inputs, strict=True)))
        # PyMC's densities rely on these rewrites to be stable, and to reject rather than raise.
        reject = in2out(local_check_parameter_to_ninf_switch)
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=reject)
        self.outputs = rewrite_graph(
            outputs, include=("canonicalize", "stabilize"), exclude=_UNROLLS
        )
        check_not_random(self.outputs)
        self._many: Any = None
        self._one: Any = None

    def _function(self, inputs: list[Tensor], outputs: list[Tensor]) -> Any:
        outputs = rewrite_graph(outputs, include=(), custom_rewrite=in2out(_in_pairs))
        return pytensor.function(inputs, outputs, mode=_AS_IT_IS, on_unused_input="ignore")

    def _together(self, arrays: list[Array]) -> list[Array]:
        if self._many is None:
            stacked = [pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in self.inputs]
            outputs = vectorize_graph(self.outputs, dict(zip(self.inputs, stacked, strict=True)))
            self._many = self._function(stacked, outputs)
        results, count = self._many(*arrays), len(arrays[0])
        return [
            np.broadcast_to(result, (count, *result.shape[result.ndim - output.ndim :]))
            for result, output in zip(results, self.outputs, strict=True)
        ]

    @np.errstate(all="ignore")
    def _evaluate(self, arrays: list[Array]) -> list[Array]:
        if self._one is None:
            try:
                return self._together(arrays)
            except Exception:  # not every op can be vectorised; a real fault is raised again below
                self._one = self._function(self.inputs, self.outputs)
        rows = [self._one(*map(np.asarray, point)) for point in zip(*arrays, strict=True)]
        return [np.array(column) for column in zip(*rows, strict=True)]

    def chunks(self, values: Params) -> Iterator[list[Array]]:
        arrays = [
            np.asarray(values[n], dtype=x.dtype)
            for n, x in zip(self.names, self.inputs, strict=True)
        ]
        for start in range(0, len(arrays[0]), self.chunk):
            yield self._evaluate([array[start : start + self.chunk] for array in arrays])

    def __call__(self, values: Params) -> list[Array]:
        return [np.concatenate(parts) for parts in zip(*self.chunks(values), strict=True)]


class NamedGraphs:
    """A model's graphs as functions of `inputs`, which are its free variables by name.

    They keep the data that the model has now, whatever `pm.set_data` does later.
    """

    cells = 100  # the size of one evaluation's work

    def __init__(self, model: PmModel) -> None:
        self.model = model
        self.inputs = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
        self._data = {
            leaf: pytensor.shared(leaf.get_value(), leaf.name, shape=leaf.type.shape)
            for leaf in (*model.data_vars, *model.dim_lengths.values())
            if isinstance(leaf, SharedVariable)
        }

    def named(self, graphs: list[Tensor]) -> list[Tensor]:
        model = self.model
        values = {rv: self.inputs[rv.name] for rv in model.free_RVs}
        values |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        graphs = replace_rvs_by_values(graphs, rvs_to_values=values)
        return clone_replace(graphs, self._data) if self._data else graphs

    def batched(self, graphs: list[Tensor], cells: int | None = None) -> Batched:
        """For graphs of the `inputs`."""
        return Batched(self.inputs, graphs, cells or self.cells)


# The transforms of a PyMC model's variables.


def links_of(transform: object) -> list[transforms.Transform]:
    if transform is None:
        return []
    return [
        link for part in getattr(transform, "transform_list", ()) for link in links_of(part)
    ] or [transform]


def is_ordering(link: object) -> bool:
    return isinstance(link, transforms.Ordered)


def without_ordering(transform: object) -> transforms.Transform | None:
    """Permuting states must keep points in the space, so the bridge drops any ordering."""
    links = [link for link in links_of(transform) if not is_ordering(link)]
    if len(links) == len(links_of(transform)):
        return transform
    return transforms.Chain(links) if len(links) > 1 else next(iter(links), None)


def extra_links(model: PmModel, rv: Tensor) -> list[transforms.Transform]:
    """The parts of a transform that the distribution does not ask for, and that may cut it."""

    def kind(link: object) -> tuple[type, object]:
        # Intervals differ only in the function that gives their bounds.
        return type(link), getattr(getattr(link, "args_fn", None), "__code__", None)

    default_kinds = [
        kind(link) for link in links_of(transforms._default_transform(rv.owner.op, rv))
    ]
    return [
        link for link in links_of(model.rvs_to_transforms[rv]) if kind(link) not in default_kinds
    ]
