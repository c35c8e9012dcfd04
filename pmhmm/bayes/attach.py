"""Finding the model that belongs to a set of draws."""

from collections.abc import Sequence

from pmhmm.bayes.builtin import BuiltIn
from pmhmm.bayes.source import Source
from pmhmm.bayes.specification import RECORD, Specification
from pmhmm.parameters.kinds import STATE_DIMS
from pmhmm.support.compat import groups_of
from pmhmm.support.types import InferenceData, Model


def attach(
    idata: InferenceData, model: Model | None, state_dims: Sequence[str] | None = None
) -> Source:
    """With the model given, else the one recorded in the draws, else the one in context."""
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError("These results have no posterior group. Pass the draws from a sampler.")
    if model is None and RECORD in groups["posterior"].attrs:
        return BuiltIn(groups, Specification.recorded_in(idata))

    import pymc as pm

    from pmhmm.bayes.user_model import UserModel

    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not hasattr(model, "free_RVs"):
        raise TypeError(
            "These draws need their PyMC model. Pass model=, or call this inside `with model:`."
        )
    if state_dims is None:
        return UserModel(groups, model, STATE_DIMS)
    names = (state_dims,) if isinstance(state_dims, str) else tuple(state_dims)
    if absent := [name for name in names if name not in model.coords]:
        raise ValueError(
            f"state_dims names {absent[0]!r}, but the model's dims are {list(model.coords)}."
        )
    return UserModel(groups, model, names)
