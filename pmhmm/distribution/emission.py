"""Any PyMC `.dist()` as an emission: its shape, and its log density with gaps marginalised."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import replace_rvs_by_values
from pymc.util import check_dist_not_registered
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from pmhmm.distribution.tensors import is_draw, is_random, peek, peek_shape
from pmhmm.support.types import Array, Tensor

PARTLY_MISSING = (
    "A step has only some cells missing, which can be marginalised for MvNormal alone. Make the "
    "whole step NaN, or give independent cells as streams."
)


# An emission: one `.dist()`, a list with one for each state, or a dict with either for each stream.
Distributions: TypeAlias = Tensor | Sequence[Tensor] | Mapping[Hashable, Tensor | Sequence[Tensor]]


def components_of(emission: Distributions) -> list[Tensor]:
    components: list[Tensor] = list(emission) if isinstance(emission, list | tuple) else [emission]
    for component in components or [None]:
        if not is_draw(component):
            raise TypeError(
                "emission must be a distribution made by .dist(), such as "
                "pm.Normal.dist(mu, sigma), "
                f"a list of them, or a dict of either; got {component!r}."
            )
        check_dist_not_registered(component)
    if len({(c.owner.op.ndim_supp, is_discrete(c)) for c in components}) > 1:
        raise ValueError(
            "The states' distributions must all be discrete or all continuous, and of one shape."
        )
    return components


def is_discrete(component: Tensor) -> bool:
    if isinstance(component.owner.op, pm.Censored):  # an infinite bound makes counts floats
        return is_discrete(component.owner.inputs[0])
    return not component.dtype.startswith("float")


def takes_gaps(component: Tensor) -> bool:
    """Whether its log density marginalises any cells that are NaN, as a built-in family's can."""
    return getattr(component.owner.op, "takes_gaps", False)


def check_covariates(tensors: list[Tensor]) -> None:
    """Refuse parameters that are NaN because of NaN in the data that they are built from."""
    for tensor in tensors:
        if not getattr(tensor, "dtype", "").startswith("float"):
            continue
        leaves = [leaf for leaf in graph_inputs([tensor]) if getattr(leaf, "ndim", 0)]
        held = [
            leaf.data if isinstance(leaf, Constant) else getattr(leaf, "get_value", int)()
            for leaf in leaves
        ]
        if any(np.isnan(value).any() for value in held):
            value = peek(tensor)
            if value is None or np.isnan(value).any():
                raise ValueError(
                    "A covariate or lagged value holds NaN. Covariates are fixed and cannot be "
                    "marginalised: fill them in, and make NaN the observations that relied on them."
                )


@dataclass(frozen=True)
class Stream:
    """Where one emission's components are among the HMM's, and its cells among the values.

    `columns` is None for the whole value. `varies` says whether the emission depends on time.
    PyMC hands `logp` some components as bare expressions, so what they are is recorded here:
    `mixed` says that the states have different kinds of distribution.
    """

    first: int
    count: int
    listed: bool
    ndim_supp: int
    discrete: bool
    mixed: bool
    columns: int | tuple[int, int] | None
    varies: bool
    takes_gaps: bool
    name: Hashable = None

    def components_of(self, components: list[Tensor]) -> list[Tensor]:
        return components[self.first : self.first + self.count]

    def cells(self, value: Tensor) -> Tensor:
        if self.columns is None:
            return value
        return value[:, self.columns if isinstance(self.columns, int) else slice(*self.columns)]

    def by_state(self, components: list[Tensor]) -> Tensor:
        """The components' draws, with the state as second axis."""
        selected = self.components_of(components)
        return (
            pt.stack(selected, axis=1)
            if self.listed
            else pt.moveaxis(selected[0], -1 - self.ndim_supp, 1)
        )


