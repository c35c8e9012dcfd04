"""A built-in model: its posterior density, its PyMC form, and its record in the draws."""

import json
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pmhmm.bayes.prior_mass import Mass, prior_mass
from pmhmm.chains import base as chains
from pmhmm.chains.base import Chain
from pmhmm.data.inputs import as_arrays, from_arrays
from pmhmm.data.observations import Data, Observations
from pmhmm.data.times import Clock
from pmhmm.emissions import streams
from pmhmm.emissions.streams import Emission
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import CompiledHMM, CompiledObjective
from pmhmm.estimation.multistart import SearchOptions
from pmhmm.estimation.result import NestedFits
from pmhmm.inference.built_in import BuiltInModel
from pmhmm.model.description import Description
from pmhmm.model.problem import Problem
from pmhmm.model.regression import from_records, to_records
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.parameters.prior import Prior, check_prior
from pmhmm.support.compat import groups_of
from pmhmm.support.errors import check_size
from pmhmm.support.options import Unrecordable
from pmhmm.support.parallel import Workers
from pmhmm.support.types import (
    Array,
    Coords,
    Fixed,
    Forbidden,
    Formulas,
    Groups,
    InferenceData,
    Initial,
    Params,
    PmModel,
)

# The attribute of draws, and of a built model, that says which model it is.
RECORD = "pmhmm_specification"


def nested_fits_for(
    y: Data,
    emission: Emission,
    description: Description,
    n_states: int,
    root: int,
    workers: Workers,
) -> NestedFits:
    """The fits from which a sampler starts. They also settle a start that was left open."""
    problem = description.problem(y, emission, None)
    check_size(n_states, len(problem.data))
    description.at(problem, n_states)
    return NestedFits(problem, description, SearchOptions(), root, workers).with_chosen_initial(
        [n_states]
    )


