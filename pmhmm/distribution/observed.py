"""What a user passes as `observed`, as one tensor of floats with NaN at the gaps."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.type import TensorType

from pmhmm.data.grid import on_grid
from pmhmm.data.inputs import aligned, as_pandas
from pmhmm.data.observations import Observations, as_observations, refuse_codes
from pmhmm.distribution.emission import (
    PARTLY_MISSING,
    Distributions,
    components_of,
    is_discrete,
    takes_gaps,
)
from pmhmm.distribution.tensors import peek
from pmhmm.support.types import Array, Numeric, Tensor

# Gaps in tensors. PyTensor drops an array's mask without a word, and integers have no NaN.


def with_gaps(values: Tensor, missing: Numeric | None) -> Tensor:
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
    gap_type = TensorType(plain.dtype, shape=plain.shape)
    gap_type.filter_variable = functools.partial(_observation, plain)
    return gap_type


_WITH_ATOMS = (pm.Categorical, pm.Censored, pm.DiracDelta, pm.Mixture)
_FROM_ZERO = (pm.Poisson, pm.NegativeBinomial, pm.Binomial, pm.Bernoulli, pm.Categorical)


def _check_even(data: Observations, sizes: Numeric | None) -> None:
    """The user's covariates go by position, so no row can be moved or added here."""
    known = None if sizes is None else peek(pt.as_tensor(sizes))
    if known is not None and known.sum() == len(data) and len(data.lengths) == 1:
        data = data.changed(lengths=np.asarray(known, np.int64))
    steps = on_grid(data)
    if steps.bursts is not None or (data.rows is None and steps.rows is not None):
        raise ValueError(
            "HMM takes the rows as equal steps, but their times are out of order or some are "
            "absent. Use sort_index() and asfreq() on the data and any covariates, or "
            "transition=pmhmm.continuous_time(...). To take them as they are, use to_numpy()."
        )


class Observed(NamedTuple):
    """One stream's values, with their `data` unless they came as a tensor."""

    values: Tensor
    data: Observations | None


def _stream(
    values: Any,
    emission: Distributions,
    missing: Numeric | None,
    timed: bool,
    sizes: Numeric | None,
) -> Observed:
    data = None
    if isinstance(values, Variable):
        guard_data(values)
        tensor = values.astype("float64")
    else:
        data = as_observations(values)
        data.require_numbers()
        data.warn()
        if not timed:  # else the transitions know the times
            _check_even(data, sizes)
        if data.rows is not None:
            raise ValueError(
                "The sequences are interleaved, or run backwards. Sort the rows, and any "
                "covariates, by sequence and time."
            )
        tensor = pt.constant(np.array(data.values if data.is_vector else data.values[:, 0]))
    if missing is not None:
        tensor = with_gaps(tensor, missing)
    now = peek(tensor)
    if now is not None and now.ndim <= 2:
        checked = Observations([now])
        _check_values(checked if data is None else data.changed(values=checked.values), emission)
    constant = now is not None and all(
        isinstance(leaf, Constant) for leaf in graph_inputs([tensor])
    )
    return Observed(pt.constant(now) if constant else tensor, data)


def _check_values(data: Observations, emission: Distributions) -> None:
    components = components_of(emission)
    gaps = np.isnan(data.values)
    if takes_gaps(components[0]):  # its family has checked them
        return
    for column, values in enumerate(np.nan_to_num(data.values).T):
        if not any(isinstance(component.owner.op, _WITH_ATOMS) for component in components):
            refuse_codes(data, data.values[:, column], data.columns[column], ())
        if is_discrete(components[0]):
            data.require(
                values != np.floor(values), "a discrete emission needs whole numbers", column
            )
        if all(isinstance(component.owner.op, _FROM_ZERO) for component in components):
            data.require(values < 0, "counts must be at least 0", column)
    partial = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))
    if partial.size and any(
        c.owner.op.ndim_supp and not isinstance(c.owner.op, pm.MvNormal) for c in components
    ):
        raise ValueError(f"{PARTLY_MISSING} The first is at {data.where(partial[0])}.")


