"""Stays, rates and classes beside the plain chain: python -m benchmarks.chains

Each model's own simulated data are fitted with its chain and with the Markov chain.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pmhmm
from benchmarks import harness
from benchmarks.speed import best_times
from pmhmm.chains import Classes, SemiMarkov
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import CompiledHMM, CompiledObjective
from pmhmm.estimation.result import solution_of

STEPS = 2000
EMISSION = {"mu": [0.0, 2.0, 4.0], "sigma": 1.0}


def _matrix(stay: float, n: int = 3) -> np.ndarray:
    return np.where(np.eye(n), 1 - 1 / stay, 1 / stay / (n - 1))


def _classes(*stays: float) -> tuple[Any, dict[str, Any]]:
    shares = np.full(len(stays), 1 / len(stays))
    return Classes(len(stays)), {"class_transition": [*map(_matrix, stays)], "class_shares": shares}


MODELS: dict[str, tuple[Any, dict[str, Any]]] = {
    "stays of 10 steps": (SemiMarkov(), {"transition": _matrix(10), "dwell_alpha": 5.0}),
    "stays of 100 steps": (SemiMarkov(), {"transition": _matrix(100), "dwell_alpha": 5.0}),
    "uneven times": ("continuous", {"rates": 0.05 * (1 - np.eye(3))}),
    "2 classes": _classes(20, 3),
    "4 classes": _classes(30, 8, 3, 1.5),
}


def simulated(name: str, n_steps: int, seed: int) -> tuple[pmhmm.FrozenHMM, pmhmm.Observations]:
    (chain, params), rng = MODELS[name], np.random.default_rng(seed)
    truth = pmhmm.FrozenHMM(params, "normal", EMISSION, chain=chain)
    groups = np.arange(n_steps) // (100 if isinstance(chain, Classes) else n_steps)
    times = rng.exponential(size=n_steps).cumsum() if chain == "continuous" else None
    blank = pmhmm.Observations(0.0 * groups, groups, times=times)
    return truth, truth.simulate_like(blank, rng)


def _in_steps(data: pmhmm.Observations) -> pmhmm.Observations:
    return pmhmm.Observations(data.values, data.sequence)


def _gradient(data: pmhmm.Observations, truth: pmhmm.FrozenHMM, chain: Any) -> Any:
    problem, structure, estimate = solution_of(
        pmhmm.fit(data, start=truth, chain=chain, max_iter=0)
    )
    coordinates = Coordinates(problem, structure, structure.point(estimate))
    return partial(
        CompiledObjective(CompiledHMM(problem, structure), coordinates), coordinates.origin
    )


def beside_markov(name: str) -> dict[str, float]:
    row = {}
    for size in STEPS, 50 * STEPS:
        truth, data = simulated(name, size, 1)
        ours, plain = best_times(
            _gradient(data, truth, truth.chain), _gradient(_in_steps(data), truth, "markov")
        )
        row[f"gradient, {size:,} steps"] = ours / plain
    truth, data = simulated(name, STEPS, 1)
    fit = partial(pmhmm.fit, random_seed=1)
    fits = partial(fit, data, 3, chain=truth.chain), partial(fit, _in_steps(data), 3)
    ours, plain = best_times(*fits, rounds=2)
    return row | {"search": ours / plain, "search, seconds": ours}


def shortfalls(name: str, runs: int) -> dict[str, float]:
    """How often the default search ends 0.01 below the best of 150 starts and of the truth."""
    gaps = []
    for seed in range(runs):
        truth, data = simulated(name, 1000, 100 + seed)
        fit = partial(pmhmm.fit, data, 3, chain=truth.chain)
        best = max(fit(start=truth).loglik, fit(n_starts=150, random_seed=0).loglik)
        gaps.append(best - fit(random_seed=seed + 1).loglik)
    return {"short by 0.01": np.sum(np.array(gaps) > 0.01), "of": runs, "worst": max(gaps)}


if __name__ == "__main__":
    runs = harness.arguments(__doc__, runs=10).runs
    times = pd.DataFrame({name: beside_markov(name) for name in MODELS}).T
    harness.show("Time as a multiple of the Markov chain's", times.round(1))
    if runs:
        table = pd.DataFrame({name: shortfalls(name, runs) for name in MODELS}).T
        harness.show("The default search", table.round(2))
