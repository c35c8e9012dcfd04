"""The separation of the prior for choosing: python -m benchmarks.separation

A larger one adds fewer states, and misses more of those that overlap. The tables say how often each
prefers the true order to its two neighbours, on the odd structures of McGillivray's designs, fitted
with free variances, and a few designs with one state or other chains. The choice is the smallest
that comes within a point of the best, where BIC sees every state.
`benchmarks.evidence` judges it on other designs.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import pmhmm
from benchmarks import designs, harness
from benchmarks.designs import Design

SEPARATIONS = 0, 1, 2, 3, 4, 5


def tuning_designs() -> list[Design]:
    hers = [d for d in designs.mcgillivray() if designs.is_odd(d.name) and d.true_order < 6]
    others = [d for d in designs.realistic() if d.name in ("sticky", "rare", "variance-only")]
    return [replace(d, emission=d.name.split("-")[0]) for d in hers + designs.one_state()] + others


def trial(design: Design, rng: np.random.Generator) -> dict[str, Any]:
    y, k = design.draw(rng), design.true_order

    def margins(separation: float) -> list[float]:
        logs = pmhmm.order.evidence(
            y,
            range(max(k - 1, 1), k + 2),
            design.emission,
            sensitivity=False,
            draws=60,
            prior=pmhmm.Prior(separation=separation),
            random_seed=rng,
        ).table["log_evidence"]
        return [logs[k] - logs.get(k - 1, -np.inf), logs[k] - logs[k + 1]]

    bic = pmhmm.select_order(
        y, range(1, k + 1), design.emission, ["bic"], random_seed=rng, progressbar=False
    )
    return {"seen": bic.choices["bic"] == k, "margins": list(map(margins, SEPARATIONS))}


def main() -> None:
    options = harness.arguments(__doc__, runs=8)
    runs = harness.collect("separation", trial, tuning_designs(), options.runs, options.jobs)
    for title, some in ("all", runs), ("where BIC sees every state", runs[runs["seen"]]):
        fewer, more = np.array(list(some["margins"])).T
        table = {
            "right": ((fewer > 0) & (more > 0)).mean(axis=1),
            "too few": (fewer <= 0).mean(axis=1),
            "too many": (more <= 0).mean(axis=1),
            "median lead over one state more": np.median(more, axis=1),
        }
        index = pd.Index(SEPARATIONS, name="separation")
        harness.show(f"{len(some)} series: {title}", pd.DataFrame(table, index))


if __name__ == "__main__":
    main()
