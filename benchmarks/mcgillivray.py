"""The 46 designs of McGillivray (2012), and some she lacks: python -m benchmarks.mcgillivray

With --data, her hit rates are read from mcgillivray_hit_rates.csv and shown beside ours.
"""

from functools import partial

import numpy as np
import pandas as pd

from benchmarks import designs, harness

METHODS = [
    "aic",
    "bic",
    "icl",
    "pml",
    "aic_q",
    "bic_q",
    "bic2_q",
    "two_step",
    "oehs",
    "mscad",
    "merge",
]
HERS = ["aic", "bic", "aic_q", "bic_q", "mscad"]


def runs(count: int, jobs: int) -> pd.DataFrame:
    everything = designs.mcgillivray() + designs.one_state() + designs.uneven()
    return harness.collect(
        "mcgillivray", partial(harness.choices, methods=METHODS), everything, count, jobs
    )


def part(name: str) -> str:
    if "-S" in name:
        return "odd structures" if designs.is_odd(name) else "even structures"
    return "one state" if "-one-" in name else "uneven means"


def main() -> None:
    options = harness.arguments(__doc__, runs=50, data=True)
    hits = harness.hits(runs(options.runs, options.jobs))
    hers = hits[hits.index.str.contains("-S")]
    means = hits.groupby(hits.index.map(part)).agg(harness.rate).T
    harness.show(
        "Mean hit rates", means.assign(**{"all 46": hers.agg(harness.rate)}).rename_axis("method")
    )
    table = hits[HERS].groupby("design").agg(harness.rate)
    if options.data:
        published = pd.read_csv(options.data / "mcgillivray_hit_rates.csv")
        published.index = (
            published["family"] + "-" + published["structure"] + "-" + published["n"].astype(str)
        )
        published, ours = published[HERS], hers[HERS].groupby("design").mean()
        table[HERS] += published.map(" ({:.2f})".format).reindex(table.index).fillna("")
        pooled = (options.runs * ours + 500 * published) / (options.runs + 500)
        z = (ours - published) / np.sqrt(pooled * (1 - pooled) * (1 / options.runs + 1 / 500))
        print("\nPublished means:", published.mean().round(2).to_dict())
        print("Designs more than three standard errors above hers:", (z > 3).sum().to_dict())
        print("Designs more than three standard errors below hers:", (z < -3).sum().to_dict())
    harness.show("Hit rates by design (published)", table)


if __name__ == "__main__":
    main()