def sized(
    components: list[Tensor], listed: bool, shape: list[Tensor]
) -> tuple[list[Tensor], int | None, bool]:
    """The components resized to `shape`, the number of states, and whether they vary in time."""
    ndim_supp, result, varies = components[0].owner.op.ndim_supp, [], False
    batch = shape[: len(shape) - ndim_supp]
    now = [peek(size) for size in shape]
    n_states: int | None = len(components)
    for component in components:
        given = list(peek_shape(component))
        of_step, size = given, list(batch)
        if not listed and len(given) > ndim_supp:
            axis = len(given) - ndim_supp - 1
            n_states, of_step = given[axis], given[:axis] + given[axis + 1 :]
            size.append(component.shape[axis])
        fits = all(
            None in (a, b) or a in (1, b) for a, b in zip(of_step[::-1], now[::-1], strict=False)
        )
        if not batch or len(of_step) > len(shape) or not fits or (not listed and of_step is given):
            steps = tuple(None if size is None else int(size) for size in now)
            rule = (
                "a list has one distribution a state"
                if listed
                else "its last batch axis must be the state"
            )
            raise ValueError(
                f"An emission has shape {tuple(given)}, which does not suit "
                f"values of shape {steps}: "
                f"{rule}, and any axes before that must broadcast with the values, time first."
            )
        varies |= len(of_step) == len(shape) and component.type.shape[0] != 1
        result.append(change_dist_size(component, size))
        if result[-1].ndim != len(size) + ndim_supp:
            raise ValueError(
                "An emission ignores the size that it is asked for. In the `dist` function of a "
                "CustomDist, pass size=size to the distribution; for vectors, also give a "
                "signature such as '(n)->(n)'."
            )
    return result, n_states, varies


def check_density(component: Tensor) -> None:
    """Refuse a component whose log density PyMC cannot derive, or would leave random."""
    model = pm.Model.get_context(error_if_none=False)
    unknowns = {rv: rv.type() for rv in getattr(model, "basic_RVs", ())}
    alone = replace_rvs_by_values([component], rvs_to_values=unknowns)[0]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            logs = pm.logp(alone, alone.type())
    except (NotImplementedError, RuntimeError):
        logs = None
    if logs is None or is_random([logs]):
        raise ValueError(
            f"PyMC has no log density for the emission {component}. Give a CustomDist its `logp`, "
            "or a `dist` that is an invertible expression of one distribution."
        )
    if logs.ndim != component.ndim - component.owner.op.ndim_supp:
        raise ValueError(
            f"The log density of the emission {component} must have a term for each value. Do not "
            "sum it; for vectors, give the CustomDist a signature such as '(n)->(n)'."
        )


def _observed_part(cov: Tensor, seen: Tensor) -> Tensor:
    """Giving a missing cell the identity's row and column leaves the others' marginal."""
    return cov * seen[..., :, None] * seen[..., None, :] + pt.eye(cov.shape[-1]) * (
        1 - seen[..., None]
    )


def conditioned(stream: Stream, components: list[Tensor], value: Tensor) -> list[Tensor]:
    """A stream's draws, with each normal vector corrected to agree with its observed cells."""
    if stream.takes_gaps and stream.ndim_supp:
        raise ValueError("Only an unchanged built model of this family can fill gaps. Use that.")
    cells, draws = stream.cells(value), []
    for draw in stream.components_of(components):
        if isinstance(draw.owner.op, pm.MvNormal):
            given = cells if stream.listed else cells[..., None, :]
            cov = draw.owner.op.dist_params(draw.owner)[1]
            seen = 1.0 * ~pt.isnan(given)
            pull = pt.linalg.solve(
                _observed_part(cov, seen), pt.switch(seen, given - draw, 0), b_ndim=1
            )
            draw = draw + (cov * pull[..., None, :]).sum(axis=-1)
        draws.append(draw)
    return draws


