"""The constants in the rivals' score, beside others: python -m benchmarks.rival_constants

They were chosen on series like these: blemished ones, ones with a faint state, and McGillivray's
odd structures with her chains and with random ones. Each run searches once, with the constants in
use, and its fits are then scored again under each of the others. `python -m benchmarks.rivals`
judges the choice on other seeds and designs.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from benchmarks import blemished, designs, harness
from benchmarks.rivals import Source, faint, of_design, study_of, with_defaults
from pmhmm.order.methods.rivals.method import contest_of
from pmhmm.order.methods.rivals.scores import CAUTION, Prices, scores_of

CHANGES: dict[str, dict[str, float]] = {
    "as in use": {},
    "no discount": {"least": np.inf},
    "no prior on states": {"balance": 1, "separation": 0},
    **{
        f"{name} {value}": {name: value}
        for name, values in {
            "known": (5, 20),
            "least": (1, 2),
            "blemish": (0, 8),
            "clear": (5, 80),
            "balance": (1, 8),
            "separation": (0, 6),
        }.items()
        for value in values
    },
}


def by_order(scores: dict[Any, float], caution: float) -> np.ndarray:
    shares = softmax(-np.array([*scores.values()]) / (2 * caution))
    return np.bincount([own.order for own in scores], shares, 8)


def trial(source: Source, rng: np.random.Generator) -> dict[str, Any]:
    series = source.draw(rng)
    contest = contest_of(study_of(series, rng))
    counts = {own: contest.counts[own] for own in contest.ranked if not contest.objections[own]}
    scores = {
        name: scores_of({trial: trial.loglik for trial in counts}, counts, counts, Prices(**change))
        for name, change in CHANGES.items()
    }
    chosen = {name: int(by_order(own, CAUTION).argmax()) for name, own in scores.items()}
    truth, in_use = np.eye(8)[series.true_order], scores["as in use"]
    errors = {c: float(((by_order(in_use, c) - truth) ** 2).sum()) for c in (1, 1.5, 2, 3)}
    return {"true_order": series.true_order, "chosen": chosen, "errors": errors}


def _with_random_chain(design: designs.Design, rng: np.random.Generator) -> blemished.Series:
    return of_design(designs.with_random_chain(design, rng), rng)


def main() -> None:
    options, table, brier = harness.arguments(__doc__, runs=5), {}, {}
    odd = [design for design in designs.mcgillivray() if designs.is_odd(design.name)]
    random = [Source(f"random, {own.name}", partial(_with_random_chain, own)) for own in odd]
    suites = {
        "blemished": ([Source("blemished, for tuning", blemished.draw)], 16),
        "faint": (faint("for tuning, "), 3),
        "McGillivray": (with_defaults(odd, "for tuning, ") + random, 1),
    }
    for name, (sources, share) in suites.items():
        runs = harness.collect(
            f"rival-constants-{name}", trial, sources, share * options.runs, options.jobs
        )
        errors = pd.DataFrame(list(runs["chosen"]), runs.index).sub(runs["true_order"], axis=0)
        table[f"{name} ({len(runs)} runs)"] = errors.eq(0).mean()
        table[f"{name}, too many"] = errors.gt(0).mean()
        brier[name] = pd.DataFrame(list(runs["errors"])).mean().map("{:.3f}".format)
    harness.show("Brier scores", pd.DataFrame(brier).rename_axis("caution"))
    harness.show("Hit rates", pd.DataFrame(table).rename_axis("constants"))


if __name__ == "__main__":
    main()