def read_observed(
    observed: Any,
    emission: Distributions,
    missing: Numeric | None,
    timed: bool,
    lengths: Numeric | None,
) -> tuple[Tensor, list[Observed]]:
    """All the values, and each stream."""
    if not isinstance(emission, Mapping):
        stream = _stream(observed, emission, missing, timed, lengths)
        return stream.values, [stream]
    observed = as_pandas(observed)
    if isinstance(observed, Observations | list):
        data = as_observations(observed)
        observed = {name: data.select([i], is_vector=False) for i, name in enumerate(data.columns)}
    if not isinstance(observed, Mapping | pd.DataFrame) or any(
        key not in observed for key in emission
    ):
        raise ValueError(
            f"For streams, observed must be a DataFrame or dict that has {list(emission)}."
        )
    masks = (
        missing if isinstance(missing, Mapping | pd.DataFrame) else dict.fromkeys(emission, missing)
    )
    streams = [_stream(observed[k], emission[k], masks.get(k), timed, lengths) for k in emission]
    parts = [stream.values for stream in streams]
    if len({int(size) for part in parts if (size := peek(part.shape[0])) is not None}) > 1:
        raise ValueError("The streams differ in length. Align them in time, with NaN for the gaps.")
    if all(isinstance(part, Constant) for part in parts):
        return pt.constant(np.column_stack([part.data for part in parts])), streams
    columns = [part[:, None] if part.ndim == 1 else part for part in parts]
    return pt.concatenate(columns, axis=1), streams


def sequences_of(groups: ArrayLike, observed: Any) -> tuple[Array, tuple[Hashable, ...] | None]:
    """The length and the name of each sequence."""
    if isinstance(groups, Variable):
        raise ValueError("groups must be an array. For a tensor such as pm.Data, use lengths.")
    if isinstance(observed, pd.Series | pd.DataFrame):
        groups = aligned(groups, observed.index, "groups")
    if np.ndim(groups) != 1:
        raise ValueError("groups must have one entry for each row, which names its sequence.")
    grouped = Observations(np.zeros(np.size(groups)), np.asarray(groups))
    if grouped.rows is not None:
        raise ValueError(
            "The sequences are interleaved. Sort the rows, and any covariates, by group and time."
        )
    return np.array(grouped.lengths), grouped.groups


def known_states_of(streams: list[Observed], given: ArrayLike | None) -> Observations | None:
    """Blank steps with the known states that are `given`, or else with the data's."""
    each = [stream.data for stream in streams if stream.data is not None]
    if given is None:
        carried = [data.known_states for data in each if data.known_states is not None]
        if not all(np.array_equal(known, carried[0]) for known in carried):
            raise ValueError("The streams have different known_states. Give them to one alone.")
        if not carried:
            return None
        given = carried[0]
    if isinstance(given, Variable):
        raise ValueError("known_states must be an array, not a tensor such as pm.Data.")
    given = aligned(given, each[0].index if each else None, "known_states")
    blank = np.zeros(int(peek(streams[0].values.shape[0]) or 0))
    return Observations(blank, known_states=given)


def _exposed(component: Tensor, exposure: Array) -> Tensor | None:
    op = component.owner.op
    exposure = exposure * pt.ones(component.shape)
    if isinstance(op, pm.Poisson):
        return pm.Poisson.dist(op.dist_params(component.owner)[0] * exposure)
    if isinstance(op, pm.NegativeBinomial):
        alpha, p = op.dist_params(component.owner)
        return pm.NegativeBinomial.dist(mu=alpha * (1 - p) / p * exposure, alpha=alpha)
    return None


def with_exposure(emission: Distributions, streams: list[Observed]) -> Distributions:
    """With the mean of every Poisson or negative binomial stream multiplied by its exposure."""
    by_name: Mapping[Hashable, Tensor] = (
        emission if isinstance(emission, Mapping) else {None: emission}
    )
    exposed = []
    changed: dict[Hashable, Tensor] = {}
    for (name, given), (_, data) in zip(by_name.items(), streams, strict=True):
        if data is None or data.exposure is None:
            continue
        if not np.all(data.exposure > 0):
            raise ValueError(
                "HMM needs a positive exposure at the gaps too, since it can draw their values. "
                "Fill it in there. That does not change the likelihood."
            )
        exposed.append(name)
        listed = isinstance(given, list | tuple)
        exposure = data.exposure if listed else data.exposure[:, None]
        each = [None if data.is_vector else _exposed(c, exposure) for c in components_of(given)]
        if all(component is not None for component in each):
            changed[name] = each if listed else each[0]
    if not exposed:
        return emission
    others = (c for name in exposed if name not in changed for c in components_of(by_name[name]))
    if not changed or any(map(is_discrete, others)):
        raise ValueError(
            "HMM can apply an exposure only to Poisson and NegativeBinomial emissions of single "
            "values. Put it into the emission's parameters, and leave it out of the Observations."
        )
    return {**by_name, **changed} if isinstance(emission, Mapping) else changed[None]