def _vector_normal(component: Tensor, value: Tensor, gaps: Tensor, pattern: Array | None) -> Tensor:
    """The density of the observed cells. Unlike PyMC's, it solves no system at each step."""
    mu, cov = component.owner.op.dist_params(component.owner)
    seen = kinds = 1.0 * ~gaps
    which: Any = slice(None)
    if (
        pattern is not None and cov.type.shape[0] == 1
    ):  # invert once for each pattern, not each step
        unique, which = np.unique(pattern, axis=0, return_inverse=True)
        kinds = pt.as_tensor(1.0 * ~(unique[..., None, :] if gaps.ndim > pattern.ndim else unique))
    lower = pt.linalg.cholesky(_observed_part(cov, kinds))
    inverse = pt.linalg.solve_triangular(lower, pt.eye(cov.shape[-1]), lower=True, b_ndim=2)
    z = (inverse[which] * ((value - mu) * seen)[..., None, :]).sum(axis=-1)
    log_root = pt.log(pt.diagonal(lower, axis1=-2, axis2=-1)).sum(axis=-1)[which]
    return -0.5 * (z**2 + np.log(2 * np.pi) * seen).sum(axis=-1) - log_root


def _where_possible(component: Tensor, value: Tensor) -> Tensor:
    """The log density, with no derivative at a value that only another state can emit.

    The derivative there may be infinite, and times the state's probability of zero would be NaN.
    """
    logs = disconnected_grad(pm.logp(component, value))
    impossible = pt.eq(logs, -np.inf)
    safe = pt.switch(impossible, value[logs.argmax()], value)
    return pt.switch(impossible, -np.inf, pm.logp(component, safe))


def _log_density(
    stream: Stream, component: Tensor, value: Tensor, known: Array | None, n_states: Tensor
) -> Tensor:
    """`known` is the value's gaps if they cannot change."""
    ndim_supp = stream.ndim_supp
    if stream.takes_gaps:
        return pm.logp(component, pt.expand_dims(value, -ndim_supp - 1))
    support = tuple(range(-ndim_supp, 0))
    gaps = pt.isnan(value) if known is None else pt.constant(known)
    whole = ~gaps.any(axis=support) if support else ~gaps
    if known is None or known.any():
        # A gap borrows a value that was observed, whose density and gradient are then dropped.
        rows = value.reshape((-1, *value.shape[value.ndim - ndim_supp :]), ndim=ndim_supp + 1)
        spare = 0.0 if stream.discrete else 0.5
        donor = pt.switch(whole.any(), rows[whole.ravel().argmax()], spare)
        value = pt.switch(gaps, donor, value)
    if not stream.listed:
        value, gaps = (pt.expand_dims(x, -ndim_supp - 1) for x in (value, gaps))
        whole = whole[..., None]
    may_be_partial = ndim_supp and (
        known is None or np.any(known.any(support) != known.all(support))
    )
    if isinstance(component.owner.op, pm.MvNormal):
        return _vector_normal(component, value, gaps, known)
    if not stream.listed and not isinstance(component.owner.op, RandomVariable):
        # PyMC derives the density of an expression only for a value of its whole shape.
        value = pt.repeat(value, n_states, axis=value.ndim - ndim_supp - 1)
    if may_be_partial:
        value = CheckAndRaise(ValueError, PARTLY_MISSING)(
            value, pt.neq(whole, gaps.all(axis=support)).all()
        )
    if stream.discrete:
        fractional = pt.neq(value, pt.floor(value))
        fractional = fractional.any(axis=support) if support else fractional
        whole_numbers = value.astype("int64")  # the component's own type may be too narrow
        logs = pt.switch(fractional, -np.inf, pm.logp(component, whole_numbers))
    elif stream.mixed and value.ndim == 1:
        logs = _where_possible(component, value)
    else:
        logs = pm.logp(component, value)
    return logs if known is not None and not known.any() else pt.switch(whole, logs, 0.0)


def log_emission(
    stream: Stream, components: list[Tensor], value: Tensor, n_states: Tensor
) -> Tensor:
    """One stream's log density, shape (T, K), with zeros where it is missing."""
    known = stream.cells(np.isnan(value.data)) if isinstance(value, Constant) else None
    parts = [
        _log_density(stream, c, stream.cells(value), known, n_states)
        for c in stream.components_of(components)
    ]
    logs = pt.stack(parts, axis=-1) if stream.listed else parts[0]
    return logs.sum(axis=tuple(range(1, logs.ndim - 1))) if logs.ndim > 2 else logs
