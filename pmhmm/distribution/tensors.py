"""Looking into a graph while a model is built, without compiling it."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_draws
from pymc.pytensorf import constant_fold, find_rng_nodes
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pmhmm.support.types import Array, Tensor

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


def is_random(tensors: list[Tensor]) -> bool:
    """Whether they depend on the value of a draw, and not just on its shape."""

    def inputs(tensor: Tensor) -> list[Tensor]:
        node = tensor.owner
        return [] if node is None or isinstance(node.op, Shape | Shape_i) else node.inputs

    return any(map(is_draw, walk(tensors, inputs)))


def _as_a_sampler_sees(tensor: Tensor) -> Tensor:
    """Prior draws ignore transforms such as `ordered`, so draw where the sampler moves instead.

    That also serves for a prior that cannot be drawn from.
    """
    model, used = pm.Model.get_context(error_if_none=False), set(ancestors([tensor]))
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
        own = {rng: pytensor.shared(np.random.default_rng()) for rng in find_rng_nodes([graph])}
        draw = compile_draws([], clone_replace(graph, own), random_seed=0, mode=INTERPRETED)
        for _ in range(count):
            with np.errstate(all="ignore"):
                value = np.asarray(draw())
            if np.isfinite(value).all():
                yield value
    except Exception:  # a free input, or a prior that cannot be drawn
        return
