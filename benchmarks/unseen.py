"""Plain HMMs unlike any that was tuned on, fitted as a user would: python -m benchmarks.unseen

Each has the default family, so variances are free, and orders from 1 to 6.
"""

from functools import partial

import pandas as pd

from benchmarks import designs, harness

METHODS = ["aic", "bic", "icl", "pml", "oehs", "mscad", "merge"]


def runs(count: int, jobs: int) -> pd.DataFrame:
    trial = partial(harness.choices, methods=METHODS, most=6)
    return harness.collect("unseen", trial, designs.unseen(), count, jobs)


def main() -> None:
    options = harness.arguments(__doc__, runs=50)
    done = runs(options.runs, options.jobs)
    hits = harness.hits(done)
    skipped = pd.Series(["mscad" not in own for own in done["choices"]], hits.index)
    table = hits.assign(**{"mscad skipped": skipped}).groupby("design").mean().astype(object)
    table.loc["all"] = [*hits.agg(harness.rate), ""]
    harness.show(f"Hit rates, of {options.runs} runs", table)


if __name__ == "__main__":
    main()
