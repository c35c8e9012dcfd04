"""What a file holds for each kind of result. These names and keys are the format.

They are spelt out, so that a class can be renamed or rearranged without changing any file.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pmhmm.bayes.evidence import Evidence
from pmhmm.chains import Chain, Independent, Markov
from pmhmm.chains.base import Process
from pmhmm.chains.markov import Regimes
from pmhmm.data.grid import Origin, Timeline, on_grid
from pmhmm.data.observations import Observations
from pmhmm.data.times import Clock
from pmhmm.estimation.base_fit import StandardErrors
from pmhmm.estimation.pymc_model.result import (
    FitRecord,
    ModelFit,
    RecordedModel,
    Variable,
    model_fit,
    record_of,
    recorded,
)
from pmhmm.estimation.refitting import Solution
from pmhmm.estimation.result import Fit, assembled, solution_of
from pmhmm.inference.base import Curves
from pmhmm.inference.frozen import (
    Definition,
    FrozenHMM,
    ParameterDraws,
    definition_of,
    frozen,
)
from pmhmm.inference.residuals import Tails
from pmhmm.model.problem import Problem
from pmhmm.model.regression import Effects, active, from_records, to_records
from pmhmm.model.structure import Estimate
from pmhmm.order.methods.bootstrap_lrt import BootstrapTests, ModifiedTest
from pmhmm.order.methods.criteria import QuasiLikelihood, TwoStep
from pmhmm.order.methods.cross_validation import CrossValidation
from pmhmm.order.methods.evidence import EvidenceComparison
from pmhmm.order.methods.loo import LeaveOneOut
from pmhmm.order.methods.merge import Clustering, MergeTest, Merging
from pmhmm.order.methods.min_distance import MinimumDistance
from pmhmm.order.methods.mscad import Mscad
from pmhmm.order.methods.peaks import Peaks
from pmhmm.order.methods.rivals.method import Rivals
from pmhmm.order.result import Selection, asides_of, own_models, selection_of
from pmhmm.parameters.prior import Prior
from pmhmm.support.errors import InputError

Fields = dict[str, Any]


class Record(NamedTuple):
    kind: type
    write: Callable[[Any], Fields]
    read: Callable[[Fields], Any]


def _attributes(kind: type, keys: str) -> Record:
    """For a result whose public attributes are its keys. They are restored to the last digit."""

    def read(fields: Fields) -> Any:
        built: Any = object.__new__(kind)
        vars(built).update({key: fields[key] for key in keys.split()})
        return built

    return Record(kind, lambda value: {key: getattr(value, key) for key in keys.split()}, read)


_DATA = _attributes(
    Observations,
    "values lengths columns labels is_vector exposure known_states rows index covariates groups "
    "times clock bursts settled",
)


def _read_data(fields: Fields) -> Observations:
    return _DATA.read(fields | {"clock": fields["clock"] and Clock(*fields["clock"])})


def _write_model(model: FrozenHMM) -> Fields:
    _, estimate, regressions, timeline, draws = definition_of(model).with_draws()
    process = estimate.process and estimate.process._asdict() | {"params": estimate.chain}
    fields = {key: getattr(model, key) for key in ("transition", "emission", "params", "initial")}
    return fields | {
        "formulas": to_records(regressions),
        "effects": estimate.effects.values if estimate.effects else {},
        "clock": timeline.clock,
        "origins": timeline.origins,
        "parameter_draws": draws._asdict() if isinstance(draws, ParameterDraws) else None,
        "process": process,
    }


def _read_model(fields: Fields) -> FrozenHMM:
    family = fields["emission"]
    n_states = len(fields["transition"])
    estimate = Estimate(fields["transition"], fields["initial"], fields["params"])
    if process := fields["process"]:
        kind = Process(process["chain"], process["stationary"])
        estimate = estimate._replace(chain=process["params"], process=kind)
    if regressions := active(from_records(fields["formulas"], family), n_states):
        layout = {n: item for each in regressions for n, item in each.layout(n_states, 1).items()}
        estimate = estimate._replace(effects=Effects(dict(fields["effects"]), layout))
    clock, origins, draws = fields["clock"], fields["origins"], fields["parameter_draws"]
    timeline = Timeline(
        clock and Clock(*clock), origins and tuple(Origin(*origin) for origin in origins)
    )
    draws = draws and ParameterDraws(**draws)
    return frozen(Definition(family, estimate, regressions, timeline, draws))


_OUTCOME = (
    "loglik",
    "converged",
    "degenerate",
    "n_iter",
    "n_starts",
    "n_collapsed",
    "n_failed",
    "state_names",
)


def _write_fit(fit: Fit) -> Fields:
    problem, structure, estimate = solution_of(fit)
    return {key: getattr(fit, key) for key in ("model", *_OUTCOME, "data", "prior", "chain")} | {
        "chain_params": estimate.chain,
        "initial": structure.initial,
        "fixed": structure.fixed,
        "balance": problem.balance,
        "formulas": to_records(problem.regressions),
    }


def _read_fit(fields: Fields) -> Fit:
    model, data = fields["model"], fields["data"]
    regressions = from_records(fields["formulas"], model.emission)
    problem = Problem(data, model.emission, fields["prior"], fields["balance"], regressions)
    structure = problem.structure(
        model.n_states, fields["chain"], fields["initial"], fields["fixed"]
    )
    definition = definition_of(model)
    solution = Solution(
        problem, structure, definition.estimate._replace(chain=fields["chain_params"])
    )
    return assembled(definition, solution, **{key: fields[key] for key in _OUTCOME})


_OF_MODEL_FIT = "estimate", *_OUTCOME, "n_params", "params"
_OF_RECORD = "free", "joint_loglik", "single_loglik", "collapsed", "doubts", "hierarchical"
# A column has the fields of these, or the reason why it lacks them.
_BY_COLUMN: dict[str, tuple[Any, tuple[str, ...]]] = {
    "tails": (Tails, ("up_to", "beyond", "mass")),
    "curves": (Curves, ("grid", "heights", "discrete")),
}


def _write_model_fit(fit: ModelFit) -> Fields:
    record, model = record_of(fit), recorded(fit)
    keys = *_OF_MODEL_FIT, "standard_errors", "boundary", "singular", "data"
    fields = {key: getattr(fit, key) for key in keys} | {
        "arrays": model.arrays,
        "lagged": model.lagged,
    }
    for name, entries in ("tails", model.all_tails), ("curves", model.all_curves):
        fields[name] = [
            entry if isinstance(entry, str) else {k: getattr(entry, k) for k in _BY_COLUMN[name][1]}
            for entry in entries
        ]
    fields["variables"] = {name: tuple(variable) for name, variable in record.variables.items()}
    return fields | {key: getattr(record, key) for key in _OF_RECORD}


def _read_model_fit(fields: Fields) -> ModelFit:
    tails, curves = (
        [entry if isinstance(entry, str) else kind(**entry) for entry in fields[name]]
        for name, (kind, _) in _BY_COLUMN.items()
    )
    model = RecordedModel(fields["data"], fields["arrays"], tails, curves, fields["lagged"])
    record = FitRecord(
        variables={name: Variable(*variable) for name, variable in fields["variables"].items()},
        errors=StandardErrors(fields["standard_errors"], fields["boundary"], fields["singular"]),
        **{key: fields[key] for key in _OF_RECORD},
    )
    return model_fit(model, record, {"model": None} | {key: fields[key] for key in _OF_MODEL_FIT})


def _write_selection(selection: Selection) -> Fields:
    keys = "choices", "recommended", "reason", "notes", "fits", "posteriors", "details", "table"
    chosen = {"chosen_models": own_models(selection), "asides": asides_of(selection)}
    return {key: getattr(selection, key) for key in keys} | chosen


RECORDS = {
    "Fit": Record(Fit, _write_fit, _read_fit),
    "ModelFit": Record(ModelFit, _write_model_fit, _read_model_fit),
    "Selection": Record(Selection, _write_selection, lambda fields: selection_of(**fields)),
    "FrozenHMM": Record(FrozenHMM, _write_model, _read_model),
    "Observations": _DATA._replace(read=_read_data),
    "Prior": _attributes(Prior, "stay move emission effect separation"),
    "Evidence": _attributes(Evidence, "log_evidence se pareto_k converged r_hat divergences notes"),
    "EvidenceComparison": _attributes(
        EvidenceComparison, "n_states table estimates sensitivity notes prior"
    ),
    "LeaveOneOut": _attributes(LeaveOneOut, "n_states table notes"),
    "CrossValidation": _attributes(CrossValidation, "method n_states table notes"),
    "QuasiLikelihood": _attributes(QuasiLikelihood, "table choices first_choices fits notes"),
    "Rivals": _attributes(Rivals, "n_states explanation remark fit table outliers notes"),
    "Peaks": _attributes(Peaks, "n_states groups components fit table histograms notes"),
    "TwoStep": _attributes(TwoStep, "n_states first_step threshold table notes"),
    "Mscad": _attributes(Mscad, "n_states criterion threshold table path fit notes"),
    "MergeTest": _attributes(
        MergeTest, "partition statistic df p_value chi2_p_value boundary fit notes"
    ),
    "Merging": _attributes(Merging, "partition steps fit notes"),
    "Clustering": _attributes(Clustering, "partition method steps fit notes"),
    "MinimumDistance": _attributes(MinimumDistance, "n_states table"),
    "BootstrapTests": _attributes(BootstrapTests, "n_states table notes"),
    "ModifiedTest": _attributes(ModifiedTest, "statistic p_value notes"),
}
# These are saved only within a result.
PARTS = ("Observations", "Prior")


def name_of(value: object) -> str | None:
    return next((name for name, record in RECORDS.items() if type(value) is record.kind), None)


# What earlier formats held, in the terms of the present one.

# Format 1 wrote these as objects of their own. They are now fields of the fit.
_PARTS_OF_A_FIT = ("Problem", "Structure", "Chain", "Held")
# The fields that each format added, with the values that they had until then.
_ADDED: dict[int, dict[str, Fields]] = {
    3: {
        "Fit": {"formulas": []},
        "FrozenHMM": {"formulas": [], "effects": {}},
        "Observations": {"covariates": None, "groups": None},
        "Prior": {"effect": 1.5},
    },
    4: {"FrozenHMM": {"process": None}, "Observations": {"times": None}},
    6: {"EvidenceComparison": {"prior": None}, "Prior": {"separation": 0.0}},
    8: {"Selection": {"asides": {}}},
    9: {
        "FrozenHMM": {"clock": None, "origins": None, "parameter_draws": None},
        "Observations": {"clock": None, "bursts": None, "settled": True},
        "Rivals": {"remark": ""},
    },
    10: {"Fit": {"state_names": None}, "ModelFit": {"state_names": None, "hierarchical": False}},
}


def _fit_from_1(fields: Fields) -> Fields:
    problem, structure = fields.pop("problem"), fields.pop("structure")
    old = structure["chain"]
    fixed = dict(structure["held"]["values"])
    if old["fixed"] is not None:
        fixed["transition"] = old["fixed"]
    chain: Chain = Markov()
    if old["partition"] is not None and old["n_states"] > 1:
        chain = Independent() if len(old["partition"]) == 1 else Regimes(old["partition"])
    return fields | {
        "data": problem["data"],
        "prior": problem["prior"],
        "balance": problem["balance"],
        "chain": chain,
        "chain_params": chain.guess(fields["model"].transition),
        "initial": old["initial"],
        "fixed": fixed,
    }


def _add_timeline(model: FrozenHMM, data: Observations) -> None:
    """Before format 9 a fit took its rows as steps. Its model gets their clock if they had one."""
    with suppress(InputError):
        steps = on_grid(data)
        if model.chain.in_steps and np.array_equal(data.row_numbers, steps.row_numbers):
            data = steps
    timeline = Timeline.of(data, model.emission.prepare(data).whole)
    # In place, for a selection may hold the same model as a method's choice.
    model.__setstate__(definition_of(model)._replace(timeline=timeline))


def upgraded(kind: str, fields: Fields, format_version: int) -> tuple[str | None, Fields]:
    """An object's kind and fields. The kind is None if the fields are only part of another."""
    if format_version == 1 and kind in _PARTS_OF_A_FIT:
        return None, fields
    if format_version == 1 and kind == "Fit":
        fields = _fit_from_1(fields)
    if format_version < 9 and kind == "Fit":
        _add_timeline(fields["model"], fields["data"])
    if format_version < 10 and kind == "ModelFit":
        fields["variables"] = {
            name: ({f"{name}_dim_{i}": range(n) for i, n in enumerate(value.shape)}, "real")
            for name, value in fields["params"].items()
        }
    for version, added in _ADDED.items():
        fields = added.get(kind, {}) | fields if format_version < version else fields
    return kind, fields


def upgraded_family(record: Fields) -> Fields:
    """Format 1 had other keys for a mixture."""
    if "component" not in record:
        return record
    options = {"n_components": record["size"]}
    return {
        "name": record["name"],
        "family": upgraded_family(record["component"]),
        "options": options,
    }
