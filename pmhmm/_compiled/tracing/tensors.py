"""A graph in PyTensor, for the parts of a model that PyMC does not have."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from pmhmm._compiled.tracing.graph import Node, evaluate
from pmhmm.support.types import Numeric, Tensor

_NAMES = {
    "multiply": "mul",
    "subtract": "sub",
    "divide": "true_div",
    "greater": "gt",
    "greater_equal": "ge",
    "not_equal": "neq",
    "absolute": "abs",
    "square": "sqr",
    "power": "pow",
    "less": "lt",
    "less_equal": "le",
    "equal": "eq",
    "where": "switch",
    "psi": "digamma",
    "trigamma": "tri_gamma",
}


def as_tensors(roots: Iterable[Node], given: Mapping[Node, Tensor]) -> list[Tensor]:
    import pytensor.tensor as pt

    spelt_out: dict[str, Callable[..., Tensor]] = {
        "log_ratio": lambda ratio, excess: pt.switch(
            abs(excess) < 0.3, pt.log1p(pt.clip(excess, -0.3, 0.3)), pt.log(ratio)
        ),
        "i0e": lambda x: pt.ive(0, x),
        "i1e": lambda x: pt.ive(1, x),
        "log_ndtr": lambda x: pt.log(pt.erfc(-x / 2**0.5) / 2),
    }

    def call(function: Callable[..., Numeric], *arguments: Tensor | float) -> Tensor:
        name = function.__name__
        tensors = (
            pt.cast(np.float64(a) if isinstance(a, float) else a, "float64") for a in arguments
        )
        return (spelt_out.get(name) or getattr(pt, _NAMES.get(name, name)))(*tensors)

    return evaluate(roots, given, call)
