"""The recommended order under noise that no rival describes: python -m benchmarks.recordings

Each series is fitted with its family's defaults and the orders 1 to 8. Name the suites to run
among "open", "hard", "sealed", "nearer" and "baselines", or a folder of real recordings with an
index.csv that gives each one's file, grade, true_states, also_defensible, columns and family.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import comb

import pmhmm
from benchmarks import artefacts, baselines, devices, harness, noises, sealed
from benchmarks.rivals import Source, rates

SUITES = {
    "open": noises.OPEN | devices.DEVICES | artefacts.ARTEFACTS,
    "hard": noises.HARD,
    "sealed": sealed.SEALED,
    "baselines": baselines.BASELINES,
}
SUITES["nearer"] = {"nearer": noises.nearer}


def adjusted_rand(a: np.ndarray, b: np.ndarray) -> float:
    """Hubert and Arabie's (1985) index, which is 1 for two partitions with one class each."""
    table = pd.crosstab(a, b).to_numpy()
    both, rows, columns = (comb(own, 2).sum() for own in (table, table.sum(1), table.sum(0)))
    chance, most = rows * columns / comb(table.sum(), 2), (rows + columns) / 2
    return 1.0 if np.isclose(most, chance) else float((both - chance) / (most - chance))


def trial(source: Source, rng: np.random.Generator) -> dict[str, Any]:
    recording = source.draw(rng)
    select = partial(pmhmm.select_order, recording.y, range(1, 9), recording.emission)
    if source.true_order:  # a recording is timed, and so must not pay for compiling
        select(["rivals"], random_seed=0, progressbar=False)
    begun = time.process_time()
    bic = select(["bic"], random_seed=1, progressbar=False).recommended
    searched = time.process_time()
    found = select(["rivals"], random_seed=1, progressbar=False)
    ratio = (time.process_time() - searched) / (searched - begun)
    known, decoded = pd.notna(recording.states), np.asarray(found.recommended_fit.viterbi())
    return {
        "true_order": source.true_order or recording.order,
        "bic": bic,
        "peaks": select(["peaks"], random_seed=1, progressbar=False).recommended,
        "recommended": found.recommended,
        "confidence": found.confidence,
        "plausible": found.plausible,
        "adjusted Rand": adjusted_rand(recording.states[known], decoded[known])
        if any(known)
        else None,
        "time over BIC's": ratio,
    }


def read(folder: Path, task: dict[str, Any], _: np.random.Generator) -> noises.Recording:
    table, columns = pd.read_csv(folder / task["file"]), task["columns"].split()
    family = task["family"]
    if len(columns) > 1 and family != "mvnormal":
        family = dict.fromkeys(columns, family)
    data = pmhmm.Observations(table[columns].squeeze(axis=1), table["sequence"])
    return noises.Recording(data, family, table["label"].to_numpy())


def summary(runs: pd.DataFrame) -> pd.Series:
    more = {
        "peaks": f"{runs['peaks'].eq(runs['true_order']).mean():.2f}",
        "adjusted Rand": runs["adjusted Rand"].mean(),
    }
    return pd.Series(rates(runs) | more)


def of_folder(folder: Path, jobs: int) -> None:
    index = pd.read_csv(folder / "index.csv").set_index("file", drop=False)
    sources = [
        Source(task["file"], partial(read, folder, task), task["true_states"])
        for task in index.to_dict("records")
    ]
    runs = harness.collect("recordings", trial, sources, 1, jobs).drop(columns="run")
    runs = index[["grade", "also_defensible"]].join(runs.set_index("design"))
    harness.show("Recordings", runs)
    # Where two orders can be defended, either is right.
    is_other = runs["recommended"] == runs["also_defensible"]
    runs["true_order"] = runs["true_order"].mask(is_other, runs["also_defensible"])
    grades = runs["grade"].replace({"A": "A and B", "B": "A and B"})
    harness.show("By grade", runs.groupby(grades).apply(summary))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["open", "hard"])
    parser.add_argument("--runs", type=int, default=5, help="runs of each kind (5)")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (all cores)")
    options = parser.parse_args()
    for name in options.suites:
        if name not in SUITES:
            of_folder(Path(name), options.jobs)
            continue
        sources = [Source(kind, draw) for kind, draw in SUITES[name].items()]
        count = options.runs * (10 if len(sources) == 1 else 1)
        runs = harness.collect(f"noises-{name}", trial, sources, count, options.jobs)
        table = runs.groupby("design", observed=True).apply(summary, include_groups=False)
        table.index = table.index.astype(str)
        table.loc["all"] = summary(runs)
        harness.show(name, table)


if __name__ == "__main__":
    main()
