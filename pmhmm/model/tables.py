"""A model's parameters as tables to print."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pmhmm.chains.base import Chain
from pmhmm.chains.classes import Classes
from pmhmm.chains.phases import Phases
from pmhmm.model.structure import Estimate
from pmhmm.support.types import Array


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{', '.join(map(str, cell))}]" if cell else name for cell in np.ndindex(shape)]


def _moves(chain: Chain, matrix: Array) -> dict[str, Array]:
    word, size = ("to", 1.0) if chain.in_steps else ("rate to", matrix.max() or 1.0)
    shown = (matrix / size).round(8) * size
    return {f"{word} {k}": column for k, column in enumerate(shown.T)}


def _by_class(chain: Classes, p: Mapping[str, Array]) -> pd.DataFrame:
    names = [f"{c} (share {share:.3g})" for c, share in enumerate(p["class_shares"])]
    each = [pd.DataFrame(_moves(chain, matrix)) for matrix in p["class_transition"]]
    return pd.concat(each, keys=names, names=["class", "state"])


def parameter_tables(estimate: Estimate) -> list[pd.DataFrame]:
    """One with a row for each state, and any of the chain's own."""
    chain, own, table = estimate.law, estimate.chain or {}, dict[str, Array]()
    for name, value in estimate.params.items():
        columns = value.reshape(len(value), -1).T
        table |= dict(zip(entry_names(name, value.shape[1:]), columns, strict=True))
    table |= _moves(chain, estimate.transition if chain.in_steps else own[chain.moves])
    table |= {name: value for name, value in own.items() if chain.parameters[name].dims == ()}
    table |= {"initial": estimate.initial.round(8), "sojourn": estimate.sojourn_times}
    more = [_by_class(chain, own)] if isinstance(chain, Classes) else []
    if isinstance(chain, Phases):
        phases = {"state": chain.state_of(len(estimate.initial))} | _moves(chain, own[chain.moves])
        more = [pd.DataFrame(phases).rename_axis("phase")]
    return [pd.DataFrame(table).rename_axis("state"), *more]
