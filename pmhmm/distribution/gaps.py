"""Gaps in tensors. PyTensor drops an array's mask without a word, and integers have no NaN."""

import functools
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.type import TensorType

from pmhmm.distribution.tensors import peek
from pmhmm.support.types import Tensor


def with_gaps(values: Tensor, missing: Any) -> Tensor:
    """NaN where `missing`, a mask of steps or of cells, is set."""
    mask = pt.as_tensor(missing if isinstance(missing, Variable) else np.asarray(missing))
    now, marks = peek(values), peek(mask)
    if now is not None and marks is not None and marks.shape not in (now.shape, now.shape[:1]):
        raise ValueError(
            f"missing has shape {marks.shape}, but the values have {now.shape}. Make them agree."
        )
    return pt.switch(pt.shape_padright(pt.neq(mask, 0), values.ndim - mask.ndim), np.nan, values)


def as_floats(value: Tensor, missing: Tensor | None = None) -> Tensor:
    """An HMM's value with NaN at every gap. A `missing` without axes marks nothing."""
    if isinstance(value, Constant):
        value = pt.constant(np.ma.filled(value.data.astype("float64"), np.nan), dtype="float64")
    value = value.astype("float64")
    return value if missing is None or missing.ndim == 0 else with_gaps(value, missing)


class _WithoutMask(TensorType):
    """The type of what a `pm.Data` holds, made to turn a mask into NaN."""

    def filter(self, data: Any, *args: Any, **kwargs: Any) -> Any:
        if np.ma.is_masked(data):
            if not self.dtype.startswith("float"):
                raise ValueError(
                    "These data hold integers, which cannot mark a gap. Create them from floats, "
                    "or pass the gaps as HMM(missing=pm.Data(...))."
                )
            data = data.astype(self.dtype).filled(np.nan)
        return super().filter(data, *args, **kwargs)


def guard_data(values: Tensor) -> None:
    """`pm.set_data` lets a masked array through, and compiled code would read under the mask.

    The guard sits on the container, which every copy of a model takes with it.
    """
    for leaf in graph_inputs([values]):
        if isinstance(leaf, SharedVariable) and isinstance(leaf.type, TensorType):
            leaf.container.type = _WithoutMask(leaf.dtype, shape=leaf.type.shape)


def _observation(plain: TensorType, other: Any, allow_convert: bool = True) -> Tensor:
    if isinstance(other, Variable):
        guard_data(other)
        return plain.filter_variable(other, allow_convert)
    values = np.ma.filled(np.ma.asarray(other).astype("float64"), np.nan)
    gaps = np.isnan(values)
    if plain.dtype.startswith("float"):
        return plain.filter_variable(values.astype(plain.dtype), allow_convert)
    if np.any(values[~gaps] % 1 != 0):
        raise ValueError("A discrete emission needs whole numbers, with NaN for the gaps.")
    # The least integer stands under the mask, so that no complete series can equal this one.
    whole = np.where(gaps, np.iinfo(plain.dtype).min, values).astype(plain.dtype)
    constant = plain.filter_variable(whole, allow_convert)
    if gaps.any():
        constant.data = np.ma.masked_array(whole, gaps)
    return constant


def accept_gaps(plain: TensorType) -> TensorType:
    """An equal type, for the HMM variable, with which `pm.observe` takes NaN and masks."""
    own = TensorType(plain.dtype, shape=plain.shape)
    own.filter_variable = functools.partial(_observation, plain)
    return own
