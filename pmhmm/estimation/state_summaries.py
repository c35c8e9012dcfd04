"""What each state of a fit looks like in the data, whatever the family's parameters mean."""

import numpy as np
import pandas as pd

from pmhmm.estimation.base_fit import BaseFit, fitted_model
from pmhmm.estimation.result import Fit
from pmhmm.inference.base import Column
from pmhmm.inference.one_step import titled
from pmhmm.support.display import Block, Heading
from pmhmm.support.types import Array

_MOST_COLUMNS = 6
_NEXT_TO_NONE = 1e-3


def _of_column(column: Column, weights: Array) -> dict[str, Array]:
    codes, points, found = column.values[column.seen], column.atoms, {}
    weights = weights[column.seen] / weights[column.seen].sum(axis=0)
    if column.labels is not None:  # categories, even if their labels are numbers
        shares = np.array([np.bincount(codes.astype(int), of_state, 1) for of_state in weights.T])
        return {"commonest": column.labels[shares.argmax(axis=1)]}
    if column.circular:
        pull = np.exp(1j * codes) @ weights
        return {"direction": np.angle(pull), "sd": np.sqrt(-2 * np.log(np.abs(pull)))}
    for point in points:
        found[f"at {point:g}"] = ((codes == point) @ weights).round(3)
    off_points = weights * ~np.isin(codes, points)[:, None]
    # A state that is always at a point has that as its mean.
    weights = np.where(off_points.sum(axis=0) > _NEXT_TO_NONE, off_points, weights)
    weights = weights / weights.sum(axis=0)
    mean = codes @ weights
    return {
        "mean": mean,
        "sd": np.sqrt(((codes[:, None] - mean) ** 2 * weights).sum(axis=0)),
    } | found


@np.errstate(invalid="ignore", divide="ignore")  # an empty state has no mean
def state_summaries(fit: BaseFit) -> pd.DataFrame:
    """Each state's share of the observed steps, its decoded visits, its stays and its values."""
    fitted, seen = fitted_model(fit), fit.data.seen
    model, values = fitted.model, fitted.values
    weights = next(model.smoothed(values))[seen]
    path = next(model.trellises(values)).viterbi()[0][seen]
    begins = (np.diff(path, prepend=-1) != 0) | (np.diff(fit.data.sequence[seen], prepend=-1) > 0)
    table = {
        "share": weights.mean(axis=0).round(3),
        "visits": np.bincount(path[begins], minlength=fit.n_states),
        "time a visit"
        if isinstance(fit, Fit) and not fit.chain.in_steps
        else "steps a visit": fit.sojourn_times,
    }
    for i, column in enumerate(model.columns[:_MOST_COLUMNS]):
        name = column.name
        summary = _of_column(column, model.inlier_weights(values, i))
        table |= {
            titled(word, name if model.is_vector else None): summary[word] for word in summary
        }
    return pd.DataFrame(table, fitted.states).rename_axis("state")


def state_blocks(fit: BaseFit) -> list[Block]:
    guide = (
        "Visits are counted on the most probable path, and their length is the fitted mean. The "
        "values are those of the data in each state, without outliers and point masses."
    )
    if len(fit.data.columns) > _MOST_COLUMNS:
        guide += f" Only the first {_MOST_COLUMNS} columns are shown."
    table = state_summaries(fit).astype(object).T
    return [Heading(f"The states, in {fit.data.describe()}"), table, guide]
