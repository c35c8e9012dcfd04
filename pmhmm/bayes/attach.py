"""Finding the model behind some draws, which is built in or written in PyMC."""

import hashlib
import weakref
from collections.abc import Sequence

import numpy as np

from pmhmm.bayes.draws import BuiltInDraws, ModelDraws
from pmhmm.bayes.specification import RECORD, Specification
from pmhmm.model.repulsion import SEPARATION_TERM
from pmhmm.parameters.layout import STATE_DIMS
from pmhmm.support.compat import groups_of, inference_data
from pmhmm.support.types import Groups, InferenceData, PmModel

# The attribute under which draws that pmhmm returned find their PyMC model, in this process.
_KEY = "pmhmm_model"
_MODELS: weakref.WeakValueDictionary[str, PmModel] = weakref.WeakValueDictionary()


def handed_over(source: ModelDraws, groups: Groups | None = None) -> InferenceData:
    """The draws for ArviZ. They keep any PyMC model alive, so later calls need no `model`."""
    groups = dict(source.groups if groups is None else groups)
    if source.model is None:
        return inference_data(groups)
    numbers = np.sort(np.concatenate([values.ravel() for values in source.draws.values()]))
    key = hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
    groups["posterior"] = groups["posterior"].assign_attrs({_KEY: key})
    _MODELS[key], idata = source.model, inference_data(groups)
    weakref.finalize(idata, id, source.model)
    return idata


def _not_plain(model: PmModel, groups: Groups) -> Specification | None:
    """That of an unchanged model from `build_model`, whose graph hides what is not plain."""
    spec = getattr(model, RECORD, None)
    if spec is None or len(model.observed_RVs) > 1:
        return None
    if spec.structure.is_plain and not any(s.takes_gaps for s in model["y"].owner.op.streams):
        return None
    if any(potential.name != SEPARATION_TERM for potential in model.potentials):
        return None
    names = set(spec.structure.layout)
    y = groups.get("observed_data", {}).get("y")
    same_data = y is None or np.array_equal(y, spec.problem.response.values, equal_nan=True)
    same = {rv.name for rv in model.free_RVs} <= names <= set(groups["posterior"])
    return spec if same and same_data else None


def attach(
    idata: InferenceData, model: PmModel | None, state_dims: Sequence[str] | None = None
) -> ModelDraws:
    """With the model given, else the one that the draws know of, else the one in context."""
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError("These results have no posterior group. Pass the draws from a sampler.")
    if model is None and RECORD in groups["posterior"].attrs:
        return BuiltInDraws(groups, Specification.recorded_in(idata))

    import pymc as pm

    from pmhmm.bayes.pymc_draws import PyMCDraws

    if model is None:
        model = _MODELS.get(groups["posterior"].attrs.get(_KEY, ""))
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not hasattr(model, "free_RVs"):
        raise TypeError(
            "These draws need their PyMC model. Pass model=, or call this inside `with model:`."
        )
    if state_dims is None and (spec := _not_plain(model, groups)):
        return BuiltInDraws(spec.data_groups() | groups, spec)
    return PyMCDraws(groups, model, state_dims_of(model, state_dims))


def state_dims_of(model: PmModel, given: Sequence[str] | None) -> tuple[str, ...]:
    if given is None:
        return STATE_DIMS
    names = (given,) if isinstance(given, str) else tuple(given)
    if absent := [name for name in names if name not in model.coords]:
        raise ValueError(
            f"state_dims names {absent[0]!r}, but the model's dims are {list(model.coords)}."
        )
    return names
