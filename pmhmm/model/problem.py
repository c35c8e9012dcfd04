"""What is being fitted: the data with its family and prior."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pmhmm._compiled.kernels.chains import stationary
from pmhmm._compiled.kernels.trellis import Trellis, contiguous
from pmhmm.chains.base import Chain, ChainInputs
from pmhmm.data.grid import on_grid
from pmhmm.data.observations import (
    CODES,
    ON_ITS_SIDE,
    Data,
    Observations,
    as_observations,
    refuse_codes,
)
from pmhmm.emissions.family import Family
from pmhmm.emissions.marginals import Marginal
from pmhmm.emissions.response import Response
from pmhmm.emissions.streams import Emission, as_family
from pmhmm.emissions.wrapper import layers
from pmhmm.model.lags import (
    ON_ARRAYS,
    Centring,
    LagOps,
    Past,
    Pooled,
    lags_of,
    memory_of,
    pooled_fit,
    remembered,
)
from pmhmm.model.regression import (
    BY_SEQUENCE,
    OF_CHAIN,
    Groups,
    Regression,
    active,
    groups_of,
    needed_steps,
)
from pmhmm.model.structure import Estimate, Structure
from pmhmm.parameters.laws import Dirichlet, Law
from pmhmm.parameters.layout import flattened
from pmhmm.parameters.prior import Prior, check_prior
from pmhmm.support.display import listing
from pmhmm.support.errors import MAX_HIDDEN, InputError
from pmhmm.support.types import Array, Hyper, Numeric, Params, Symbolic

_WIDEST_BY_PRIOR = 300


def check_codes(data: Observations, family: Family) -> None:
    """A code for a missing value is a value only as a label, or if the family has an atom there."""
    streams = dict(family.streams())
    for column in np.flatnonzero(np.isin(data.values, CODES).any(axis=0)):
        name = data.columns[column]
        stream = streams.get(None) or streams.get(name)
        if stream and not (data.labels[column] or layers(stream)[-1].takes_labels):
            refuse_codes(data, data.values[:, column], name, stream.atoms())


@dataclass(frozen=True, eq=False)
class Problem:
    """Data, family, formulas and prior: all that fits of different orders share.

    `balance` adds that many imagined arrivals to each state of an independent chain. `wanted`
    marks the gaps that will be drawn, and so need their covariates.
    """

    data: Observations
    family: Family
    prior: Prior | None = None
    balance: float = 0.0
    regressions: tuple[Regression, ...] = ()
    wanted: Array | None = None

    @classmethod
    def from_arguments(
        cls, y: Data, emission: Emission, prior: Prior | None = None, in_steps: bool = True
    ) -> "Problem":
        """Check what the user gave, and settle the family and, for a chain `in_steps`, the grid."""
        family = as_family(emission)
        data = family.narrow(as_observations(y, family.column_names() is not None))
        check_codes(data, family)
        data = on_grid(data) if in_steps else data.changed(settled=True)
        problem = cls(data, family.bind(data), None if prior is None else check_prior(prior))
        _ = problem.response
        return problem

    def __getstate__(self) -> dict[str, object]:
        """Workers rebuild the derived arrays sooner than they could receive them."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def on(self, data: Observations) -> "Problem":
        """The same family and prior for other data, such as a fold."""
        prior = self.prior and replace(self.prior, emission=self.hyper or {})
        return replace(self, data=data, prior=prior)

    def check_estimable(self) -> None:
        if self.data.n_obs and not self.n_obs:
            raise InputError(
                "No value has the `given` ones before it, so none can be scored. Leave out given."
            )
        if not self.response.seen.any():
            raise InputError("Nothing is observed, so there is nothing to fit. Check the data.")
        n_obs, width = self.data.n_obs, len(self.data.columns)
        full = any(item.kind == "full" for item in self.family.layout().values())
        # A prior can stand in for the missing steps, up to a point.
        if full and width > max(n_obs, 0 if self.prior is None else _WIDEST_BY_PRIOR):
            raise InputError(
                f"{n_obs:,} steps cannot give the covariance of {width:,} columns. {ON_ITS_SIDE} "
                "Otherwise use fewer columns, or covariance='diagonal' (--emission "
                "'mvnormal(diagonal)')."
            )
        self.family.check_estimable(self.response)

    @cached_property
    def response(self) -> Response:
        return self.family.prepare(self.data)

    @property
    def n_obs(self) -> int:
        """The number of steps that are scored."""
        return int(self.response.seen.sum())

    @property
    def scored(self) -> Array:
        """The steps that add to the likelihood, by a value or by a known state."""
        return self.response.seen | self.data.has_known_state

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Doubts that bear on every order."""
        collinear = [
            f"Collinear: in {regression.design.text!r}, the term(s) "
            f"{listing(regression.design.dropped)} are constant or repeat those before them. They "
            "have no coefficient, and are not counted."
            for regression in self.regressions
            if regression.design.dropped
        ]
        return (*self.family.doubts(self.response), *collinear, *self.data.notes)

    @cached_property
    def hyper(self) -> Hyper | None:
        if self.prior is None:
            return None
        return self.family.hyperparameters(self.residualised.response, self.prior.emission)

    def separates(self, structure: Structure) -> bool:
        """Whether the prior keeps these states apart, which rules out EM."""
        return bool(self.prior and self.prior.separation and structure.n_states > 1)

    def chain_priors(self, structure: Structure) -> dict[str, Law]:
        if self.prior is None:
            balanced = self.balance and "shares" in structure.chain_layout
            return {"shares": Dirichlet(1 + self.balance)} if balanced else {}
        priors = structure.chain.priors(self.prior, structure.n_states)
        start = {"initial": Dirichlet(np.ones(structure.n_states))}
        return priors | start if structure.initial_is("free") else priors

    # What covariates and lags contribute

    @cached_property
    def _rows(self) -> Params:
        return {}

    @cached_property
    def groups(self) -> Groups:
        return groups_of(self.regressions, self.data)

    @property
    def group_of_step(self) -> Array:
        return np.repeat(self.groups.of_sequence, self.data.lengths)

    def structure(
        self, n_states: int, chain: Chain, initial: str | Array, fixed: Params
    ) -> Structure:
        """Unchecked, and with the formulas that apply to so many states."""
        regressions = active(self.regressions, n_states)
        n_groups = len(self.groups.names)
        possible = self.data.possible_states(n_states)
        rows = () if possible is None else np.unique(possible[~possible.all(axis=1)], axis=0)
        sets = tuple(tuple(np.flatnonzero(row).tolist()) for row in rows)
        return Structure(self.family, n_states, chain, initial, fixed, regressions, n_groups, sets)

    def needed(self, regression: Regression) -> Array:
        described = self.data, self.family, self.response, self.wanted
        return needed_steps(regression.target, regression.reads_firsts, *described)

    def rows(self, regression: Regression) -> Array:
        """A formula's working columns: a row for each step, or for the start each sequence."""
        if (target := regression.target) not in self._rows:
            needed = self.needed(regression)
            if any(
                location.name == target and location.given is None
                for location in lags_of(self.family)
            ):
                # They help to predict a value in a gap. Without them it takes their average.
                covariates = self.data.numbered().reindex(columns=regression.design.covariates)
                needed = needed | covariates.notna().all(axis=1).to_numpy()
            rows = regression.design.rows(self.data, needed)
            self._rows[target] = rows[self.data.firsts] if target in BY_SEQUENCE else rows
        return self._rows[target]

    @cached_property
    def pasts(self) -> list[Past]:
        """The earlier values that each lagged parameter reads. It is empty without lags."""
        return [Past.of(location, self.response, self.data) for location in lags_of(self.family)]

    @cached_property
    def _has_inner_gaps(self) -> bool:
        return any(past.has_inner_gaps and not past.location.circular for past in self.pasts)

    def memory(self, chain: Chain, n_states: int) -> int:
        """How many earlier states the hidden states remember.

        The prediction of a value in a gap depends on its state, which may have changed since.
        """
        affordable = chain.is_matrix and n_states**2 <= MAX_HIDDEN
        return max(memory_of(self.family), int(affordable and self._has_inner_gaps))

    @property
    def n_slopes(self) -> int:
        """How many each state's emission has."""
        n_terms = sum(len(r.design.names) for r in self.regressions if r.target not in OF_CHAIN)
        return n_terms + sum(past.n_terms for past in self.pasts)

    def centring(self, structure: Structure) -> Centring:
        fixed = structure.fixed_point
        return Centring.of(self.pasts, structure.named(np.arange(len(fixed))), np.isnan(fixed))

    def sort_key(self, structure: Structure, values: Params) -> Array:
        """What orders the states. An intercept of lags would depend on the data's origin."""
        point = flattened(structure.layout, values)
        centred = structure.named(self.centring(structure).applied(point))
        return self.family.sort_key({name: centred[name] for name in structure.family_layout})

    @cached_property
    def pooled(self) -> dict[str, Pooled]:
        """For each location that is shifted."""
        pasts = {past.location.name: past for past in self.pasts}
        found = {}
        regressions = {regression.target: regression for regression in self.regressions}
        if pasts or regressions:
            for location in self.family.locations():
                past = pasts.get(location.name)
                of_location = regressions.get(location.name)
                if past or of_location:
                    rows = self.rows(of_location) if of_location else np.zeros((len(self.data), 0))
                    sequence = (
                        self.group_of_step
                        if of_location and any(of_location.intercepts(1))
                        else None
                    )
                    found[location.name] = pooled_fit(location, self.response, rows, past, sequence)
        return found

    def without_shifts(self, shifts: Params) -> "Problem":
        """A problem without formulas, whose values have had these shifts of locations taken out."""
        values = self.response.whole.copy()
        if shifts:
            for location in self.family.locations():
                if location.name in shifts:
                    exposure = location.response_of(self.response).exposure
                    residuals = location.of(values, exposure) - shifts[location.name]
                    location.put(residuals, values, exposure=exposure)
        response = self.response.with_values(
            np.where(np.isnan(self.response.values), np.nan, values)
        )
        level = Problem(self.data, self.family)
        vars(level)["response"] = response
        return level

    @cached_property
    def residualised(self) -> "Problem":
        """What is left for the states to explain. It sets the scale of starts and of the prior."""
        return (
            self.without_shifts({n: pooled.shift for n, pooled in self.pooled.items()})
            if self.pooled
            else self
        )

    def units(self, structure: Structure) -> dict[str, tuple[Array, Array]]:
        """The centre and the scale of each parameter."""
        units = self.family.units(self.residualised.response)
        for regression in structure.regressions:
            units |= {
                n: (np.zeros(()), unit) for n, unit in regression.units(structure.n_states).items()
            }
        return units

    def effect_priors(self, structure: Structure) -> dict[str, Law]:
        effect = check_prior(self.prior).effect
        each = (
            regression.priors(structure.n_states, effect) for regression in structure.regressions
        )
        return {name: law for laws in each for name, law in laws.items()}

    def shift(self, regression: Regression, effects: Symbolic, n_states: int) -> Numeric:
        return regression.shift(effects, self.rows(regression), self.group_of_step, n_states)

    def formula_shifts(self, estimate: Estimate, of_chain: bool = False) -> Params:
        n = len(estimate.initial)
        effects = estimate.effects.values if estimate.effects else {}
        regressions = (r for r in active(self.regressions, n) if (r.target in OF_CHAIN) == of_chain)
        return {each.target: self.shift(each, effects, n) for each in regressions}

    def hidden_shifts(
        self,
        p: Symbolic,
        shifts: Symbolic,
        n_states: int,
        memory: int,
        ops: LagOps = ON_ARRAYS,
    ) -> Symbolic:
        """The formulas' `shifts` for each hidden state, with the lags added."""
        hidden = {name: shift[:, remembered(n_states, memory)] for name, shift in shifts.items()}
        for past in self.pasts:
            name = past.location.name
            hidden[name], wider = past.shifts(p, hidden.get(name, 0.0), n_states, memory, ops)
            if past.scale:
                hidden[past.scale] = hidden.get(past.scale, 0.0) + wider
        return hidden

    def hidden(self, estimate: Estimate) -> tuple[Response, Params]:
        """The response with its shifts, and the parameters, with each hidden state as a state."""
        n, params = len(estimate.initial), estimate.params
        if not (self.regressions or self.pasts):
            return self.response, params
        memory = self.memory(estimate.chain_kind, n)
        shifts = self.hidden_shifts(params, self.formula_shifts(estimate), n, memory)
        states = remembered(n, memory)
        return self.response.moved(shifts), {name: value[states] for name, value in params.items()}

    # The likelihood, given any random intercepts

    def marginals(self, estimate: Estimate) -> list[Marginal]:
        """Each column's distribution at each step and in each hidden state."""
        response, params = self.hidden(estimate)
        return self.family.marginals(response.blank(), params)

    def table(self, estimate: Estimate, values: Array | None = None) -> Array:
        """Log emission densities, with minus infinity for states that a known state rules out.

        They are those of the data, or of other `values` after the same past.
        """
        response, params = self.hidden(estimate)
        response = response if values is None else response.with_values(values)
        table = self.family.log_density(response, params)
        if (possible := self.data.possible_states(n := len(estimate.initial))) is not None:
            table[~np.tile(possible, table.shape[1] // n)] = -np.inf
        return table

    def chain_inputs(self, estimate: Estimate) -> ChainInputs:
        matrices, extras = estimate.cells
        starts = estimate.initial[None]
        shifts = self.formula_shifts(estimate, of_chain=True)
        solved = bool(estimate.process and estimate.process.stationary)
        settled = matrices if solved else None
        for regression in self.regressions:
            if (shift := shifts.get(regression.target)) is None:
                continue
            if regression.target == "initial":
                starts = regression.shifted(starts, shift)
            elif regression.target == "class_shares":
                extras = regression.shifted(extras, shift)
            else:
                by_step = regression.shifted(matrices, shift)
                solved = regression.stationary
                matrices = by_step.reshape(-1, *matrices.shape[1:])
                firsts = by_step[self.data.firsts].reshape(-1, *matrices.shape[1:])
                settled = firsts if solved else None
        if settled is not None:
            starts = np.array([stationary(contiguous(matrix)) for matrix in settled])
        return ChainInputs(matrices, extras, starts, solved)

    def trellis(self, estimate: Estimate, table: Array | None = None) -> Trellis:
        """On the data's densities, or on another `table` of the user's states."""
        memory = self.memory(estimate.chain_kind, len(estimate.initial)) if table is None else 0
        table = self.table(estimate) if table is None else table
        return estimate.chain_kind.trellis(table, self.chain_inputs(estimate), self.data, memory)

    def chain_alone(self, estimate: Estimate) -> Trellis:
        return self.trellis(estimate, np.zeros((len(self.data), len(estimate.initial)))).alone()

    def weights(self, estimate: Estimate) -> Array:
        """The state probabilities given all steps, or zeros if the data are impossible."""
        return self.trellis(estimate).gradients()[1]

    def inlier_weights(self, estimate: Estimate, share: str) -> Array:
        """The probability of each state and no outlier, if the family has that `share` of them."""
        if share not in estimate.params:
            return self.weights(estimate)
        response, params = self.hidden(estimate)
        trellis = self.trellis(estimate)
        with_them = self.family.log_density(response, params)
        without = self.family.log_density(response, params | {share: 0 * params[share]})
        with np.errstate(invalid="ignore"):
            usual = np.nan_to_num(np.exp(without - with_them) * (1 - params[share]))
        return trellis.by_state(trellis.hidden_weights() * usual)
