"""`pmhmm.HMM`, the PyMC distribution."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_shape
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise

from pmhmm.data.observations import Observations
from pmhmm.distribution import emission as emissions
from pmhmm.distribution.emission import Distributions, Stream
from pmhmm.distribution.fused import fused_likelihood, fused_softmax
from pmhmm.distribution.likelihood import Stays, chain_inputs, knows_times
from pmhmm.distribution.observed import (
    accept_gaps,
    as_floats,
    known_states_of,
    read_observed,
    sequences_of,
    with_exposure,
)
from pmhmm.distribution.ops import StatePath, StayPath, log_likelihood
from pmhmm.distribution.tensors import peek_shape
from pmhmm.support.types import Numeric, Tensor

_CUSTOM = CustomDistRV, CustomSymbolicDistRV
_OTHER_LENGTH = "The known_states are for another number of steps. Build the model on the new data."


class HMMRV(SymbolicRandomVariable):
    """Inputs: a generator, the three of `chain_inputs`, a mask, the emission's components, any
    dispersions of stays, and last 0 or minus infinity for each step and state that is allowed.
    """

    default_output = 1
    _print_name = ("HMM", "\\operatorname{HMM}")

    def __init__(
        self,
        *args: Any,
        streams: tuple[Stream, ...],
        groups: tuple[Hashable, ...] | None,
        **kwargs: Any,
    ) -> None:
        self.streams, self.groups = streams, groups
        super().__init__(*args, **kwargs)

    def update(self, node: Apply) -> dict[Tensor, Tensor]:
        return {node.inputs[0]: node.outputs[0]}

    def split(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """The components, and the dispersions if there are any."""
        end = 5 + sum(stream.count for stream in self.streams)
        return list(inputs[5:end]), list(inputs[end:-1])

    def by_state(self, components: list[Tensor], given: Tensor | None = None) -> Tensor:
        return by_state(self.streams, components, given)


def by_state(
    streams: tuple[Stream, ...], components: list[Tensor], given: Tensor | None = None
) -> Tensor:
    """The value that each state would emit at each step: (T, K) or (T, K, D).

    With `given` values, the draw of a gap is conditional on the cells observed beside it.
    """
    if given is not None:
        components = [
            c for stream in streams for c in emissions.conditioned(stream, components, given)
        ]
    draws = [stream.by_state(components) for stream in streams]
    if streams[0].columns is None:
        return draws[0]
    return pt.concatenate([pt.shape_padright(draw, 3 - draw.ndim) for draw in draws], axis=2)


def stream_tables(op: HMMRV, inputs: list[Tensor], value: Tensor) -> list[Tensor]:
    """Each stream's log densities, (T, K)."""
    value = as_floats(value, missing=inputs[4])
    n_states = inputs[1].shape[-1]
    components = op.split(inputs)[0]
    return [emissions.log_emission(stream, components, value, n_states) for stream in op.streams]


def with_known_states(table: Tensor, inputs: list[Tensor]) -> Tensor:
    return table + inputs[-1] if inputs[-1].ndim else table


def pieces(op: HMMRV, inputs: list[Tensor], value: Tensor) -> list[Tensor]:
    """An HMM variable as the recursions take it: the log densities, and then the chain."""
    logs = stream_tables(op, inputs, value)
    return [with_known_states(sum(logs[1:], logs[0]), inputs), *inputs[1:4], *op.split(inputs)[1]]


def checked_rows(logp: Tensor, *probabilities: Tensor) -> Tensor:
    # Numba takes seconds to compile a sum for each number of axes, and a prior needs that for two.
    matrices = [rows[0] if rows.type.shape[:-2] == (1,) else rows for rows in probabilities]
    sums_to_one = [pt.abs(rows.sum(axis=-1) - 1) < 1e-4 for rows in matrices]
    return check_parameters(logp, *sums_to_one, msg="each row of transition and initial sums to 1")


