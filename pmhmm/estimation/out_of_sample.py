"""Rows that a fit has not seen: a filter that goes on as they arrive, and the backtest."""

from typing import Any, cast

import numpy as np
import pandas as pd

from pmhmm.chains.base import as_chain
from pmhmm.data.appending import appended
from pmhmm.data.observations import Data, Observations
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.fitting import fit
from pmhmm.estimation.result import Fit
from pmhmm.model.frozen import one_step_of
from pmhmm.model.one_step import on_rows
from pmhmm.model.prediction import Prediction
from pmhmm.model.problem import Problem
from pmhmm.support.display import counted, note_blocks, number, state_titles
from pmhmm.support.errors import InputError, check_count, check_level, check_size
from pmhmm.support.parallel import root_seed
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Seed

# What a model of one state keeps of the arguments of a fit.
_OF_ONE_STATE = ("formula", "prior", "estimate", "chain")


class Filter:
    """The states of a fit's series, brought up to date as new rows arrive.

    The parameters stay those of the fit. `data` has all the rows so far.

    Examples
    --------
    >>> import pmhmm
    >>> waiting = pmhmm.datasets.load("geyser")["waiting"].to_numpy()
    >>> running = pmhmm.Filter(pmhmm.fit(waiting, 2, random_seed=1))
    >>> running.update([85.0, 52.0]).round(1).to_numpy().tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """

    def __init__(self, fit: Fit) -> None:
        if not isinstance(fit, Fit):
            raise TypeError(f"Filter takes the fit of a built-in model, not {type(fit).__name__}.")
        self.fit, self.data = fit, fit.data

    def update(self, rows: Data) -> pd.DataFrame:
        """Add these rows, and return the probability of each state at each, given all so far.

        They go on the sequences that they name. Without times, they are the next steps.
        """
        data, index = appended(self.data, rows, self.fit.model.emission.column_names())
        filtered = np.asarray(self.fit.model.filter(data))[-len(index) :]
        self.data = data
        return pd.DataFrame(filtered, index, self.fit.state_names)

    def forecast(self, steps: int | None = None, **options: Any) -> Prediction:
        """From the last rows; see `FrozenHMM.forecast`."""
        return self.fit.model.forecast(self.data, steps, **options).named(self.fit.state_names)


def _ranks(data: Observations) -> Array:
    """How many rows come before each step: in time if there are times, or else in its sequence."""
    if data.times is None:
        return data.position
    return np.searchsorted(np.unique(data.times[data.row_numbers >= 0]), data.times)


def _part(data: Observations, kept: Array) -> Observations:
    names = data.groups and tuple(data.groups[i] for i in np.unique(data.sequence[kept]))
    return data.take(kept).changed(groups=names)


def _averages(table: pd.DataFrame, level: float) -> list[str]:
    said = []
    for name in table:
        if str(name).endswith(("log_score", "crps", "covered")):
            ours, plain = (number(table[column].mean()) for column in (name, f"{name}_one_state"))
            wanted = f", where {level:g} is right" if str(name).endswith("covered") else ""
            said.append(f"The mean of {name} is {ours}, and with one state {plain}{wanted}.")
    return said


def backtest(
    y: Data,
    n_states: int,
    emission: Emission = "normal",
    *,
    start: int,
    every: int | None = None,
    window: int | None = None,
    level: float = 0.9,
    random_seed: Seed = None,
    **arguments: Any,
) -> pd.DataFrame:
    """Forecasts of one step that never see the future, beside those of a single state.

    The table is that of `Fit.one_step`, from row `start` on. It also has the ends of an interval,
    whether that `covered` the value, and the `crps`, and the same scores for one state.

    Parameters
    ----------
    start : int
        The first row to forecast. With several sequences it counts the distinct times or, if
        there are none, the steps of each sequence.
    every : int, optional
        Fit again after this many rows. By default the first fit serves throughout.
    window : int, optional
        Fit only the last so many rows. By default each fit takes all the earlier ones.
    level : float
        The probability of the interval.
    **arguments
        Further ones of `pmhmm.fit`, such as `formula`.
    """
    check_level(level)
    chain = as_chain(arguments.get("chain") or "markov")
    data = Problem.from_arguments(y, emission, None, chain.in_steps).data
    numbered, ranks = data.changed(covariates=data.numbered()), _ranks(data)
    end, titles = int(ranks.max()) + 1, state_titles(check_size(n_states), None)
    if check_count(start, "start", 2, None) >= end:
        raise InputError(f"start is {start:,}, but there are only {end:,} rows. Start earlier.")
    every = end if every is None else check_count(every, "every", most=None)
    window = end if window is None else check_count(window, "window", 2, None)
    of_one = {name: value for name, value in arguments.items() if name in _OF_ONE_STATE}
    tables, doubtful, seed = [], [], root_seed(random_seed)
    for origin in range(start, end, every):
        past = (ranks >= origin - window) & (ranks < origin)
        known = (ranks >= origin - window) & (ranks < origin + every)
        steps, each = np.flatnonzero(ranks[known] >= origin), []
        for order, settings in (n_states, arguments), (1, of_one):
            try:
                fitted = fit(_part(numbered, past), order, emission, random_seed=seed, **settings)
                found = one_step_of(cast(Fit, fitted).model, _part(numbered, known), steps)
            except ValueError as error:
                raise InputError(f"With the rows before {origin:,}: {error}") from None
            doubtful += [] if fitted.converged else [origin]
            each.append(found.table(titles[:order]).join(found.scores(level)))
        scores = [name for name in each[1] if str(name).endswith(("log_score", "crps", "covered"))]
        both = each[0].join(each[1][scores].add_suffix("_one_state"))
        tables.append(both.set_axis(np.flatnonzero(known)[steps]))
    table = on_rows(pd.concat(tables), data)
    summary = [f"{counted(len(table), 'forecast')} from {counted(len(tables), 'fit')}."]
    notes = [f"The fits before the rows {doubtful} are degenerate or did not converge."]
    return noted(
        table, [*summary, *_averages(table, level), *note_blocks(tuple(notes[: len(doubtful)]))]
    )
