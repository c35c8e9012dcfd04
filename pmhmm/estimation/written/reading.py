"""A PyMC model as graphs of one flat vector, and its series as `Observations`."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pmhmm.data.observations import Observations
from pmhmm.distribution.gaps import as_floats
from pmhmm.distribution.hmm import HMMRV
from pmhmm.distribution.ops import Stationary, has_likelihood_op
from pmhmm.distribution.tensors import peek, peek_shape
from pmhmm.model.repulsion import SEPARATION_TERM
from pmhmm.support.types import Array, Model, Params, Tensor

_WRITE_ONE = "Write the series as pmhmm.HMM(name, transition, emission, observed=y)."


def _observed_hmms(model: Model) -> list[Tensor]:
    if not isinstance(model, pm.Model):
        hint = " Call it with a number of states." * callable(model)
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}.{hint}")
    hmms = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, HMMRV)]
    if not hmms and has_likelihood_op(model.potentials):
        raise ValueError(
            "The model has no observed pmhmm.HMM: a potential of hmm_logp does not say what the "
            f"data and their gaps are. {_WRITE_ONE} A pm.CustomDist can hold your own density."
        )
    if not hmms:
        raise ValueError(f"The model has no observed pmhmm.HMM. {_WRITE_ONE}")
    if not model.free_RVs:
        raise ValueError("The model has no free variables, so there is nothing to fit.")
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float") or isinstance(rv.owner.op, HMMRV):
            raise ValueError(
                f"The free variable {rv.name!r} is discrete or a hidden series, and a fit needs "
                "continuous parameters. Marginalise it, or fit each of its values."
            )
    return hmms


def _check_alike(hmms: list[Tensor], values: list[Array]) -> None:
    """Several HMM variables count as sequences of one series."""
    kinds = {
        (
            peek_shape(rv.owner.inputs[1])[-1],
            own.shape[1:],
            tuple((stream.columns, stream.discrete) for stream in rv.owner.op.streams),
        )
        for rv, own in zip(hmms, values, strict=True)
    }
    stays = any(rv.owner.op.split(rv.owner.inputs)[1] for rv in hmms)
    if len(kinds) > 1 or (stays and len(hmms) > 1):
        raise ValueError(
            f"The HMM variables {[rv.name for rv in hmms]} differ in their states or columns, or "
            "are semi-Markov, so they are not sequences of one series. Join them with `lengths` or "
            "as streams, or fit each on its own."
        )


def _labels(model: Model, rv: Tensor, axis: int, size: int) -> pd.Index | None:
    dims = model.named_vars_to_dims.get(rv.name) or ()
    labels = model.coords.get(dims[axis]) if axis < len(dims) else None
    if labels is None or len(labels) != size:
        return None
    return pd.Index(labels, name=dims[axis], tupleize_cols=False)


def _stream_names(rv: Tensor) -> tuple[Any, ...]:
    names = []
    for stream in rv.owner.op.streams:
        if isinstance(stream.columns, tuple):
            names += [f"{stream.name}[{i}]" for i in range(stream.columns[1] - stream.columns[0])]
        elif stream.columns is not None:
            names.append(stream.name)
    return tuple(names)


def _observations(model: Model, hmms: list[Tensor], values: list[Array]) -> Observations:
    sequences = []
    for rv, own in zip(hmms, values, strict=True):
        sequences += np.split(own, np.cumsum(np.asarray(peek(rv.owner.inputs[3])))[:-1])
    data = Observations(sequences)
    index = _labels(model, hmms[0], 0, len(data))
    if (columns := _labels(model, hmms[0], 1, len(data.columns))) is not None:
        data = data.changed(columns=tuple(columns))
    elif names := _stream_names(hmms[0]):
        # The streams are in the order of the emissions, so results must say which is which.
        data, index = (
            data.changed(columns=names),
            pd.RangeIndex(len(data)) if index is None else index,
        )
    if not data.n_obs:
        raise ValueError("Nothing is observed, so there is nothing to fit. Check the data.")
    return data.changed(index=index, settled=True)


class Written:
    """`x` holds the variables as PyMC's transforms leave them, and `cells` says where each is.

    Several HMM variables lie end to end in `data`, where each has its `steps`.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.hmms = model, _observed_hmms(model)
        self.values = [
            np.asarray(peek(as_floats(model.rvs_to_values[rv], missing=rv.owner.inputs[4])))
            for rv in self.hmms
        ]
        _check_alike(self.hmms, self.values)
        self.data = _observations(model, self.hmms, self.values)
        ends = np.cumsum([0, *map(len, self.values)])
        self.steps = list(map(slice, ends[:-1], ends[1:]))
        self.n_states = int(peek_shape(self.hmms[0].owner.inputs[1])[-1] or 0)
        self.streams = self.hmms[0].owner.op.streams
        self.others = [rv for rv in model.observed_RVs if rv not in self.hmms]
        self.potentials = [own for own in model.potentials if own.name != SEPARATION_TERM]

        with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
            initial = model.initial_point(random_seed=0)
        self.shapes = {
            rv.name: initial[model.rvs_to_values[rv].name].shape for rv in model.free_RVs
        }
        parts = [initial[model.rvs_to_values[rv].name].ravel() for rv in model.free_RVs]
        ends = np.cumsum([0, *map(len, parts)])
        self.cells = dict(zip(self.shapes, map(slice, ends[:-1], ends[1:]), strict=True))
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

    def given(self, graphs: list[Tensor], values: dict[str, Tensor]) -> list[Tensor]:
        """With these in place of the free variables of the same names."""
        own = {rv: values[rv.name] for rv in self.model.free_RVs}
        return replace_rvs_by_values(graphs, rvs_to_values=self.model.rvs_to_values | own)

    def of_x(self, graphs: list[Tensor]) -> list[Tensor]:
        """Graphs of the model's value variables, as graphs of `x`."""
        parts = {}
        for rv in self.model.free_RVs:
            value = self.model.rvs_to_values[rv]
            part = self.x[self.cells[rv.name]].reshape(self.shapes[rv.name])
            parts[value] = part.astype(value.dtype)
        return clone_replace(graphs, parts, rebuild_strict=False)

    def transform(self, rv: Tensor) -> Any:
        return self.model.rvs_to_transforms[rv]

    def mask(self, rvs: list[Tensor]) -> Array:
        """The cells of `x` that belong to these variables."""
        mask = np.zeros(len(self), dtype=bool)
        for rv in rvs:
            mask[self.cells[rv.name]] = True
        return mask

    def parents(self, graphs: list[Tensor]) -> list[Tensor]:
        """The free variables that these depend on directly."""
        used = set(ancestors(graphs, self.model.basic_RVs))
        return [rv for rv in self.model.free_RVs if rv in used]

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
