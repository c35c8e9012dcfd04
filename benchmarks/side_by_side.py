"""All default methods, the evidence among them, on clean and spoiled data.

python -m benchmarks.side_by_side
"""

from functools import partial

import pandas as pd

from benchmarks import designs, harness

METHODS = ["aic", "bic", "icl", "pml", "oehs", "mchs", "evidence", "mscad", "merge"]
# What two cores can afford: an easy and a hard design of each family, odd and even alike.
SUBSET = [
    f"{family}-{name}"
    for family in ("normal", "poisson")
    for name in ("S3-100", "S4-100", "S6-100", "S7-100", "S9-100", "S10-100")
]


def runs(count: int, jobs: int) -> pd.DataFrame:
    chosen = [
        design for design in designs.mcgillivray() if design.name in SUBSET
    ] + designs.realistic()
    return harness.collect(
        "side_by_side", partial(harness.choices, methods=METHODS), chosen, count, jobs
    )


def main() -> None:
    options = harness.arguments(__doc__, runs=10)
    done = runs(options.runs, options.jobs)
    hits = harness.hits(done)[[*METHODS, "recommended"]]
    harness.show(f"Hit rates, of {options.runs} runs", hits.groupby("design").mean())
    kind = hits.index.map(lambda name: "McGillivray subset" if name in SUBSET else "realistic")
    harness.show("Means", hits.groupby(kind).agg(harness.rate).T.rename_axis("method"))
    errors = pd.DataFrame(list(done["choices"]), index=done.index).sub(done["true_order"], axis=0)
    ways = {
        "too few": errors.lt(0).mean(),
        "too many": errors.gt(0).mean(),
        "no choice": errors.isna().mean(),
    }
    harness.show("How each method errs", pd.DataFrame(ways).rename_axis("method"))


if __name__ == "__main__":
    main()
