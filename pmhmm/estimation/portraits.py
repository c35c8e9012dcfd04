"""What each state of a fit looks like in the data, whatever the family's parameters mean."""

from typing import Any

import numpy as np
import pandas as pd

from pmhmm.estimation.checks import column_labels, stationary_parts
from pmhmm.estimation.result import Fit
from pmhmm.estimation.scored import Scored
from pmhmm.support.display import Block, Heading
from pmhmm.support.types import Array

_MOST_COLUMNS = 6


def _of_column(
    fit: Fit, number: int, codes: Array, marginal: Any, weights: Array
) -> dict[str, Any]:
    seen = ~np.isnan(codes)
    codes, weights = codes[seen], weights[seen] / weights[seen].sum(axis=0)
    if hasattr(marginal, "scores"):  # categories, even if their labels are numbers
        shares = np.array([np.bincount(codes.astype(int), own, 1) for own in weights.T])
        return {"commonest": column_labels(fit.model, shares.argmax(axis=1), number)}
    if marginal.is_circular:
        pull = np.exp(1j * codes) @ weights
        return {"direction": np.angle(pull).round(3), "sd": np.sqrt(-2 * np.log(np.abs(pull)))}
    mean = codes @ weights
    found = {"mean": mean, "sd": np.sqrt(((codes[:, None] - mean) ** 2 * weights).sum(axis=0))}
    if any(name.endswith("outlier_share") for name in fit.model.params):  # they pull those two
        order = np.argsort(codes)
        found["median"] = codes[order][(weights[order].cumsum(axis=0) >= 0.5).argmax(axis=0)]
    return found


@np.errstate(invalid="ignore", divide="ignore")  # an empty state has no mean
def portraits(fit: Scored) -> pd.DataFrame:
    """Each state's share of the steps, its decoded visits, and its values weighted by it."""
    data, states = fit.data, range(fit.n_states)
    weights, path = data.by_step(fit.smooth()), data.by_step(fit.viterbi())
    begins = (np.diff(path, prepend=-1) != 0) | (data.position == 0)
    visits = np.bincount(path[begins], minlength=fit.n_states)
    table = {
        "share": weights.mean(axis=0).round(3),
        "visits": visits,
        "steps a visit": (np.bincount(path, minlength=fit.n_states) / visits).round(1),
    }
    if isinstance(fit, Fit):
        parts = stationary_parts(fit.model, data)[:_MOST_COLUMNS]
        for number, (name, codes, marginal) in enumerate(parts):
            own = _of_column(fit, number, codes, marginal, weights)
            table |= {word if name is None else f"{name} {word}": own[word] for word in own}
    return pd.DataFrame(table, states).rename_axis("state")


def state_blocks(fit: Scored) -> list[Block]:
    more = f" Only the first {_MOST_COLUMNS} columns are shown."
    guide = "These describe the data in each state. Visits are those of the most probable path."
    guide += more * (len(fit.data.columns) > _MOST_COLUMNS)
    table = portraits(fit).astype(object).T
    return [Heading(f"The states, in {fit.data.describe()}"), table, guide]
