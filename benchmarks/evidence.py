"""How often the evidence chooses, and chooses well: python -m benchmarks.evidence

The model is right, and the prior is the one that `select_order` takes by itself.
"""

from functools import partial

import pandas as pd

from benchmarks import designs, harness


def main() -> None:
    options = harness.arguments(__doc__, runs=21)
    unchecked = {"evidence": {"sensitivity": False}}  # the check has no part in the choice
    trial = partial(harness.choices, methods=["bic", "evidence"], options=unchecked)
    runs = harness.collect("choosing", trial, designs.well_specified(), options.runs, options.jobs)
    chosen = pd.DataFrame(list(runs["choices"]), index=runs.index)
    outcomes = pd.DataFrame(
        {
            "chooses": chosen["evidence"].notna(),
            "right": chosen["evidence"] == runs["true_order"],
            "too few": chosen["evidence"] < runs["true_order"],
            "too many": chosen["evidence"] > runs["true_order"],
            "BIC right": chosen["bic"] == runs["true_order"],
        }
    )
    table = outcomes.groupby(runs["true_order"].rename("states")).mean()
    table.loc["all"] = outcomes.mean()
    harness.show(f"The evidence over {len(runs)} series", table.map("{:.1%}".format))


if __name__ == "__main__":
    main()
