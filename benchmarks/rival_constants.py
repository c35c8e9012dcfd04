"""The constants of the recommendation, beside others: python -m benchmarks.rival_constants

They were chosen on series like these: misspecified ones, ones with a faint state, McGillivray's odd
structures with her chains and with random ones, very short ones, and the open kinds of noise. Each
run searches once, with the constants in use, and its fits are then scored again under each of the
others. The calibration of the confidence is fitted to the same runs by maximum likelihood.
`benchmarks.rivals` and `benchmarks.recordings` judge the choice on other seeds, designs and kinds.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from benchmarks import artefacts, designs, devices, harness, misspecified, noises
from benchmarks.rivals import Source, faint, of_design, study_of, with_defaults
from pmhmm.order.methods.rivals.confidence import FITTED, Calibration, Margins
from pmhmm.order.methods.rivals.method import stepwise_search
from pmhmm.order.methods.rivals.rule import Penalties
from pmhmm.order.methods.valleys import THRESHOLD

# The method was shaped on the open kinds. New kinds have misled it about four times as often, so
# the calibration gives that weight to the runs in which an open kind drew a further state.
UNFORESEEN = 4.0
CHANGES: dict[str, dict[str, float]] = {
    "as in use": {},
    "no discount": {"least": np.inf},
    "no prior on states": {"balance": 1, "separation": 0},
    **{
        f"{name} {value}": {name: value}
        for name, values in {
            "known": (5, 20),
            "least": (1, 2),
            "misspecification": (0, 8),
            "hurdle": (0, 0.5, 1.5),
            "short": (10, 25),
            "balance": (1, 8),
            "separation": (0, 6),
        }.items()
        for value in values
    },
}


def trial(source: Source, rng: np.random.Generator) -> dict[str, Any]:
    series = source.draw(rng)
    stepwise = stepwise_search(study_of(series, rng))
    margins, chosen = Margins.of(stepwise), {}
    for name, change in CHANGES.items():
        stepwise.penalties = Penalties(**change)
        stepwise.scores = {
            own: counts.score(stepwise.penalties) for own, counts in stepwise.terms.items()
        }
        chosen[name] = stepwise.winner.order
    return {"true_order": series.true_order, "chosen": chosen, "margins": margins}


def _with_random_chain(design: designs.Design, rng: np.random.Generator) -> misspecified.Series:
    return of_design(designs.with_random_chain(design, rng), rng)


def _of_kind(kind: noises.Kind, rng: np.random.Generator) -> misspecified.Series:
    recording = kind(rng)
    return misspecified.Series(recording.y, recording.emission, recording.order)


def _very_short(rng: np.random.Generator) -> misspecified.Series:
    states = noises.path(rng, int(np.exp(rng.uniform(2.3, 4.5))), int(rng.integers(1, 4)), stay=4)
    return misspecified.Series(rng.normal(4 * states), "normal", len(np.unique(states)))


def calibration(runs: pd.DataFrame) -> Calibration:
    each = [(Margins(*run.margins), run.true_order) for run in runs.itertuples()]

    def loss(logs: np.ndarray, weights: np.ndarray) -> float:
        constants = Calibration(*np.exp(logs))
        chances = [own.probabilities(constants)[own.orders.index(true)] for own, true in each]
        # A weak prior keeps a constant that the runs say little about near 1.
        return float(-weights @ np.log(np.add(chances, 1e-4)) + logs @ logs / 8)

    # No false valley may turn up in so few runs, which is no proof that there are none.
    capped = ("at_threshold", "valley_slope")
    most = [np.log(3) if name in capped else None for name in Calibration._fields]
    best = minimize(loss, np.log(FITTED), np.ones(len(runs)), bounds=[(None, m) for m in most]).x
    # Only the constants for the split of a long series bear on unforeseen noise.
    names = zip(Calibration._fields, best, strict=True)
    free = {name for name in Calibration._fields if name.startswith("unit_per")}
    free |= {"lag_discount", "overlap_discount"}
    bounds = [(None, None) if name in free else (value, value) for name, value in names]
    best = minimize(loss, best, runs["weight"].to_numpy(), bounds=bounds).x
    return Calibration(*np.exp(best).round(2).tolist())


def valleys(runs: pd.DataFrame) -> pd.DataFrame:
    """How often there are at least so many states, by the score of the valley that says so."""
    margins = [(Margins(*run.margins), run.true_order) for run in runs.itertuples()]
    rows = [
        (score, order <= true)
        for own, true in margins
        for order, score in zip(own.orders[1:], own.valleys, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["score", "true"])
    bins = pd.cut(table["score"], [1, 2, 3, THRESHOLD, 5, 6, np.inf])
    return table.groupby(bins, observed=True)["true"].agg(["size", "mean"])


def plausible(runs: pd.DataFrame) -> dict[float, str]:
    """How often the orders above each probability hold the truth, and how many they are."""
    each = [(Margins(*run.margins), run.true_order) for run in runs.itertuples()]
    chances = [(own.probabilities(), own.orders.index(true)) for own, true in each]
    return {
        least: f"{np.mean([p[true] > least for p, true in chances]):.3f} with "
        f"{np.mean([(p > least).sum() for p, _ in chances]):.2f}"
        for least in (0.07, 0.08, 0.09, 0.10, 0.11)
    }


def main() -> None:
    options, table, every = harness.arguments(__doc__, runs=5), {}, {}
    odd = [design for design in designs.mcgillivray() if designs.is_odd(design.name)]
    random = [Source(f"random, {own.name}", partial(_with_random_chain, own)) for own in odd]
    kinds = (noises.OPEN | devices.DEVICES | artefacts.ARTEFACTS | noises.HARD).items()
    suites = {
        "misspecified": ([Source("blemished, for tuning", misspecified.draw)], 16),
        "faint": (faint("for tuning, "), 2),
        "McGillivray": (with_defaults(odd, "for tuning, ") + random, 2),
        "open": ([Source(f"for tuning, {k}", partial(_of_kind, own)) for k, own in kinds], 1),
        "very short": ([Source("very short, for tuning", _very_short)], 20),
        "nearer": ([Source("nearer, for tuning", partial(_of_kind, noises.nearer))], 20),
    }
    for name, (sources, share) in suites.items():
        runs = harness.collect(
            f"rival-constants-{name}", trial, sources, share * options.runs, options.jobs
        )
        errors = pd.DataFrame(list(runs["chosen"]), runs.index).sub(runs["true_order"], axis=0)
        table[f"{name} ({len(runs)} runs)"] = errors.eq(0).mean()
        table[f"{name}, too many"] = errors.gt(0).mean()
        is_misled = errors["as in use"].gt(0) & (name in ("open", "nearer"))
        every[name] = runs.assign(weight=np.where(is_misled, UNFORESEEN, 1.0))
    harness.show("Hit rates", pd.DataFrame(table).rename_axis("constants"))
    sets = pd.DataFrame({name: plausible(runs) for name, runs in every.items()})
    harness.show("Plausible orders", sets.rename_axis("least probability"))
    harness.show("Valleys", valleys(pd.concat(every)))
    print(f"\nIn use: {FITTED}\nFitted: {calibration(pd.concat(every))}")


if __name__ == "__main__":
    main()
