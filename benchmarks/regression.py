"""Covariates and lags against statsmodels, and at length: python -m benchmarks.regression

Hamilton's model is fitted to series simulated from his estimates, or with --data to his own.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import pmhmm
from benchmarks import harness
from benchmarks.speed import best_times
from pmhmm.emissions import Autoregressive, Normal

HAMILTON = Autoregressive(Normal(tied=True), lags=4, shared=True, deviations=True)
ESTIMATES = {"mu": [-0.36, 1.16], "sigma": 0.77, "rho": [0.01, -0.06, -0.25, -0.21]}


def _peer(y: np.ndarray, x: np.ndarray | None) -> float:
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    columns = None if x is None else np.column_stack([np.ones(len(x)), x])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = MarkovAutoregression(y, 2, 4, exog_tvtp=columns, switching_ar=False)
        return float(model.fit().llf)


def _ours(y: np.ndarray, x: np.ndarray | None) -> float:
    data = pmhmm.Observations(y, covariates=None if x is None else {"x": x})
    formula = None if x is None else "transition ~ x"
    return pmhmm.fit(data, 2, HAMILTON, formula=formula, random_seed=1).loglik


def against_statsmodels(folder: Path | None) -> pd.DataFrame:
    truth = pmhmm.FrozenHMM([[0.75, 0.25], [0.1, 0.9]], HAMILTON, ESTIMATES)
    series = {f"simulated, {n:,} steps": truth.simulate(n, 1)[0] for n in (135, 500, 2000)}
    if folder:
        series["Hamilton's own"] = pd.read_csv(folder / "hamilton_gnp.csv")["rgnp"].to_numpy()
    rows = {}
    for name, y in series.items():
        # A leading indicator: the last value, with noise.
        indicator = np.roll(y, 1) + np.random.default_rng(0).normal(size=len(y))
        for label, x in ("constant", None), ("a covariate", indicator):
            ours, theirs = best_times(partial(_ours, y, x), partial(_peer, y, x), rounds=3)
            gain = _ours(y, x) - _peer(y, x)
            rows[name, label] = {"times as fast": theirs / ours, "our maximum is higher by": gain}
    return pd.DataFrame(rows).T.rename_axis(["series", "transitions"])


def _long_series(n_steps: int) -> pmhmm.Observations:
    rng = np.random.default_rng(0)
    x, states = rng.normal(size=n_steps), np.zeros(n_steps, dtype=int)
    leaves = rng.random((n_steps, 1)) < expit(np.column_stack([x - 2, -x - 2]))
    for t in range(1, n_steps):
        states[t] = states[t - 1] ^ leaves[t, states[t - 1]]
    return pmhmm.Observations(3.0 * states + rng.normal(size=n_steps), covariates={"x": x})


def at_length() -> pd.DataFrame:
    rows: dict[int, Any] = {}
    for n_steps in 1_000, 10_000, 100_000, 1_000_000:
        data = _long_series(n_steps)
        tracemalloc.start()
        began = time.perf_counter()
        pmhmm.fit(data, 2, formula="transition ~ x", random_seed=0)
        seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows[n_steps] = {"peak bytes a step": peak / n_steps, "seconds": seconds}
    table = pd.DataFrame(rows).T.rename_axis("steps")[1:]  # the first run compiles
    return table.assign(**{"times the time of a tenth": table.pop("seconds").pct_change() + 1})


if __name__ == "__main__":
    options = harness.arguments(__doc__, 1, data=True)
    harness.show("Our whole search against one fit", against_statsmodels(options.data))
    harness.show("A fit with a covariate on the transitions", at_length())
