"""The hidden states of any PyMC model: which of them can swap, and what they emit."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pymc as pm
from pymc.exceptions import TruncationError
from pymc.pytensorf import compile as compile_draws
from pytensor.graph.traversal import ancestors

from pmhmm.bayes.model_density import ModelDensity
from pmhmm.bayes.source import Ahead, Series, subset
from pmhmm.distribution.gaps import as_floats
from pmhmm.distribution.graphs import Batched
from pmhmm.distribution.hmm import HMMRV, pieces
from pmhmm.distribution.ops import has_likelihood_op
from pmhmm.distribution.tensors import INTERPRETED, peek, peek_shape
from pmhmm.estimation.written.lags import has_lags
from pmhmm.kernels.checked import check_shapes
from pmhmm.kernels.inference import Trellis
from pmhmm.kernels.stay_trellis import trellis_of
from pmhmm.model.unseen import Given
from pmhmm.support.types import Array, Tensor

NEEDS_COVARIATES = (
    "This model depends on time, so a forecast needs its future covariates. Extend the data and "
    "the covariates with pm.set_data, mark the new steps as missing, and call pmhmm.impute."
)


def _path_ahead(trellis: Trellis, steps: int, rng: np.random.Generator) -> Array:
    if len(trellis.transition) > 1:
        raise ValueError(NEEDS_COVARIATES)
    return trellis.ahead(steps, rng)


class UserModel(ModelDensity):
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
        marked, variants = {name for name, axes in self.axes.items() if axes}, []
        uses = [
            {v.name for v in ancestors([term], self.model.free_RVs)} & marked
            for term in (*self.model.observed_RVs, *self.model.potentials)
        ]
        for own in uses:
            if own and own != set().union(*uses):
                variants.append(few | {name: rolled[name] for name in own})
        for dim in {dim for name in marked for dim in self.dims[name]} - set(self.state_dims):
            variant = {name: value.copy() for name, value in few.items()}
            for name in marked:
                if dim in self.dims[name] and few[name].shape[1 + self.dims[name].index(dim)] > 1:
                    first = (slice(None),) * (1 + self.dims[name].index(dim)) + (0,)
                    variant[name][first] = rolled[name][first]
            if any(not np.array_equal(variant[name], few[name]) for name in marked):
                variants.append(variant)
        likelihood, prior = self._likelihood(few)[0], self._prior(few)[0]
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
        order, few = (
            np.roll(np.arange(self.n_states), 1),
            subset(self.draws, [0, self.size // 2, -1]),
        )
        function = self._pieces(rv)
        before, after = function(few)[:3], function(self.permuted(few, order))[:3]
        if before[0].shape[-1] != self.n_states:
            return False
        moved = before[0][..., order], before[1][..., order, :][..., order], before[2][..., order]
        constant = [False] + [np.allclose(part, part[:1]) for part in before[1:]]
        return all(
            c or np.allclose(a, b, atol=100 * self.rounding)
            for c, a, b in zip(constant, moved, after, strict=True)
        )

    # The series

    @cached_property
    def has_lags(self) -> bool:
        each = ((rv, np.asarray(peek(self._series_values(rv)))) for rv in self.hmms.values())
        return any(has_lags(self.model, rv, values) for rv, values in each)

    def series(self, name: str | None) -> list[Series]:
        if not self.hmms or name not in (None, *self.hmms):
            raise ValueError(
                f"This needs an observed pmhmm.HMM variable{f' named {name!r}' * bool(name)}; the "
                f"model has {list(self.hmms) or 'none'}."
            )
        found = []
        for own in [name] if name else self.hmms:
            values = np.asarray(peek(self._series_values(self.hmms[own])))
            given = self.model.named_vars_to_dims.get(own) or ()
            dims = (*given, *(f"{own}_dim_{axis}" for axis in range(len(given), values.ndim)))
            labels = [self.model.coords.get(dim) for dim in dims]
            coords = {
                d: np.arange(n) if c is None else list(c)
                for d, n, c in zip(dims, values.shape, labels, strict=True)
            }
            found.append(Series(own, values, dims, coords))
        return found

    def _pieces(self, rv: Tensor) -> Batched:
        # Values go in first: PyMC copies the graph of some emissions to derive their density,
        # and the copies of the model's variables would be drawn from their priors.
        inputs = self._of_values(rv.owner.inputs)
        parts = pieces(rv.owner.op, inputs, self.model.rvs_to_values[rv])
        return Batched(self.values, parts, self.cells)

    def _series_values(self, rv: Tensor) -> Tensor:
        return as_floats(self.model.rvs_to_values[rv], missing=rv.owner.inputs[4])

    def trellises(self, series: Series) -> Iterator[Trellis]:
        chain = self.built_from.structure.chain if self.built_from and series.name == "y" else None
        copies = chain.copies(self.n_states) if chain else None
        for chunk in self._pieces(self.hmms[series.name]).chunks(self.draws):
            for arrays in zip(*chunk, strict=True):
                trellis = trellis_of(*arrays)
                check_shapes(
                    *trellis.log_emission.shape,
                    trellis.transition,
                    trellis.initial,
                    trellis.lengths,
                )
                if copies is not None and len(copies) > self.n_states:
                    table, transition, initial, lengths = arrays
                    table = table[:, : self.n_states]
                    trellis = Trellis(table, transition, initial, lengths, state_of=copies)
                yield trellis

    def _drawer(self, graph: Tensor, rng: np.random.Generator) -> Callable[[int], Array]:
        """A function that draws `graph` afresh, given the posterior draw of that number."""
        compiled = compile_draws(
            list(self.values.values()),
            self._of_values([graph])[0],
            random_seed=int(rng.integers(2**31)),
            mode=INTERPRETED,
            on_unused_input="ignore",
        )

        def draw(number: int) -> Array:
            point = [np.asarray(self.draws[n][number], x.dtype) for n, x in self.values.items()]
            try:
                return compiled(*point)
            except NotImplementedError as error:
                raise ValueError(
                    "The emission cannot be drawn from. Give its CustomDist `random` or `dist`."
                ) from error
            except TruncationError as error:
                raise ValueError(
                    "PyMC draws this Truncated emission by rejection, and some state has so little "
                    "mass within the bounds that every try failed. Give that state a prior that "
                    "keeps it near the bounds, or raise its max_n_steps in pm.Truncated.dist."
                ) from error

        return draw

    def emit(
        self, series: Series, states: Array, rng: np.random.Generator, keep: bool = False
    ) -> Array:
        rv = self.hmms[series.name]
        options = rv.owner.op.by_state(
            rv.owner.inputs[5:], self._series_values(rv) if keep else None
        )
        draw, steps = self._drawer(options, rng), np.arange(states.shape[1])
        values = np.array([draw(i)[steps, path] for i, path in enumerate(states)], dtype=float)
        return np.where(np.isnan(series.values), values, series.values) if keep else values

    def ahead(self, series: Series, given: Given, rng: np.random.Generator) -> Ahead:
        rv, n_steps = self.hmms[series.name], given.n_steps()
        if any(own is not None for own in given[1:]) or any(s.varies for s in rv.owner.op.streams):
            raise ValueError(NEEDS_COVARIATES)
        states = np.array([_path_ahead(own, n_steps, rng) for own in self.trellises(series)])
        # PyMC resizes a CustomDist with the parameters that it first had, not the model's present
        # ones. So the future is cut from as many draws of the series' own length as it needs.
        draw = self._drawer(rv.owner.op.by_state(rv.owner.inputs[5:]), rng)
        steps = np.arange(states[0].size).reshape(states[0].shape)
        repeats = range(0, steps.size, len(series.values))
        values = [
            np.concatenate([draw(i) for _ in repeats])[steps, path] for i, path in enumerate(states)
        ]
        return Ahead([*range(len(steps))], steps[0] + 1, states, np.array(values, dtype=float))
