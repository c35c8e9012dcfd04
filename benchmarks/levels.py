"""How often each test rejects a true hypothesis: python -m benchmarks.levels

Simulated p-values use 19 draws, the fewest that give an exact level of 5%.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pmhmm
from benchmarks import designs, harness
from benchmarks.designs import Design
from pmhmm import order

ALPHA, DRAWS = 0.05, 19
Rng = np.random.Generator


def bootstrap_lrt(design: Design, rng: Rng) -> dict[str, Any]:
    k = design.true_order
    tests = order.bootstrap_lrt(
        design.draw(rng), [k, k + 1], design.emission, DRAWS, random_seed=rng
    )
    return {"rejects": tests.n_states > k}


def modified_lrt(design: Design, rng: Rng) -> dict[str, Any]:
    test = order.modified_lrt(design.draw(rng), design.emission, draws=DRAWS, random_seed=rng)
    return {"rejects": test.p_value <= ALPHA}


def merging(design: Design, rng: Rng, bootstrap: int) -> dict[str, Any]:
    """The first two states are one regime."""
    fit = pmhmm.fit(design.draw(rng), design.model.n_states, design.emission, random_seed=rng)
    partition = [[0, 1], *([k] for k in range(2, fit.n_states))]
    test = order.merge_test(fit, partition, bootstrap, random_seed=rng)
    return {"rejects": test.p_value <= ALPHA}


def min_distance(design: Design, rng: Rng, alpha: float | None) -> dict[str, Any]:
    k = design.true_order
    y, states = design.draw(rng), range(k, k + 3)
    result = order.min_distance(
        y, states, design.emission, alpha=alpha, draws=DRAWS, random_seed=rng
    )
    return {"rejects": result.n_states > k}


def main() -> None:
    options, rows = harness.arguments(__doc__, runs=200), {}
    one, two, regimes = designs.null_one(), designs.null_two(), designs.null_regimes()
    studies = {
        "bootstrap_lrt": (bootstrap_lrt, one + two),
        "modified_lrt": (modified_lrt, two),
        "merging, chi-square": (partial(merging, bootstrap=0), regimes),
        "merging, bootstrap": (partial(merging, bootstrap=DRAWS), regimes),
        "min_distance": (partial(min_distance, alpha=ALPHA), one + two),
        "min_distance, as published": (partial(min_distance, alpha=None), one + two),
    }
    for name, (trial, nulls) in studies.items():
        file = "level_" + name.replace(", ", "_")
        runs = harness.collect(file, trial, nulls, options.runs, options.jobs)
        for design, own in runs.groupby("design"):
            rows[name, design] = {"rejects": harness.rate(own["rejects"])}
    table = pd.DataFrame.from_dict(rows, orient="index")
    harness.show(f"Shares of {options.runs} runs", table.rename_axis(["test", "design"]))


if __name__ == "__main__":
    main()
