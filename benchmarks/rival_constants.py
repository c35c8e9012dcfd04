"""The prices in the rivals' score, beside others: python -m benchmarks.rival_constants

They were chosen on series like these: blemished ones, and McGillivray's odd structures. Each run
searches once, with the prices in use, and its fits are then scored again under each of the others.
`python -m benchmarks.rivals` judges the choice on other seeds and designs.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks import blemished, designs, harness
from benchmarks.rivals import Source, study_of, with_defaults
from pmhmm.order.methods.rivals.method import contest_of
from pmhmm.order.methods.rivals.scores import CAUTION, Counts, scores_of

PRICES = {
    "BIC's throughout": lambda logs, counts: {k: counts[k].full_price - 2 * logs[k] for k in logs},
    "plain throughout": lambda logs, counts: {
        k: counts[k].plain_price(4) - 2 * logs[k] for k in logs
    },
    **{
        f"BIC's once a blemish gains {gain}": lambda logs, counts, gain=gain: scores_of(
            logs, counts, logs, gain
        )
        for gain in (0, 2, 4, 6, 10)
    },
}


def by_order(scores: dict[Any, float], caution: float) -> np.ndarray:
    shares = softmax(-np.array([*scores.values()]) / (2 * caution))
    return np.bincount([own.order for own in scores], shares, 8)


def trial(source: Source, rng: np.random.Generator) -> dict[str, Any]:
    series = source.draw(rng)
    study = study_of(series, rng)
    contest = contest_of(study)
    sound = [own for own in contest.ranked if not contest.objections[own]]
    logliks = {own: contest.logliks[own] for own in sound}
    counts, chosen = {own: Counts.of(own, study.problem) for own in sound}, {}
    for name, price in PRICES.items():
        chosen[name] = int(by_order(price(logliks, counts), CAUTION).argmax())
    truth, scores = np.eye(8)[series.true_order], scores_of(logliks, counts, logliks)
    errors = {c: float(((by_order(scores, c) - truth) ** 2).sum()) for c in (1, 1.5, 2, 3)}
    return {"true_order": series.true_order, "chosen": chosen, "errors": errors}


def main() -> None:
    options, table, brier = harness.arguments(__doc__, runs=5), {}, {}
    odd = [design for design in designs.mcgillivray() if designs.is_odd(design.name)]
    suites = {
        "blemished": ([Source("blemished, for tuning", blemished.draw)], 16),
        "McGillivray": (with_defaults(odd, "for tuning, "), 1),
    }
    for name, (sources, share) in suites.items():
        runs = harness.collect(
            f"rival-constants-{name}", trial, sources, share * options.runs, options.jobs
        )
        errors = pd.DataFrame(list(runs["chosen"]), runs.index).sub(runs["true_order"], axis=0)
        table |= {name: errors.eq(0).agg(harness.rate), f"{name}, too many": errors.gt(0).mean()}
        brier[name] = pd.DataFrame(list(runs["errors"])).mean().map("{:.3f}".format)
    harness.show("Brier scores", pd.DataFrame(brier).rename_axis("caution"))
    harness.show("Hit rates", pd.DataFrame(table).rename_axis("prices"))


if __name__ == "__main__":
    main()
