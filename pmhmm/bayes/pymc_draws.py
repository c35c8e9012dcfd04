"""Draws of a PyMC model: its density at them, and which of its states can swap."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.transforms import CircularTransform
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_draws
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pmhmm.bayes.draws import ModelDraws, Normalisation, Series
from pmhmm.bayes.pymc_prior import check_proper, lkj_log_mass, prior_doubts
from pmhmm.bayes.specification import RECORD
from pmhmm.distribution.hmm import HMMRV, pieces
from pmhmm.distribution.observed import as_floats
from pmhmm.distribution.ops import has_likelihood_op
from pmhmm.distribution.tensors import (
    INTERPRETED,
    Batched,
    NamedGraphs,
    extra_links,
    is_ordering,
    peek,
    peek_shape,
    without_ordering,
)
from pmhmm.estimation.pymc_model.model import PyMCModel
from pmhmm.estimation.pymc_model.series import HiddenSeries
from pmhmm.inference.base import subset
from pmhmm.support.types import Array, Coords, Groups, Params, PmModel, Tensor

_MISMATCH = "The model does not match the draws"
_PRIOR_BATCH, _PRIOR_DRAWS = 1000, 40_000


def _total(terms: list[Tensor]) -> Tensor:
    return pt.add(pt.zeros(()), *(term.sum() for term in terms)) if terms else pt.zeros(())


class PyMCDraws(ModelDraws):
    """Checks that the draws belong to the model, and evaluates it at them or at other points."""

    model: PmModel

    def __init__(self, groups: Groups, model: PmModel, state_dims: tuple[str, ...]) -> None:
        self.model = model
        self.free = {rv.name: rv for rv in model.free_RVs}
        if not self.free:
            raise ValueError("The model has no free variables.")
        super().__init__(
            groups,
            {n: model.named_vars_to_dims.get(n) or () for n in self.free},
            state_dims,
            getattr(model, RECORD, None),
        )
        if any(rv.dtype == "float32" for rv in self.free.values()):
            self.rounding = 1e-5
        self.hmms = {rv.name: rv for rv in model.observed_RVs if isinstance(rv.owner.op, HMMRV)}
        self.observed = {
            rv.name: np.asarray(peek(as_floats(model.rvs_to_values[rv])))
            for rv in model.observed_RVs
        }
        self.cells = 100 + sum(v.size for v in self.observed.values()) * max(self.n_states, 2) ** 2
        self.cells += 10_000 * len(model.potentials)
        self.transforms = {
            rv: without_ordering(model.rvs_to_transforms[rv]) for rv in self.free.values()
        }
        self.angles = frozenset(
            rv.name for rv, t in self.transforms.items() if isinstance(t, CircularTransform)
        )
        self.graphs = NamedGraphs(model)
        for name, rv in self.free.items():
            shape = self.draws[name].shape[1:]
            if len(shape) != rv.ndim or any(
                a not in (None, b) for a, b in zip(peek_shape(rv), shape, strict=True)
            ):
                raise ValueError(
                    f"{_MISMATCH}: {name!r} has shape {peek_shape(rv)} in it, and {shape} in them."
                )
        # Data that pm.set_data can change may differ, as in PyMC's own functions.
        self._check_data(
            [rv for rv in model.observed_RVs if isinstance(model.rvs_to_values[rv], Constant)]
        )

    def _check_data(self, rvs: list[Tensor]) -> None:
        recorded = self.groups.get("observed_data", {})
        for rv in rvs:
            if rv.name in recorded:
                then, now = recorded[rv.name].values, self.observed[rv.name]
                if then.size != now.size or not np.allclose(
                    then.ravel(), now.ravel(), rtol=1e-6, atol=0, equal_nan=True
                ):
                    raise ValueError(
                        f"{_MISMATCH}: they were drawn for other values of {rv.name!r}."
                    )

    def _batched(self, graphs: list[Tensor], cells: int = 100) -> Batched:
        return self.graphs.batched(self.graphs.named(graphs), cells)

    def _terms(self, rvs: list[Tensor]) -> Tensor:
        values = {rv: self.graphs.inputs[name] for name, rv in self.free.items()}
        values |= {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}
        if not rvs:
            return pt.zeros(())
        return _total(transformed_conditional_logp(rvs, rvs_to_values=values, rvs_to_transforms={}))

    # Coordinates

    @cached_property
    def _forward(self) -> Batched:
        pairs = self.transforms.items()
        return self._batched(
            [rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in pairs]
        )

    @cached_property
    def _x_shapes(self) -> dict[str, tuple[int, ...]]:
        parts = self._forward(subset(self.draws, [0]))
        return {name: part.shape[1:] for name, part in zip(self.free, parts, strict=True)}

    @cached_property
    def _backward(self) -> Batched:
        """The variables' values, and then the log Jacobian."""
        xs = {
            name: pt.tensor(dtype=self.free[name].dtype, shape=shape)
            for name, shape in self._x_shapes.items()
        }
        by_rv = {rv: xs[name] for name, rv in self.free.items()}
        jacobian = _total(
            [t.log_jac_det(by_rv[rv], *rv.owner.inputs) for rv, t in self.transforms.items() if t]
        )
        graphs = [*self.free.values(), jacobian]
        return Batched(
            xs,
            replace_rvs_by_values(graphs, rvs_to_values=by_rv, rvs_to_transforms=self.transforms),
        )

    def _unpack(self, x: Array) -> tuple[Params, Array]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self._x_shapes.values()])[:-1]
        parts = zip(self._x_shapes.items(), np.split(x, ends, axis=1), strict=True)
        *values, jacobian = self._backward(
            {name: part.reshape(len(x), *shape) for (name, shape), part in parts}
        )
        return dict(zip(self.free, values, strict=True)), jacobian

    def to_x(self, draws: Params) -> Array:
        return np.hstack(
            [part.reshape(len(part), -1) for part in self._forward(draws)], dtype=float
        )

    def from_x(self, x: Array) -> Params:
        return self._unpack(x)[0]

    def periodic(self) -> Array:
        return np.concatenate(
            [np.full(int(np.prod(s)), n in self.angles) for n, s in self._x_shapes.items()]
        )

    # The density

    @cached_property
    def _likelihood(self) -> Batched:
        return self._batched(
            [self._terms(self.model.observed_RVs) + _total(self.model.potentials)], self.cells
        )

    @cached_property
    def _prior(self) -> Batched:
        return self._batched([self._terms(self.model.free_RVs)])

    def log_prior_terms(self) -> Params:
        terms = self._batched([self._terms([rv]) for rv in self.free.values()])
        return dict(zip(self.free, terms(self.draws), strict=True))

    def log_likelihood(self, x: Array) -> Array:
        return self._likelihood(self.from_x(x))[0]

    def log_prior(self, x: Array) -> Array:
        draws, jacobian = self._unpack(x)
        return self._prior(draws)[0] + jacobian

    @cached_property
    def _cuts(self) -> dict[str, list[Any]]:
        links = {name: extra_links(self.model, rv) for name, rv in self.free.items()}
        return {name: extra for name, extra in links.items() if extra}

    @cached_property
    def _own_transforms(self) -> Batched:
        """Whether a point is in the range of the model's own transforms, and their log Jacobian."""
        inside, jacobians = pt.constant(np.array(True)), []
        for name, rv in self.free.items():
            if (transform := self.model.rvs_to_transforms[rv]) is not None:
                x = transform.forward(rv, *rv.owner.inputs)
                jacobians.append(transform.log_jac_det(x, *rv.owner.inputs))
                inside = inside & ~pt.isnan(x).any() if name in self._cuts else inside
        return self._batched([inside, _total(jacobians)])

    def allowed(self, draws: Params) -> Array:
        return self._own_transforms(draws)[0] if self._cuts else super().allowed(draws)

    def only_ordered(self) -> bool:
        if len(self._cuts) != 1:
            return False
        ((name, links),) = self._cuts.items()
        ordering = len(links) == 1 and is_ordering(links[0]) and not links[0].positive
        return ordering and self.axes[name] == (0,) and self.free[name].ndim == 1

    def normalisation(self, rng: np.random.Generator, cut: bool) -> Normalisation:
        log_mass = lkj_log_mass(self.model)
        doubts = prior_doubts(self.model)
        if not (cut and self._cuts):
            return Normalisation(log_mass, 0.0, doubts)
        seed = int(rng.integers(2**31))
        draw = compile_draws([], self.model.free_RVs, random_seed=seed, mode=INTERPRETED)
        admitted = 0
        for count in range(_PRIOR_BATCH, _PRIOR_DRAWS + 1, _PRIOR_BATCH):
            try:
                columns = zip(*[draw() for _ in range(_PRIOR_BATCH)], strict=True)
            except NotImplementedError:
                doubt = (
                    "A transform may cut off a prior that cannot be drawn from. Give it `random`."
                )
                return Normalisation(log_mass, 0.0, (*doubts, doubt))
            admitted += self.allowed(
                dict(zip(self.free, map(np.array, columns), strict=True))
            ).sum()
            share = max(admitted, 1) / count
            se = np.sqrt((1 - share) / share / count)
            if se < 0.005:
                break
        return Normalisation(log_mass + np.log(share), se, doubts)

    def check_for_evidence(self) -> None:
        check_proper(self.model)
        self._check_data(self.model.observed_RVs)
        stats = self.groups.get("sample_stats", {})
        for name in {"lp", "logp"} & set(stats):
            if stats[name].shape == self.shape and stats[name].dims == ("chain", "draw"):
                rows = np.linspace(0, self.size - 1, 40).astype(int)
                few = subset(self.draws, rows)
                then = self.flat(stats[name])[rows]
                now = self._likelihood(few)[0] + self._prior(few)[0] + self._own_transforms(few)[1]
                # Some samplers record the energy, which has the other sign.
                misses = [np.abs(d - np.nanmedian(d)) for d in (now - then, now + then)]
                allowed = 1e-3 + 10 * self.rounding * np.nanmedian(np.abs(then))
                if min(np.nanmedian(miss) for miss in misses) > allowed:
                    raise ValueError(
                        f"{_MISMATCH}: their recorded log density is not this model's."
                    )

    def refreshed(self, posterior: xr.Dataset) -> xr.Dataset:
        transformed = {v.name for v in self.model.value_vars} - set(self.free)
        posterior = posterior.drop_vars(transformed & set(posterior))
        derived = [variable for variable in self.model.deterministics if variable.name in posterior]
        if derived:
            draws = {name: self.flat(posterior[name]) for name in self.free}
            for variable, values in zip(
                derived, self._batched(derived, self.cells)(draws), strict=True
            ):
                old = posterior[variable.name].transpose("chain", "draw", ...)
                if old.shape[2:] == values.shape[1:]:  # else pm.set_data has resized it
                    posterior[variable.name] = old.copy(data=self.by_chain(values))
        return posterior

    # Labellings

    def labelling_doubt(self, likelihood_is_symmetric: bool) -> str | None:
        cure = (
            "Give each variable that has a state axis the dims "
            f"{self.state_dims}, or name yours in "
            "state_dims. If the states cannot be exchanged, pass state_dims=()."
        )
        if not self.state_dims or self.built_from is not None:
            return None
        if not any(self.axes.values()):
            doubt = f"No state axes were found, so other labellings are not accounted for. {cure}"
            return doubt if self._has_states() else None
        if len(self.hmms) > 1 and any(not self._emissions_permute(rv) for rv in self.hmms.values()):
            return f"The states of some HMM do not follow the marked axes. {cure}"
        if self._parts_permute_alone():
            return (
                "Some series or sequences have state parameters of their own, and can swap labels "
                "alone. Share a state parameter between them, or add up the evidences of "
                "separate models."
            )
        if likelihood_is_symmetric or (
            self.hmms and all(map(self._emissions_permute, self.hmms.values()))
        ):
            return None
        return f"Permuting the marked state axes changes the likelihood. {cure}"

    def _parts_permute_alone(self) -> bool:
        """Whether there are mirror modes in which only one series or one sequence is relabelled."""
        few = subset(self.draws, np.linspace(0, self.size - 1, 8).astype(int))
        rolled = self.permuted(few, np.roll(np.arange(self.n_states), 1))
        marked = {name for name, axes in self.axes.items() if axes}
        variants = []
        uses = [
            {v.name for v in ancestors([term], self.model.free_RVs)} & marked
            for term in (*self.model.observed_RVs, *self.model.potentials)
        ]
        for used in uses:
            if used and used != set().union(*uses):
                variants.append(few | {name: rolled[name] for name in used})
        for dim in {dim for name in marked for dim in self.dims[name]} - set(self.state_dims):
            variant = {name: value.copy() for name, value in few.items()}
            for name in marked:
                if dim in self.dims[name] and few[name].shape[1 + self.dims[name].index(dim)] > 1:
                    first = (slice(None),) * (1 + self.dims[name].index(dim)) + (0,)
                    variant[name][first] = rolled[name][first]
            if any(not np.array_equal(variant[name], few[name]) for name in marked):
                variants.append(variant)
        likelihood = self._likelihood(few)[0]
        prior = self._prior(few)[0]
        return np.ptp(likelihood) > 1e-9 and any(
            self.same(self._likelihood(variant)[0], likelihood)
            and np.max(self._prior(variant)[0] - prior) > -10
            for variant in variants
        )

    def follows_axes(self, name: str) -> bool:
        built = self.built_from is not None and name == "y"
        return built or (name in self.hmms and self._emissions_permute(self.hmms[name]))

    def _has_states(self) -> bool:
        """Whether the likelihood has hidden states or mixture components that could swap."""
        latent = [
            rv for rv in self.model.observed_RVs if isinstance(rv.owner.op, HMMRV | pm.Mixture)
        ]
        # The second input of either holds probabilities, with the states last.
        several = any(peek_shape(rv.owner.inputs[1])[-1] != 1 for rv in latent)
        return several or has_likelihood_op(self.model.potentials)

    def _emissions_permute(self, rv: Tensor) -> bool:
        """Whether permuting the axes permutes the HMM's states, apart from any constant chain."""
        order = np.roll(np.arange(self.n_states), 1)
        few = subset(self.draws, [0, self.size // 2, -1])
        (hmm,) = (series := HiddenSeries(self.model, [rv])).each()
        function = series.batched(pieces(*hmm))
        before = function(few)[:3]
        after = function(self.permuted(few, order))[:3]
        if before[0].shape[-1] != self.n_states:
            return False
        moved = before[0][..., order], before[1][..., order, :][..., order], before[2][..., order]
        constant = [False] + [np.allclose(part, part[:1]) for part in before[1:]]
        return all(
            c or np.allclose(a, b, atol=100 * self.rounding)
            for c, a, b in zip(constant, moved, after, strict=True)
        )

    # The series

    def series(self, name: str | None) -> list[Series]:
        if not self.hmms or name not in (None, *self.hmms):
            named = f" named {name!r}" if name else ""
            raise ValueError(
                f"This needs an observed pmhmm.HMM variable{named}; the "
                f"model has {list(self.hmms) or 'none'}."
            )
        return [self._series(hmm_name) for hmm_name in ([name] if name else self.hmms)]

    def _series(self, name: str) -> Series:
        hidden = HiddenSeries(self.model, [self.hmms[name]])
        copies = None
        if self.built_from and name == "y":
            copies = self.built_from.structure.chain.copies(self.n_states)
            copies = copies if self.n_states < len(copies) == hidden.n_states else None
        (values,) = hidden.values
        given = self.model.named_vars_to_dims.get(name) or ()
        dims = (*given, *(f"{name}_dim_{axis}" for axis in range(len(given), values.ndim)))
        coords: Coords = {
            dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)
        }
        if hidden.streams[0].name is not None:
            coords[dims[1]] = np.array(hidden.data.columns, dtype=str)
        coords |= {dim: list(self.model.coords[dim]) for dim in dims if self.model.coords.get(dim)}
        return Series(name, values, dims, coords, PyMCModel(hidden, copies))