@dataclass(frozen=True, eq=False)
class Specification(BuiltInModel):
    """One whose problem has a prior."""

    @classmethod
    def from_arguments(
        cls, nested_fits: NestedFits, prior: Prior | None, n_states: int
    ) -> "Specification":
        """The model of these maximum-likelihood fits, with a prior."""
        problem = replace(nested_fits.problem, prior=check_prior(prior))
        _ = problem.hyper
        problem.data.warn()
        for doubt in nested_fits.description.chain.doubts(problem.data):
            warnings.warn(doubt, stacklevel=3)
        return cls(problem, nested_fits.description.at(problem, n_states))

    @property
    def prior(self) -> Prior:
        return check_prior(self.problem.prior)

    # Parameter values, under the names and shapes of the model's variables

    def dims(self) -> dict[str, tuple[str, ...]]:
        dims = {name: item.variable_dims for name, item in self.structure.layout.items()}
        dims |= {r.coefficient_name: r.coefficient_dims for r in self.structure.regressions}
        return {"transition": STATE_DIMS} | dims

    def coords(self) -> Coords:
        coords = dict.fromkeys(STATE_DIMS, np.arange(self.n_states)) | self.structure.coords()
        if self.structure.intercepts:
            coords["sequence"] = np.array(
                self.problem.groups.names, dtype=str if self.data.groups else None
            )
        return coords

    def coefficients(self, points: Array) -> Params:
        """Those of the user's own columns."""
        structure = self.structure
        each = [structure.named(point) for point in points] if structure.regressions else []
        return {
            r.coefficient_name: np.array([r.coefficients(p, structure.n_states) for p in each])
            for r in structure.regressions
        }

    # The posterior

    @cached_property
    def prior_mass(self) -> Mass:
        return prior_mass(self.problem, self.structure)

    @cached_property
    def _engine(self) -> CompiledHMM:
        """Its densities can share it, for each sets all the free values at every call."""
        return CompiledHMM(self.problem, self.structure, conditional=True)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_engine"}

    def coordinates(self, template: Array, one_turn: bool = False) -> Coordinates:
        return Coordinates(self.problem, self.structure, template, one_turn=one_turn, local=True)

    def density(self, template: Array, one_turn: bool = False) -> CompiledObjective:
        """The log posterior in the coordinates around a point, with all constants but the mass."""
        return CompiledObjective(self._engine, self.coordinates(template, one_turn), jacobian=True)

    def log_prior(self, values: Params) -> Array:
        """On the scale in which it is stated, up to a constant, and without random intercepts."""
        points = self.points(values)
        engine = CompiledHMM(self.problem, self.structure, conditional=True, integrated=True)
        coordinates = Coordinates(self.problem, self.structure, points[0])
        joint = CompiledObjective(engine, coordinates).at_each(coordinates.unconstrain(points))
        return joint - [trellis.loglik() for trellis in self.trellises(values)]

    def pymc_model(self) -> PmModel:
        import pymc as pm

        from pmhmm.bayes.pymc_form import add_variables

        y = self.data_groups()["observed_data"]["y"]
        with pm.Model(coords=self.coords() | {dim: y[dim].values for dim in y.dims}) as model:
            add_variables(self.problem, self.structure, y.dims)
        setattr(model, RECORD, self)
        return model

    # The record

    def data_groups(self) -> Groups:
        import pandas as pd
        import xarray as xr

        data = self.problem.data
        names = self.problem.family.column_names()
        # Sequences lie end to end, and each step keeps its row's label.
        index: pd.Index = data.step_labels()
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if index is None or not index.is_unique or index.dtype.kind not in "iufM":
            has_rows = data.rows is not None and data.rows.min() >= 0
            index = data.rows if has_rows else np.arange(len(data))
        if getattr(index, "tz", None) is not None:  # NetCDF has no zones, so the local time serves
            index = index.tz_localize(None)
        coords = {"time": np.asarray(index)} | (
            {} if names is None else {"column": list(map(str, names))}
        )
        constants: dict[str, Any] = {"lengths": ("sequence", np.array(data.lengths))}
        if data.exposure is not None:
            constants["exposure"] = ("time", np.array(data.exposure))
        if data.known_states is not None:
            dims = ("time", "state")[: data.known_states.ndim]
            constants["known_states"] = (dims, np.array(data.known_states))
        if data.times is not None:
            constants["times"] = ("time", np.array(data.times))
        for i, (values, attributes) in enumerate(as_arrays(data.covariates)):
            constants[f"covariate_{i}"] = ("time", values, attributes)
        return {
            "observed_data": xr.Dataset(
                {"y": (tuple(coords), np.array(self.problem.response.whole))}, coords
            ),
            "constant_data": xr.Dataset(constants),
        }

    def record(self) -> str:
        structure = self.structure
        initial = self.structure.initial
        data = self.problem.data
        try:
            family = streams.to_record(self.problem.family)
            chain = chains.to_record(structure.chain)
        except Unrecordable as error:  # the draws are sound, and only what needs the model is not
            return json.dumps({"unrecordable": str(error)})
        return json.dumps(
            {
                "family": family,
                "n_states": structure.n_states,
                "chain": chain,
                "initial": initial if isinstance(initial, str) else initial.tolist(),
                "fixed": {name: value.tolist() for name, value in structure.fixed.items()},
                "prior": [
                    float(self.prior.stay),
                    float(self.prior.move),
                    list((self.problem.hyper or {}).items()),
                ],
                "effect": float(self.prior.effect),
                "separation": float(self.prior.separation),
                "formulas": to_records(self.problem.regressions),
                "clock": data.clock,
                "bursts": None if data.bursts is None else data.bursts.tolist(),
                "groups": data.groups and [*map(str, data.groups)],
            }
        )

    @classmethod
    def recorded_in(cls, idata: InferenceData) -> "Specification":
        groups = groups_of(idata)
        record = json.loads(groups["posterior"].attrs[RECORD])
        if "unrecordable" in record:
            raise Unrecordable(
                f"These draws have no record of their model. {record['unrecordable']}"
            )
        if not {"observed_data", "constant_data"} <= set(groups):
            raise ValueError(
                "These draws have lost their observed_data or constant_data. Keep all groups."
            )
        family = streams.from_record(record["family"])
        constants = groups["constant_data"]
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
            known_states=constants["known_states"].values if "known_states" in constants else None,
            times=constants["times"].values if "times" in constants else None,
            clock=Clock(*record["clock"]) if record.get("clock") else None,
            bursts=np.array(record["bursts"]) if record.get("bursts") else None,
            groups=tuple(record["groups"]) if record.get("groups") else None,
            settled=True,
            covariates=from_arrays(
                [(v.values, v.attrs) for n, v in constants.items() if n.startswith("covariate_")]
            ),
        )
        stay, move, hyper = record["prior"]
        # The first release recorded no formulas, chain, fixed values, effect or separation.
        later = {key: record[key] for key in ("effect", "separation") if key in record}
        prior = Prior(stay, move, dict(hyper), **later)
        problem = Problem(
            data, family, prior, regressions=from_records(record.get("formulas", []), family)
        )
        chain = chains.from_record(record.get("chain", {"name": "markov", "options": {}}))
        fixed = {name: np.array(value) for name, value in record.get("fixed", {}).items()}
        initial = record["initial"]
        start = initial if isinstance(initial, str) else np.array(initial)
        return cls(problem, problem.structure(record["n_states"], chain, start, fixed))


def build_model(
    y: Data,
    n_states: int,
    emission: Emission = "normal",
    prior: Prior | None = None,
    initial: Initial = "auto",
    *,
    formula: Formulas | None = None,
    chain: str | Chain = "markov",
    forbidden: Forbidden | None = None,
    fixed: Fixed | None = None,
) -> PmModel:
    """The PyMC model of a built-in family. The arguments are those of `pmhmm.sample`.

    Its variables are `transition`, the chain's and the family's parameters, `initial` if that is
    "free", and the observed `y`, in which category labels are their positions. A formula for
    `mu` adds `mu_coefficients`, and the free variables behind them, whose names end in `_raw`.
    """
    order = check_size(n_states)
    description = Description.from_arguments(chain, initial, forbidden, fixed, order, formula)
    nested_fits = nested_fits_for(y, emission, description, order, 0, Workers())
    return Specification.from_arguments(nested_fits, prior, order).pymc_model()
