"""Tables 1 to 5 of Celeux and Durand (2008): python -m benchmarks.celeux_durand"""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks import designs, harness

METHODS = ["aic", "bic", "icl", "pml", "oehs", "mchs", "aic_q", "bic_q", "mscad"]
# The share of their 30 runs that found the true order. Table 5 repeats p1 with weaker starts.
PUBLISHED = {
    "three-p1-350": {"aic": 0.5, "bic": 1, "icl": 1, "pml": 0.77, "oehs": 1, "mchs": 0.97},
    "three-p2-350": {"bic": 0.94, "oehs": 1, "mchs": 0.87},
    "three-p3-350": {"bic": 0.97, "oehs": 1, "mchs": 0.87},
    "five-350": {"aic": 0.4, "bic": 0, "icl": 0, "pml": 0, "oehs": 0.17, "mchs": 0.23},
    "five-1400": {"aic": 0.57, "bic": 0.73, "icl": 0.23, "pml": 0, "oehs": 0.53, "mchs": 0.83},
    "five-15000": {"aic": 0.93, "bic": 1, "icl": 1, "pml": 0.97, "oehs": 1},
}


def trial(design: designs.Design, rng: np.random.Generator) -> dict[str, Any]:
    # As in the paper, the longest series goes without mchs.
    methods = [key for key in METHODS if design.n < 15000 or key != "mchs"]
    return harness.choices(design, rng, methods, most=7)


def runs(count: int, jobs: int) -> pd.DataFrame:
    """The longest series costs more than all the others together, and gets half the runs."""
    *shorter, longest = designs.celeux_durand()
    plan = (shorter, count), ([longest], (count + 1) // 2)
    return pd.concat([harness.collect("celeux_durand", trial, *part, jobs) for part in plan])


def main() -> None:
    options = harness.arguments(__doc__, runs=30)
    done = runs(options.runs, options.jobs)
    hits, rows = harness.hits(done), {}
    for name, group in done.groupby("design", sort=False):
        chosen = pd.DataFrame(list(group["choices"]))
        for key in chosen:
            counts = {k: int((chosen[key] == k).sum()) for k in range(1, 8)}
            published = float(PUBLISHED[name].get(key, np.nan))
            rows[name, key] = counts | {
                "hit rate": harness.rate(hits.loc[name, key]),
                "published": published,
            }
    harness.show(
        "Runs that chose each order", pd.DataFrame(rows).T.rename_axis(["design", "method"])
    )


if __name__ == "__main__":
    main()
