"""The studies of single values in a table and a figure.

`python -m benchmarks.overview` writes docs/overview.png. It first does whatever runs of the other
studies are still missing.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from benchmarks import designs, harness, mcgillivray, side_by_side, unseen

METHODS = ["aic", "bic", "icl", "pml", "oehs", "mscad", "merge"]
# MSCAD was tuned on these and on McGillivray's odd structures, and is judged on the rest.
SETTLED_ON = ("normal-one-100", "poisson-one-100")
UNSEEN = [design.name for design in designs.unseen()]
REALISTIC = [design.name for design in designs.realistic()]


def kind(name: str) -> str:
    if name in SETTLED_ON or mcgillivray.part(name) == "odd structures":
        return "tuned on"
    if name in UNSEEN:
        return "unseen"
    return "realistic" if name in REALISTIC else "like those tuned on"


def situation(name: str) -> str:
    if name in UNSEEN:
        return f"unseen: {name.split(',')[0]}"
    if "-S" in name:
        family, _, n = name.split("-")
        return f"McGillivray: {family}, n = {n}"
    return (
        "one state"
        if "one-" in name
        else "uneven means"
        if "uneven" in name
        else name.replace("-", " ")
    )


def main() -> None:
    options = harness.arguments(__doc__, runs=50)
    studies = (mcgillivray.runs, 1), (side_by_side.realistic, 0.4), (unseen.runs, 1)
    runs = [study(max(round(share * options.runs), 1), options.jobs) for study, share in studies]
    hits = pd.concat(map(harness.hits, runs))[METHODS].astype(float)
    by_design = hits.groupby(hits.index.astype(str), sort=False).mean()
    kinds = by_design.groupby(by_design.index.map(kind), sort=False)
    harness.show(
        "Mean hit rate over designs",
        kinds.mean().assign(designs=kinds.size()).rename_axis("kind"),
    )

    table = (
        by_design.groupby(by_design.index.map(situation), sort=False)
        .mean()
        .rename_axis("situation")
    )
    figure, ax = plt.subplots(figsize=(9, 0.32 * len(table) + 1), layout="constrained")
    ax.imshow(table, cmap="Blues", vmin=0, vmax=1.15, aspect="auto")
    for i, row in enumerate(table.to_numpy()):
        for j, share in enumerate(row):
            ax.text(
                j,
                i,
                f"{100 * share:.0f}".replace("nan", ""),
                ha="center",
                va="center",
                color="white" if share > 0.65 else "black",
            )
    ax.set_xticks(range(len(METHODS)), METHODS)
    ax.set_yticks(range(len(table)), table.index)
    ax.tick_params(labeltop=True, labelbottom=False, length=0)
    ax.set_title("Per cent of runs that found the true order", pad=10)
    figure.savefig(Path(__file__).parents[1] / "docs" / "overview.png", dpi=90)


if __name__ == "__main__":
    main()
