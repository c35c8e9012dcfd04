"""The steps that the winner's states do not account for."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pmhmm.model.residuals import pseudo_residuals
from pmhmm.order.explanations.base import Trial
from pmhmm.order.explanations.outliers import outlier_chances

_MOST_NAMED = 5
# The chance that a series without outliers has a step named for its residual.
_FALSE_ALARM = 0.01


def outlying_steps(winner: Trial, rng: np.random.Generator) -> pd.DataFrame:
    """Those that are likelier outliers than not, or too far out even for the winner's tails."""
    problem, data = winner.problem, winner.problem.data
    residuals = pseudo_residuals(problem, winner.estimate, not problem.pasts, rng)
    sizes = np.nan_to_num(np.abs(residuals)).reshape(len(data), -1)
    far = sizes > -ndtri(_FALSE_ALARM / 2 / problem.sample.cells.sum())
    for i, stream in enumerate(winner.streams):
        steps = np.flatnonzero(outlier_chances(winner, stream) > 0.5)
        far[steps, sizes[steps].argmax(axis=1) if stream.name is None else i] = True
    far[:, [labels is not None for labels in data.labels]] = False
    steps, columns = np.nonzero(far)
    order = np.argsort(-sizes[steps, columns], kind="stable")
    steps, columns = steps[order], columns[order]
    names = problem.family.column_names() or data.columns
    return pd.DataFrame(
        {
            "position": data.row_numbers[steps],
            "column": [str(names[column]) for column in columns],
            "value": problem.sample.values.reshape(len(data), -1)[steps, columns],
            "where": [data.where(step) for step in steps],
        }
    )


def on_outliers(outliers: pd.DataFrame, several_columns: bool) -> list[str]:
    named = [
        f"{row.value + 0.0:g} at {row.where}" + f" in {row.column!r}" * several_columns
        for row in outliers.head(_MOST_NAMED).itertuples()
    ]
    more = f"; and {len(outliers) - len(named):,} more" * (len(outliers) > len(named))
    return [f"Outliers, which belong to no state: {'; '.join(named)}{more}."] * bool(named)