@_logprob.register(HMMRV)
def _hmm_logp(op: HMMRV, values: list[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    table, transition, initial, *rest = pieces(op, list(inputs), values[0])
    softmax = fused_softmax(transition, initial.shape[-1])
    # PyMC's own densities keep to where the tracer's functions hold, as a user's may not.
    custom = any(isinstance(c.owner.op, _CUSTOM) for c in op.split(inputs)[0])
    likelihood = log_likelihood if custom else fused_likelihood
    logp = likelihood(table, transition if softmax is None else softmax, initial, *rest)
    return checked_rows(logp, initial, *([transition] if softmax is None else []))


@_support_point.register(HMMRV)
def _hmm_support_point(op: HMMRV, rv: Tensor, *inputs: Tensor) -> Tensor:
    points = [
        pm.distributions.distribution.support_point(component) for component in op.split(inputs)[0]
    ]
    return op.by_state(points)[:, 0].astype(rv.dtype)


def _stream_shapes(emission: Mapping[Hashable, Tensor], n_steps: Tensor) -> list[list[Tensor]]:
    firsts = [emissions.components_of(item)[0] for item in emission.values()]
    return [[n_steps, *[first.shape[-1]] * first.owner.op.ndim_supp] for first in firsts]


def _streams(
    emission: Distributions, shapes: list[list[Tensor]]
) -> tuple[tuple[Stream, ...], list[Tensor], int | None]:
    several = isinstance(emission, Mapping)
    streams = []
    components: list[Tensor] = []
    counts = set()
    column = 0
    named = emission.items() if isinstance(emission, Mapping) else [(None, emission)]
    for (name, item), shape in zip(named, shapes, strict=True):
        given = emissions.components_of(item)
        listed = isinstance(item, list | tuple)
        emissions.check_covariates([x for component in given for x in component.owner.inputs])
        resized, n_states, varies = emissions.sized(given, listed, shape)
        columns: int | tuple[int, int] | None = None
        if several:
            width = int(peek_shape(pt.empty(shape[1:]))[0] or 1) if len(shape) > 1 else 1
            columns = (column, column + width) if len(shape) > 1 else column
            column = column + width
        streams.append(
            Stream(
                first=len(components),
                count=len(resized),
                listed=listed,
                ndim_supp=given[0].owner.op.ndim_supp,
                discrete=emissions.is_discrete(given[0]),
                mixed=len({type(component.owner.op) for component in given}) > 1,
                columns=columns,
                varies=varies,
                takes_gaps=emissions.takes_gaps(given[0]),
                name=name,
            )
        )
        components += resized
        counts.add(n_states)
    counts.discard(None)
    if len(counts) > 1:
        raise ValueError(
            "The streams have different numbers of states. Give each the same last axis."
        )
    return tuple(streams), components, counts.pop() if counts else None


class HMM(Distribution):
    """A hidden Markov model, with its states and its gaps marginalised.

    Parameters
    ----------
    name : str
        That of the variable in the model.
    transition : tensor of shape (K, K) or (T, K, K)
        Matrix t moves the chain into step t, so the one at a sequence's first step only sets a
        stationary start. `pmhmm.semi_markov` and `pmhmm.continuous_time` make it for other chains.
    emission : distribution, list of distributions, or dict of either
        As in `pm.Mixture`, a `.dist()` whose last batch axis is the state, or one for each state.
        It may vary over time. A dict gives independent streams.
    initial : "stationary", "uniform", or tensor of shape (K,) or (sequences, K)
        The distribution at each sequence's first step. If transitions vary, the stationary one is
        that of the sequence's first matrix.
    lengths : vector of integers, optional
        The lengths of sequences laid end to end.
    missing : boolean tensor, optional
        Marks gaps, for use with `pm.Data`, which refuses NaN. For streams it may be a dict.
    observed : data of shape (T,) or (T, D), optional
        May hold NaN. For streams, a DataFrame or dict; the variable then has a column for each.
        The exposure of an `Observations` multiplies the mean of a Poisson or negative binomial.
    groups : array of shape (T,), optional
        In place of `lengths`, the name of each row's sequence. A sequence's rows must be together.
    known_states : array of shape (T,) or (T, K), optional
        The state at each step, or -1 or NaN where it is unknown; or a boolean table of those that
        are possible. By default those of `observed`.
    **kwargs
        Such as `shape` and `dims`, as for any distribution, with time first. Without `observed`,
        one of those two or `lengths` says how long the series is.
    """

    rv_type = HMMRV

    def __new__(
        cls,
        name: str,
        transition: Numeric,
        emission: Distributions,
        initial: str | Numeric = "stationary",
        lengths: Numeric | None = None,
        missing: Numeric | None = None,
        *,
        observed: Any = None,
        groups: ArrayLike | None = None,
        known_states: ArrayLike | None = None,
        **kwargs: Any,
    ) -> Tensor:
        if "total_size" in kwargs:
            raise ValueError(
                "An HMM's steps are dependent, so it cannot take minibatches or total_size."
            )
        if observed is None and known_states is not None:
            raise ValueError("known_states are observations too. Give them with observed=.")
        if groups is not None:
            if lengths is not None:
                raise ValueError("Give either groups or lengths, not both.")
            lengths, kwargs["_groups"] = sequences_of(groups, observed)
        if observed is None:
            arguments = transition, emission, initial, lengths, missing
            return super().__new__(cls, name, *arguments, _keep_dtype=True, **kwargs)
        for item in emission.values() if isinstance(emission, Mapping) else [emission]:
            for component in emissions.components_of(item):
                emissions.check_density(component)
        values, streams = read_observed(
            observed, emission, missing, knows_times(transition), lengths
        )
        emission = with_exposure(emission, streams)
        data = streams[0].data
        if data is not None and len(data.lengths) > 1:
            if lengths is not None:
                raise ValueError(
                    "The data already have their sequences. Leave out groups and lengths."
                )
            lengths, kwargs["_groups"] = data.lengths, data.groups
        kwargs |= {
            "shape": tuple(values.shape),
            "_shapes": [list(stream.values.shape) for stream in streams],
            "_known_states": known_states_of(streams, known_states),
        }
        return super().__new__(
            cls, name, transition, emission, initial, lengths, observed=values, **kwargs
        )

    @classmethod
    def dist(
        cls,
        transition: Numeric,
        emission: Distributions,
        initial: str | Numeric = "stationary",
        lengths: Numeric | None = None,
        missing: Numeric | None = None,
        *,
        shape: Any = None,
        size: None = None,
        _shapes: list[list[Tensor]] | None = None,
        _keep_dtype: bool = False,
        _known_states: Observations | None = None,
        _groups: tuple[Hashable, ...] | None = None,
    ) -> Tensor:
        """The distribution outside a model. Its values are floats, so that NaN can mark a gap."""
        if size is not None or (shape is None and lengths is None):
            raise ValueError(
                "Say how long the series is with observed, shape, dims or lengths. For several "
                "sequences use lengths; HMM takes no size."
            )
        sizes = [
            pt.as_tensor(n) for n in convert_shape(pt.sum(lengths) if shape is None else shape)
        ]
        if _shapes is None and isinstance(emission, Mapping):
            _shapes = _stream_shapes(emission, sizes[0])
        elif _shapes is None:
            _shapes = [sizes] if len(sizes) > 1 else _stream_shapes({0: emission}, sizes[0])
        streams, components, n_states = _streams(emission, _shapes)
        given = transition if isinstance(transition, Stays) else [transition]
        emissions.check_covariates([*map(pt.as_tensor, given)])
        matrices, start, lengths, *stays = chain_inputs(
            transition, initial, lengths, sizes[0], n_states
        )
        mask = pt.constant(False) if missing is None else pt.as_tensor(missing)
        rng = pytensor.shared(np.random.default_rng())
        known = pt.constant(0.0)
        if _known_states is not None:
            if n_states is None or (possible := _known_states.possible_states(n_states)) is None:
                raise ValueError("With known_states, the emission needs a known number of states.")
            known = pt.constant(np.where(possible, 0.0, -np.inf))
            same = pt.eq(sizes[0], len(_known_states))
            lengths = CheckAndRaise(ValueError, _OTHER_LENGTH)(lengths, same)
        inputs: list[Tensor] = [rng, matrices, start, lengths, mask, *components, *stays, known]

        inner = [x.type() for x in inputs]
        options = by_state(streams, inner[5:])
        each = (options.shape[0], 2) if stays else options.shape[:1]
        next_rng, uniforms = pm.Uniform.dist(size=each, rng=inner[0]).owner.outputs
        path = (
            StayPath()(*inner[1:4], uniforms, inner[-2])
            if stays
            else StatePath()(*inner[1:4], uniforms)
        )
        draw = options[pt.arange(options.shape[0]), path]
        draw = draw if _keep_dtype else draw.astype("float64")
        op = HMMRV(
            inputs=inner,
            outputs=[next_rng, draw],
            ndim_supp=draw.ndim,
            streams=streams,
            groups=_groups,
        )
        op.output_types[op.default_output] = accept_gaps(draw.type)
        return op(*inputs)
