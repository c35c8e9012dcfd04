"""Models written in PyMC: python -m benchmarks.written [--runs N] [--data FOLDER]

How often their order is right on panels with one flaw that the model lacks. With the data, also
how long a first sample and a selection take, each in a new process with an empty PyTensor cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pymc as pm

import pmhmm
from benchmarks.harness import arguments

FLAWS = ("heavy tails", "outliers", "a lag", "levels that differ", "regular stays", "skew")
WHO = np.arange(6).repeat(150)


def panel(flaw: str, order: int, rng: np.random.Generator) -> np.ndarray:
    n = len(WHO)
    stays = 1 + rng.poisson(11, n) if flaw == "regular stays" else rng.geometric(1 / 12, n)
    states = (rng.integers(1, order, n).cumsum() % order).repeat(stays)[:n]
    noise = rng.normal(size=n)
    if flaw == "heavy tails":
        noise = 0.8 * rng.standard_t(3, n)
    elif flaw == "outliers":
        noise += (rng.random(n) < 0.02) * rng.uniform(-15, 15, n)
    elif flaw == "a lag":
        for t in range(1, n):
            noise[t] = 0.7 * noise[t - 1] + 0.71 * noise[t]
    elif flaw == "levels that differ":
        noise += rng.normal(0, 0.8, 6)[WHO]
    elif flaw == "skew":
        noise = (rng.gamma(2, size=n) - 2) / np.sqrt(2)
    return 3.5 * states + noise


def plain(y: np.ndarray, order: int, kind: str = "hmm") -> pm.Model:
    with pm.Model(coords={"state": range(order), "next_state": range(order)}) as model:
        mu, sigma = pm.Normal("mu", 3, 5, dims="state"), pm.HalfNormal("sigma", 3, dims="state")
        if kind == "mixture":
            pm.NormalMixture("y", pm.Dirichlet("w", np.ones(order)), mu, sigma, observed=y)
        else:
            moves = pm.Dirichlet("P", 1 + 3 * np.eye(order), dims=("state", "next_state"))
        if kind == "hmm":
            pmhmm.HMM("y", moves, pm.Normal.dist(mu, sigma), groups=WHO, observed=y)
    return model


def trial(flaw: str, run: int) -> dict[str, object]:
    order = 2 + run % 2
    y = panel(flaw, order, np.random.default_rng([FLAWS.index(flaw), run]))
    found = pmhmm.select_order(
        model=lambda k: plain(y, k),
        states=range(1, 5),
        methods=["rivals", "bic"],
        random_seed=run,
        progressbar=False,
        n_jobs=1,
    )
    return {
        "flaw": flaw,
        "rivals": found.recommended == order,
        "bic": found.choices["bic"] == order,
    }


def sample(kind: str) -> None:
    """Of a "mixture", an "hmm", or the HMM's "priors" with no data at all."""
    model = plain(panel("none", 3, np.random.default_rng(0)), 3, kind)
    pm.sample(
        10, tune=10, chains=1, model=model, progressbar=False, compute_convergence_checks=False
    )


def select(folder: str) -> None:
    speed = pd.read_csv(Path(folder) / "speed.csv")
    who = pd.factorize(speed["series"])[0]

    def build(k: int) -> pm.Model:
        with pm.Model(coords={"state": range(k), "next_state": range(k), "series": range(3)}) as m:
            moves = pm.Dirichlet("P", 1 + 3 * np.eye(k), dims=("state", "next_state"))
            effects = pm.HalfNormal("tau", 0.2) * pm.Normal("z", dims=("series", "state"))
            mu = (pm.Normal("mu", 6, 1, dims="state") + effects)[who]
            streams = {
                "rt": pm.Normal.dist(mu, pm.HalfNormal("sigma", 0.5, dims="state")),
                "corr": pm.Bernoulli.dist(pm.Beta("p", 2, 2, dims="state")),
            }
            pmhmm.HMM("y", moves, streams, lengths=np.bincount(who), observed=speed[["rt", "corr"]])
        return m

    pmhmm.select_order(model=build, states=range(1, 5), random_seed=1, progressbar=False)


def cold(call: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        settings, began = {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}, time.perf_counter()
        code = f"from benchmarks import written; written.{call}"
        subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)
        return time.perf_counter() - began


def main() -> None:
    options = arguments(__doc__, runs=10, data=True)
    if options.data:
        mixture = cold("sample('mixture')")
        for call in "sample('priors')", "sample('hmm')", f"select({str(options.data)!r})":
            print(f"{call} takes {cold(call) / mixture:.2f} times a first sample of a mixture.")
    tasks = (joblib.delayed(trial)(flaw, run) for flaw in FLAWS for run in range(options.runs))
    if rows := joblib.Parallel(options.jobs)(tasks):
        table = pd.DataFrame(rows).set_index("flaw")
        print(table.groupby("flaw").mean(), table.mean(), sep="\n")


if __name__ == "__main__":
    main()
