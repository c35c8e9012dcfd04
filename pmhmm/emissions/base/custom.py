"""The PyMC distribution of a family that has none of its own."""

from typing import Any

import numpy as np
import pymc as pm

from pmhmm.support.types import Array, Tensor
from pmhmm.tracing.graph import as_node, state_input
from pmhmm.tracing.tensors import as_tensors


def custom_distribution(family: Any, p: dict[str, Tensor], exposure: Any) -> Tensor:
    names = list(family.layout())
    y, exposed, *own = inputs = [state_input(row) for row in range(2 + len(names))]
    try:
        density = as_node(family.logpdf(y, dict(zip(names, own, strict=True)), exposed))
    except Exception as error:
        raise TypeError(
            f"The {family.name} family needs a `pymc` method, for its logpdf cannot be traced."
        ) from error

    def logp(*tensors: Tensor) -> Tensor:
        return as_tensors([density], dict(zip(inputs, tensors, strict=True)))[0]

    def random(exposure: Array, *values: Array, rng: np.random.Generator, size: Any) -> Array:
        shape = np.broadcast(exposure, *values).shape if size is None else tuple(size)
        exposure, *flat = (np.broadcast_to(value, shape).ravel() for value in (exposure, *values))
        marginal = family.marginal(dict(zip(names, flat, strict=True)), exposure)
        return marginal.draw(len(exposure), rng).reshape(shape)

    return pm.CustomDist.dist(
        np.asarray(exposure, dtype=float),
        *(p[name] for name in names),
        logp=logp,
        random=random,
        dtype="int64" if family.discrete else "floatX",
        class_name=type(family).__name__,
    )
