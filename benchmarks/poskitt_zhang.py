"""The analyses of Poskitt and Zhang (2003): python -m benchmarks.poskitt_zhang --data FOLDER

The folder holds thai_illness.csv, nc_sids.csv, sv40_NC_001669.fasta and lambda_NC_001416.fasta.
These are single data sets, so --runs is the number of seeds that must agree.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import pmhmm
from benchmarks import designs, harness

PUBLISHED = {
    "Thai spells": {"aic_q": 4, "bic_q": 4, "bic2_q": 4, "two_step": 4},
    "cot deaths": {"aic_q": 4, "bic_q": 2, "bic2_q": 2, "two_step": 2},
    "sv40_NC_001669": {"aic": 4, "bic": 2, "aic_q": 4, "bic_q": 2, "two_step": 3},
    "lambda_NC_001416": {"aic": 4, "bic": 3, "aic_q": 4, "bic_q": 4, "two_step": 4},
}
QUASI = ["aic_q", "bic_q", "bic2_q", "two_step"]


def main() -> None:
    options = harness.arguments(__doc__, runs=1, data=True)
    if not options.data:
        raise SystemExit("Give --data.")

    def trial(design: designs.Design, rng: np.random.Generator) -> dict[str, Any]:
        settings: dict[str, Any] = {"states": range(1, 7), "emission": "poisson", "methods": QUASI}
        if design.name == "Thai spells":
            y = pd.read_csv(options.data / "thai_illness.csv")["spells"]
        elif design.name == "cot deaths":
            table = pd.read_csv(options.data / "nc_sids.csv")
            y = pmhmm.Observations(table["deaths"], exposure=table["births"])
        else:
            y = list("".join((options.data / f"{design.name}.fasta").read_text().splitlines()[1:]))
            # Single bases cannot count states, so the quasi-likelihood takes blocks of ten.
            blocks = {key: {"block": 10} for key in ("aic_q", "bic_q", "two_step")}
            settings = {
                "states": range(1, 5),
                "emission": "categorical",
                "methods": ["aic", "bic", *blocks],
                "options": blocks,
            }
        return {
            "choices": dict(
                pmhmm.select_order(y, **settings, random_seed=rng, progressbar=False).choices
            )
        }

    series = [replace(designs.one_state()[0], name=name) for name in PUBLISHED]
    runs, rows = harness.collect("poskitt_zhang", trial, series, options.runs, options.jobs), {}
    for name, group in runs.groupby("design"):
        chosen = pd.DataFrame(list(group["choices"]))
        rows[name] = {
            key: f"{'/'.join(map(str, chosen[key].unique()))} ({PUBLISHED[name].get(key, '-')})"
            for key in chosen
        }
    harness.show("Chosen orders (published)", pd.DataFrame(rows).T.fillna("").rename_axis("data"))


if __name__ == "__main__":
    main()
