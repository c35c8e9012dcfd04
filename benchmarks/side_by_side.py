"""The classical default methods, the evidence among them, on clean and spoiled data.

python -m benchmarks.side_by_side

The evidence and mchs cost the most, and get a fifth of the runs.
"""

from functools import partial

import pandas as pd

from benchmarks import designs, harness

METHODS = ["aic", "bic", "icl", "pml", "oehs", "mchs", "evidence", "mscad", "merge"]
COSTLY = ("mchs", "evidence")


def realistic(count: int, jobs: int) -> pd.DataFrame:
    trial = partial(harness.choices, methods=[key for key in METHODS if key not in COSTLY])
    return harness.collect("realistic", trial, designs.realistic(), count, jobs)


def with_evidence(count: int, jobs: int) -> pd.DataFrame:
    chosen = designs.mcgillivray() + designs.realistic()
    trial = partial(harness.choices, methods=METHODS, options={"evidence": {"sensitivity": False}})
    return harness.collect("side_by_side", trial, chosen, count, jobs)


def main() -> None:
    options = harness.arguments(__doc__, runs=20)
    hits = harness.hits(realistic(options.runs, options.jobs))
    harness.show(f"Hit rates, of {options.runs} runs", hits.groupby("design").mean())
    harness.show("Means", hits.agg(harness.rate).to_frame("hit rate").rename_axis("method"))

    done = with_evidence(max(options.runs // 5, 1), options.jobs)
    hits = harness.hits(done)[METHODS]
    hers = {d.name: ("even", "odd")[designs.is_odd(d.name)] for d in designs.mcgillivray()}
    kind = hits.index.map(lambda name: hers.get(name, "realistic"))
    errors = pd.DataFrame(list(done["choices"]), index=done.index).sub(done["true_order"], axis=0)
    ways = {"too few": errors.lt(0), "too many": errors.gt(0), "no choice": errors.isna()}
    table = hits.groupby(kind).agg(harness.rate).T.assign(**{k: v.mean() for k, v in ways.items()})
    harness.show(f"With the evidence, {len(done)} runs in all", table.rename_axis("method"))


if __name__ == "__main__":
    main()
