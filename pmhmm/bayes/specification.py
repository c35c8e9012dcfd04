"""A built-in model: its posterior density, its PyMC form, and its record in the draws."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmm._types import Array, InferenceData, Model, Params
from pmhmm.chain import Chain
from pmhmm.compat import groups_of
from pmhmm.emissions import laws, lookup
from pmhmm.emissions.family import variable_dims
from pmhmm.emissions.parameters import LINKS
from pmhmm.estimation.coordinates import Coordinates, Elementwise
from pmhmm.estimation.problem import Estimate, Problem, Structure
from pmhmm.estimation.target import Target
from pmhmm.kernels.chain_step import FREE, STATIONARY
from pmhmm.kernels.inference import plain
from pmhmm.kernels.jit import address
from pmhmm.kernels.posterior import log_posterior
from pmhmm.kernels.recursion import workspace
from pmhmm.limits import check_size
from pmhmm.observations import Observations
from pmhmm.priors import Prior, check_prior

RECORD = "pmhmm_specification"
Density = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Specification:
    """A problem with a prior, and a chain."""

    problem: Problem
    chain: Chain

    @classmethod
    def pose(
        cls,
        y: Any,
        n_states: int,
        emission: Any,
        prior: Prior | None,
        initial: Any,
        constraints: dict[str, Any],
    ) -> "Specification":
        if unknown := set(constraints) - {"forbidden", "fixed"}:
            raise TypeError(f"There is no argument {unknown.pop()!r}.")
        order = check_size(n_states)
        problem = Problem.pose(y, emission, check_prior(prior))
        check_size(order, len(problem.data))
        if (
            any(value is not None for value in constraints.values())
            or problem.data.known_states is not None
        ):
            raise ValueError(
                "The built-in Bayesian models take no constraints (forbidden transitions, fixed "
                "values or known states), which change the prior and which states are alike. Use "
                "pmhmm.fit, or write the model with pmhmm.HMM."
            )
        problem.data.warn()
        return cls(problem, Chain(order, initial))

    @property
    def prior(self) -> Prior:
        return check_prior(self.problem.prior)

    @property
    def concentration(self) -> Array:
        return self.prior.concentration(self.chain.n_states)

    # Parameter values, under the names and shapes of the model's variables

    def dims(self) -> dict[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {"transition": ("state", "next_state")}
        dims |= {"initial": ("state",)} if self.chain.mode == FREE else {}
        return dims | {
            name: variable_dims(item) for name, item in self.problem.family.layout().items()
        }

    def coords(self) -> dict[str, Any]:
        states = dict.fromkeys(("state", "next_state"), np.arange(self.chain.n_states))
        return states | self.problem.family.coords()

    def with_states(self, draws: Params) -> Params:
        """The emission parameters of many draws, with a tied one repeated for each state."""
        return {
            name: np.repeat(draws[name][:, None], self.chain.n_states, axis=1)
            if item.tied
            else draws[name]
            for name, item in self.problem.family.layout().items()
        }

    def to_x(self, coordinates: Coordinates, draws: Params) -> Array:
        start = {"start": draws["initial"][:, None]} if self.chain.mode == FREE else {}
        return coordinates.unconstrain(
            {"between": draws["transition"]} | start | self.with_states(draws)
        )

    def from_x(self, coordinates: Coordinates, x: Array) -> Params:
        values, n = coordinates.constrain(x), self.chain.n_states
        draws = {"transition": np.broadcast_to(values["between"], (len(x), n, n))}
        if self.chain.mode == FREE:
            draws["initial"] = np.broadcast_to(values["start"], (len(x), 1, n))[:, 0]
        for name, item in self.problem.family.layout().items():
            value = np.broadcast_to(values[name], (len(x), n, *item.shape))
            draws[name] = value[:, 0] if item.tied else value
        return {name: np.array(value) for name, value in draws.items()}

    def estimates(self, draws: Params) -> list[Estimate]:
        params, transitions = self.with_states(draws), draws["transition"]
        starts = draws.get("initial", [None] * len(transitions))
        return [
            Estimate(
                matrix, self.chain.start(matrix, starts[i]), {k: v[i] for k, v in params.items()}
            )
            for i, matrix in enumerate(transitions)
        ]

    # The posterior

    def coordinates(self, template: Estimate) -> Coordinates:
        return Coordinates(self.problem, Structure(self.chain), template)

    def plain_density(self, coordinates: Coordinates) -> Density:
        """The log posterior in `coordinates`, with every constant, and its gradient."""
        target, n = Target(self.problem, coordinates, jacobian=True), self.chain.n_states
        uniform = np.full((n, n), 1 / n)
        constant = laws.Dirichlet(self.concentration).logpdf(uniform).sum()
        constant -= (self.concentration - 1).sum() * np.log(1 / n)
        constant += laws.Dirichlet(np.ones(n)).logpdf(uniform[0]) * (self.chain.mode == FREE)

        def density(x: Array) -> tuple[float, Array]:
            value, gradient = target(x)
            return value + constant, gradient

        return density

    def density(self, coordinates: Coordinates) -> Density:
        """`plain_density`, as one compiled call where the family allows."""
        routines, exact, n = (
            self.problem.routines,
            self.plain_density(coordinates),
            self.chain.n_states,
        )
        if routines is None or self.chain.mode == FREE:
            return exact
        source, links = [], []
        for name, item in self.problem.family.layout().items():
            block, where = coordinates.blocks[name], coordinates.slices[name]
            assert isinstance(block, Elementwise)
            source.append(np.broadcast_to(np.arange(where.start, where.stop), n))
            rows = block.centre, block.scale, LINKS[item.kind].jacobian_slope(np.ones(1))
            links.append([np.broadcast_to(row, n) for row in rows])
        reference = getattr(coordinates.blocks.get("between"), "reference", [0])
        start = np.full(n, np.nan) if self.chain.mode == STATIONARY else self.chain.start(np.eye(n))
        arguments = (
            *(address(routines.module.density), address(routines.module.gradient)),
            *(
                plain(routines.data),
                plain(routines.settings),
                plain(self.problem.data.lengths, np.int64),
            ),
            *(plain(reference, np.int64), self.concentration, plain(start)),
            *(
                np.concatenate(source),
                plain(np.hstack(links)),
                workspace(len(self.problem.data), n),
            ),
        )
        x = coordinates.origin
        constant = exact(x)[0] - log_posterior(x, *arguments)[0]

        def compiled(x: Array) -> tuple[float, Array]:
            value, gradient = log_posterior(x, *arguments)
            return value + constant, gradient

        return compiled

    def pymc_model(self) -> Model:
        import pymc as pm

        from pmhmm.distribution.hmm import HMM

        problem, n, dims = self.problem, self.chain.n_states, self.dims()
        groups = self.data_groups()
        observed = groups["observed_data"]["y"]
        with pm.Model(
            coords=self.coords() | {k: observed[k].values for k in observed.dims}
        ) as model:
            # PyMC has no simplex of one element.
            if n == 1:
                transition = pm.Deterministic(
                    "transition", pm.math.ones((1, 1)), dims=dims["transition"]
                )
            else:
                transition = pm.Dirichlet("transition", self.concentration, dims=dims["transition"])
            initial = self.chain.initial
            if self.chain.mode == FREE:
                initial = pm.Dirichlet("initial", np.ones(n), dims="state") if n > 1 else "uniform"
            emission = problem.family.pymc_emission(problem.sample, problem.hyper or {})
            values = problem.family.pymc_observed(problem.sample)
            HMM(
                "y",
                transition,
                emission,
                initial,
                problem.data.lengths,
                observed=values,
                dims=observed.dims,
            )
        return model

    # The record

    def data_groups(self) -> dict[str, Any]:
        import pandas as pd
        import xarray as xr

        data, names = self.problem.data, self.problem.family.column_names()
        index: Any = data.index
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if getattr(index, "tz", None) is not None:
            index = index.tz_convert(None)
        if index is None or not index.is_unique or np.asarray(index).dtype.kind not in "iufM":
            index = np.arange(len(data))
        if data.rows is not None:  # sequences lie end to end, and each step keeps its row's label
            index = index[data.rows]
        coords = {"time": np.asarray(index)} | (
            {} if names is None else {"column": list(map(str, names))}
        )
        constants = {"lengths": ("sequence", np.array(data.lengths))}
        if data.exposure is not None:
            constants["exposure"] = ("time", np.array(data.exposure))
        return {
            "observed_data": xr.Dataset(
                {"y": (tuple(coords), np.array(self.problem.sample.values))}, coords
            ),
            "constant_data": xr.Dataset(constants),
        }

    def record(self) -> str:
        initial = self.chain.initial
        return json.dumps(
            {
                "family": lookup.to_record(self.problem.family),
                "n_states": self.chain.n_states,
                "initial": initial if isinstance(initial, str) else initial.tolist(),
                "prior": [
                    float(self.prior.stay),
                    float(self.prior.move),
                    list((self.problem.hyper or {}).items()),
                ],
            }
        )

    @classmethod
    def recorded_in(cls, idata: InferenceData) -> "Specification":
        groups = groups_of(idata)
        record = json.loads(groups["posterior"].attrs[RECORD])
        if not {"observed_data", "constant_data"} <= set(groups):
            raise ValueError(
                "These draws have lost their observed_data or constant_data. Keep all groups."
            )
        family, constants = lookup.from_record(record["family"]), groups["constant_data"]
        values = groups["observed_data"]["y"].values
        if constants["lengths"].sum() != len(values):
            raise ValueError(
                "The data stored with these draws have been cut. Select only chains and draws."
            )
        decoded = Observations([family.decode(np.nan_to_num(values))])
        data = decoded.changed(
            values=np.where(np.isnan(values).reshape(len(values), -1), np.nan, decoded.values),
            lengths=constants["lengths"].values,
            exposure=constants["exposure"].values if "exposure" in constants else None,
        )
        stay, move, hyper = record["prior"]
        problem = Problem(data, family, Prior(stay, move, dict(hyper)))
        return cls(problem, Chain(record["n_states"], record["initial"]))


def build_model(
    y: Any,
    n_states: int,
    emission: Any = "normal",
    prior: Prior | None = None,
    initial: Any = "stationary",
    **constraints: Any,
) -> Model:
    """The PyMC model of a built-in family. The arguments are those of `pmhmm.sample`.

    Its variables are `transition`, the family's parameters, `initial` if that is "free", and the
    observed `y`, in which category labels are their positions.
    """
    return Specification.pose(y, n_states, emission, prior, initial, constraints).pymc_model()
