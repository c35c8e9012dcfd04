"""Seeded, parallel and resumable simulation runs.

Each finished run is a line in benchmarks/runs/NAME.jsonl. A study that is started again does only
the runs that are missing; delete the file to start afresh.
"""

import argparse
import json
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from rich.console import Console
from rich.progress import track

import pmhmm
from benchmarks.designs import Design

RUNS = Path(__file__).parent / "runs"
Trial = Callable[[Design, np.random.Generator], dict[str, Any]]


def arguments(description: str | None, runs: int, data: bool = False) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help=f"runs of each design ({runs})")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (all cores)")
    if data:
        parser.add_argument("--data", type=Path, help="the folder that holds the papers' data")
    return parser.parse_args()


def _one(trial: Trial, design: Design, run: int) -> dict[str, Any]:
    rng = np.random.default_rng([zlib.crc32(design.name.encode()), run])
    return {"design": design.name, "run": run, "true_order": design.true_order} | trial(design, rng)


def finished(name: str) -> list[dict[str, Any]]:
    path = RUNS / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return [json.loads(line) for line in lines if line.endswith("}")]  # a kill can cut the last


def collect(
    name: str, trial: Trial, designs: Iterable[Design], runs: int, jobs: int
) -> pd.DataFrame:
    """A row for each run of each design, with what `trial` returned."""
    by_name = {design.name: design for design in designs}
    done = {(row["design"], row["run"]) for row in finished(name)}
    todo = [(d, run) for run in range(runs) for d in by_name.values() if (d.name, run) not in done]
    RUNS.mkdir(exist_ok=True)
    if todo:
        tasks = (joblib.delayed(_one)(trial, design, run) for design, run in todo)
        rows = joblib.Parallel(jobs, return_as="generator_unordered")(tasks)
        with (RUNS / f"{name}.jsonl").open("a", buffering=1) as file:
            file.write("\n")
            for row in track(rows, name, total=len(todo), console=Console(stderr=True)):
                file.write(json.dumps(row) + "\n")
    table = pd.DataFrame(finished(name)).drop_duplicates(["design", "run"])
    table = table[table["design"].isin(by_name) & (table["run"] < runs)]
    return table.assign(design=pd.Categorical(table["design"], list(by_name)))


def choices(
    design: Design,
    rng: np.random.Generator,
    methods: list[str],
    most: int | None = None,
    **settings: Any,
) -> dict[str, Any]:
    """Each method's order for one series, from 1 to `most`, by default two above the truth."""
    states = range(1, (most or max(design.true_order, 2) + 2) + 1)
    selection = pmhmm.select_order(
        design.draw(rng),
        states,
        design.emission,
        methods,
        random_seed=rng,
        progressbar=False,
        **settings,
    )
    return {"choices": dict(selection.choices)}


def hits(runs: pd.DataFrame) -> pd.DataFrame:
    """Whether each method found the true order in each run."""
    chosen = pd.DataFrame(list(runs["choices"]), index=runs.index)
    return chosen.eq(runs["true_order"], axis=0).set_index(runs["design"])


def rate(successes: Any) -> str:
    """A share with its binomial standard error."""
    share = np.mean(successes)
    return f"{share:.2f} ± {np.sqrt(share * (1 - share) / len(successes)):.2f}"


def show(title: str, table: pd.DataFrame) -> None:
    """Print a table as Markdown."""
    table = table.reset_index().map(
        lambda cell: f"{cell:.2f}" if isinstance(cell, float) else str(cell)
    )
    rows = [map(str, table.columns), ["---"] * table.shape[1], *table.to_numpy()]
    print(f"\n{title}\n", *(f"| {' | '.join(row)} |" for row in rows), sep="\n")
