"""Rows that a fit has not seen: a filter that goes on as they arrive, and the backtest."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, cast

import numpy as np
import pandas as pd

from pmhmm.chains.base import Chain, as_chain
from pmhmm.data.appending import appended
from pmhmm.data.formulas import parse_all
from pmhmm.data.observations import Data, Observations
from pmhmm.data.times import as_times, is_dated
from pmhmm.emissions.streams import Emission
from pmhmm.estimation.fitting import fit
from pmhmm.estimation.refitting import matched
from pmhmm.estimation.result import Fit, solution_of
from pmhmm.inference.frozen import one_step_of
from pmhmm.inference.one_step import on_rows
from pmhmm.inference.prediction import Prediction
from pmhmm.model.problem import Problem
from pmhmm.support.display import Block, counted, note_blocks, number, state_titles
from pmhmm.support.errors import InputError, check_count, check_level, check_size
from pmhmm.support.parallel import root_seed
from pmhmm.support.tables import noted
from pmhmm.support.types import Array, Seed

_NO_BENCHMARK = "One state is no benchmark where states or entries are seen. Use Fit.one_step."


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


def _of_one_state(arguments: Mapping[str, Any], problem: Problem, chain: Chain) -> dict[str, Any]:
    """Those of the benchmark. Its one state gets the terms of all the states."""
    try:
        chain.check_order(1)
    except InputError:
        raise InputError(_NO_BENCHMARK) from None
    if problem.data.known_states is not None or problem.family.shows_states:
        raise InputError(_NO_BENCHMARK)
    layout = problem.family.layout()
    formulas = [
        formula for formula in parse_all(arguments.get("formula")) if formula.target in layout
    ]
    fixed = arguments.get("fixed")
    common = fixed.items() if isinstance(fixed, Mapping) else ()
    kept = {name: arguments[name] for name in ("prior", "estimate", "chain") if name in arguments}
    return kept | {
        "formula": [formula.for_one_state for formula in formulas] or None,
        "fixed": {name: v for name, v in common if name in layout and not np.ndim(v)} or None,
    }


def _scores_in(table: pd.DataFrame) -> list[str]:
    return [str(name) for name in table if str(name).endswith(("log_score", "crps", "covered"))]


def _averages(table: pd.DataFrame, level: float) -> list[str]:
    said = []
    for name in _scores_in(table):
        ours, plain = (number(table[column].mean()) for column in (name, f"{name}_one_state"))
        wanted = f", where {level:g} is right" if name.endswith("covered") else ""
        said.append(f"The mean of {name} is {ours}, and with one state {plain}{wanted}.")
    return said


def backtest(
    y: Data,
    n_states: int,
    emission: Emission = "normal",
    *,
    start: int | str | datetime,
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
    start : int or date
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
    problem = Problem.from_arguments(y, emission, None, chain.in_steps)
    data = problem.data
    of_one = _of_one_state(arguments, problem, chain)
    numbered = data.changed(covariates=data.numbered())
    ranks = _ranks(data)
    end = int(ranks.max()) + 1
    titles = state_titles(check_size(n_states), None)
    if isinstance(start, str | datetime):
        if data.times is None or not is_dated(data.times):
            raise InputError(f"start is {start!r}, but the rows have no dates. Give a row number.")
        start = int(ranks[data.times >= as_times([start])[0]].min(initial=end))
    if check_count(start, "start", 2, None) >= end:
        raise InputError(f"start is {start:,}, but there are only {end:,} rows. Start earlier.")
    every = end if every is None else check_count(every, "every", most=None)
    window = end if window is None else check_count(window, "window", 2, None)
    tables, doubtful, seed = [], [], root_seed(random_seed)
    earlier = np.zeros((len(data), n_states))
    for origin in range(start, end, every):
        past = (ranks >= origin - window) & (ranks < origin)
        known = (ranks >= origin - window) & (ranks < origin + every)
        steps = np.flatnonzero(ranks[known] >= origin)
        before, so_far = _part(numbered, past), _part(numbered, known)
        try:
            ours = cast(Fit, fit(before, n_states, emission, random_seed=seed, **arguments))
            plain = cast(Fit, fit(before, 1, emission, random_seed=seed, **of_one))
            ahead, benchmark = (one_step_of(one.model, so_far, steps) for one in (ours, plain))
        except ValueError as error:
            raise InputError(f"With the rows before {origin:,}: {error}") from None
        if not (ours.converged and plain.converged):
            doubtful.append(origin)
        table = ahead.table(titles).join(ahead.scores(level))
        of_plain = benchmark.table(titles[:1]).join(benchmark.scores(level))
        # Each state keeps its number from the last fit, by the steps that both have seen.
        weights = np.zeros(earlier.shape)
        solution = solution_of(ours)
        weights[past] = solution.problem.weights(solution.estimate)
        shared = past & earlier.any(axis=1)
        order = matched(earlier[shared], weights[shared]) if shared.any() else np.arange(n_states)
        table.iloc[:, :n_states] = table.to_numpy()[:, order]
        earlier = weights[:, order]
        both = table.join(of_plain[_scores_in(of_plain)].add_suffix("_one_state"))
        tables.append(both.set_axis(np.flatnonzero(known)[steps]))
    table = on_rows(pd.concat(tables), data)
    summary: list[Block] = [
        f"{counted(len(table), 'forecast')} from {counted(len(tables), 'fit')}."
    ]
    summary += _averages(table, level)
    if doubtful:
        doubt = f"The fits before the rows {doubtful} are degenerate or did not converge."
        summary += note_blocks((doubt,))
    return noted(table, summary)
