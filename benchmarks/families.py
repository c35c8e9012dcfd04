"""Each family of single values against the normal: python benchmarks/families.py

It times a BIC search over five orders and the sampling of three states, on one core, once all is
compiled. `--against FOLDER` also times another checkout of pmhmm on the same series. Only public
names are used, so that this file runs there too.
"""

import os

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

import argparse
import itertools
import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pmhmm

TRANSITION = 0.85 * np.eye(3) + 0.05
LEVELS = {"mu": [0, 3, 6], "sigma": [0.8, 1, 1.2]}
COUNTS = {"mu": [2, 12, 45]}
TRIALS = 40
# In each, neighbouring states overlap by about as much as the normal ones.
TRUTHS: dict[str, dict[str, Any]] = {
    "normal": LEVELS,
    "lognormal": {"mu": [0, 1, 2], "sigma": [0.27, 0.33, 0.4]},
    "student_t": LEVELS | {"nu": [5, 5, 5]},
    "skew_t": LEVELS | {"a": [4, 3, 2], "b": [2, 3, 4], "mu": [-1, 3, 7]},
    "gamma": {"mu": [1, 4, 16], "sigma": [0.5, 1.8, 7]},
    "weibull": {"alpha": [2.5, 3, 3], "beta": [1, 4, 14]},
    "beta": {"alpha": [3, 12, 16], "beta": [16, 12, 3]},
    "von_mises": {"mu": [-2, 0, 2], "kappa": [3, 3, 3]},
    "wrapped_cauchy": {"mu": [-2, 0, 2], "rho": [0.8, 0.8, 0.8]},
    "poisson": {"mu": [2, 9, 20]},
    "negative_binomial": COUNTS | {"alpha": [5, 8, 10]},
    "zero_inflated_poisson": {"mu": [2, 9, 20], "psi": [0.9, 0.9, 0.9]},
    "zero_inflated_negative_binomial": COUNTS | {"alpha": [5, 8, 10], "psi": [0.9, 0.9, 0.9]},
    "binomial": {"p": [0.25, 0.5, 0.75]},
    "beta_binomial": {"alpha": [3, 15, 20], "beta": [20, 15, 3]},
    "categorical": {"p": 0.08 / 6 + 0.46 * np.eye(3).repeat(2, axis=1)},
}


def simulated(name: str, n_steps: int, seed: int) -> np.ndarray:
    trials = {"n": TRIALS} if name in ("binomial", "beta_binomial") else {}
    return pmhmm.FrozenHMM(TRANSITION, name, TRUTHS[name] | trials).simulate(n_steps, seed)[0]


def seconds(job: str, name: str, y: np.ndarray) -> float:
    """Processor time. NaN if this pmhmm lacks the family."""
    exposure = np.full(len(y), TRIALS) if name in ("binomial", "beta_binomial") else None
    data, quiet = pmhmm.Observations(y, exposure=exposure), {"random_seed": 1, "progressbar": False}
    if name not in {getattr(item, "name", None) for item in vars(pmhmm.emissions).values()}:
        return np.nan
    start = time.process_time()
    if job == "search":
        pmhmm.select_order(data, range(1, 6), name, ["bic"], **quiet)
    else:
        pmhmm.sample(data, 3, name, chains=2, **quiet)
    return time.process_time() - start


def _import_from(folder: Path) -> None:
    warnings.simplefilter("ignore")
    if not Path(pmhmm.__file__).is_relative_to(folder):
        raise ImportError(f"{folder} holds no pmhmm.")


def other_checkout(folder: Path) -> ProcessPoolExecutor:
    """A process that imports pmhmm from there."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _import_from, (folder,))
    sys.path.insert(0, str(folder))
    pool.submit(int).result()
    sys.path.pop(0)
    return pool


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(TRUTHS))
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--series", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--against", type=Path, help="the folder of another checkout")
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    other = options.against and other_checkout(options.against.resolve())

    def in_turns(job: str, name: str, seed: int) -> list[float]:
        y, normal = (simulated(each, options.steps, seed) for each in (name, "normal"))
        theirs = other.submit(seconds, job, name, y).result() if other else np.nan
        return [seconds(job, name, y), seconds(job, "normal", normal), theirs]

    for name, job in itertools.product(options.families, ("search", "sampling")):
        # The least of the rounds leaves out compilation, and much of a busy machine's noise.
        times = [
            np.min([in_turns(job, name, seed) for _ in range(options.rounds)], axis=0)
            for seed in range(options.series)
        ]
        own, normal, theirs = np.mean(times, axis=0)
        row = rows.setdefault(name, {})
        row |= {f"{job}, s": own, f"{job} / normal": own / normal}
        row |= {f"{job}: other / this": theirs / own} if other else {}
    if other:
        other.shutdown()
    print(f"{options.steps:,} steps", pd.DataFrame(rows).T.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
