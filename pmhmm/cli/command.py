"""`pmhmm select`: reads a table, calls `select_order`, and prints."""

import argparse
import json
import os
import re
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import pmhmm
from pmhmm.chains.base import as_chain, chain_names
from pmhmm.cli.reading.table import Reading, Request, read_table
from pmhmm.emissions import Gamma
from pmhmm.emissions.base.lookup import as_family, family_names
from pmhmm.order.methods.table import METHODS
from pmhmm.order.result import Selection
from pmhmm.order.selection import plan
from pmhmm.order.study import Study
from pmhmm.support.display import printable
from pmhmm.support.limits import check_size

_EXAMPLE_EMISSIONS = {"discoveries": "poisson", "airquality": "lognormal"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"pmhmm: error: {printable(message)} (see pmhmm select --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="pmhmm", description="Hidden Markov models: how many states?")
    parser.add_argument("--version", action="version", version=f"pmhmm {version('pmhmm')}")
    commands = parser.add_subparsers(dest="command", required=True)
    select = commands.add_parser("select", help="compare numbers of states", allow_abbrev=False)
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add = select.add_argument
    add("file", nargs="?", help="a CSV, TSV or .xlsx file, or - for standard input")
    add("--example", choices=pmhmm.datasets.NAMES, help="use a shipped series instead")
    add("--column", **many, metavar="NAME", help="the column or columns to model")
    add("--group", metavar="NAME", help="the column that names each row's sequence")
    add(
        "--time",
        metavar="NAME",
        help="a column of times; absent rows become gaps, unless the chain is continuous",
    )
    add("--exposure", metavar="NAME", help="a column of exposures, or of binomial trials")
    add(
        "--emission",
        **many,
        metavar="FAMILY",
        help=(
            f"one, or one a column, of: {', '.join(family_names())} (default: normal, or "
            "mvnormal for several columns)"
        ),
    )
    add("--states", default="1-5", help="the orders to compare, as 1-5 (the default) or 2,3,6")
    add(
        "--chain",
        choices=chain_names(),
        default="markov",
        help="how the states follow one another (default: markov)",
    )
    add(
        "--initial",
        choices=["stationary", "uniform", "free"],
        default="stationary",
        help="the distribution of each sequence's first state (default: stationary)",
    )
    add("--methods", **many, metavar="KEY", help=f"any of: {', '.join(METHODS)}")
    add("--seed", type=int, help="makes the result repeatable")
    add("--jobs", type=int, help="worker processes; -1 for all cores")
    add = select.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of the table")
    add("--save", type=Path, metavar="FILE.nc", help="keep the whole result, for pmhmm.load")
    add(
        "--report", type=Path, metavar="FILE.html", help="write a self-contained page with pictures"
    )
    add = select.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1252")
    add("--separator", help="one character, or tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="the sheet of a workbook")
    add("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add(
        "--na",
        action="append",
        default=[],
        metavar="TEXT",
        help="a further mark of a gap, as --na=-999",
    )
    add("--only-na", action="store_true", help="only empty cells and the --na marks are gaps")
    return parser


def _listed(words: list[str]) -> list[str]:
    return [part.strip().lower() for word in words for part in word.split(",") if part.strip()]


def _states(text: str) -> list[int]:
    orders: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise ValueError(f"--states must look like 1-5 or 2,3,6, not {text!r}.")
        orders += range(check_size(int(match[1])), check_size(int(match[2] or match[1])) + 1)
    return orders


def _read(options: argparse.Namespace, emissions: list[str]) -> Reading:
    if options.example and options.file:
        raise ValueError("Give a file or --example, not both.")
    columns = options.column
    if options.example:
        table = pmhmm.datasets.load(options.example)
        raw, columns = table.to_csv().encode(), columns or [table.columns[0]]
    elif options.file in (None, "-"):
        if options.file is None and sys.stdin.isatty():
            raise ValueError("Give a file, or try --example geyser.")
        raw = sys.stdin.buffer.read()
    else:
        raw = Path(options.file).read_bytes()
    passed = (
        "group",
        "time",
        "exposure",
        "encoding",
        "separator",
        "decimal",
        "sheet",
        "time_format",
        "only_na",
    )
    categorical = tuple(as_family(name).takes_labels for name in emissions) or (False,)
    settings = {name: getattr(options, name) for name in passed}
    settings["uneven"] = not as_chain(options.chain).in_steps
    if settings["uneven"] and not options.time:
        raise ValueError(f"--chain {options.chain} needs the column of times. Name it with --time.")
    return read_table(raw, Request(tuple(columns), categorical, na=tuple(options.na), **settings))


def _family(name: str, column: int, reading: Reading) -> Any:
    """A track has steps of length zero wherever the animal rests."""
    zeros = int((reading.data.values[:, column] == 0).sum())
    if name != "gamma" or not zeros:
        return name
    reading.account.append(
        f"Column {reading.data.columns[column]!r} holds {zeros:,} zero(s), which no gamma gives, "
        "so each state has a point mass at zero."
    )
    return Gamma(zero_mass=True)


def _emission(names: list[str], reading: Reading) -> Any:
    columns = reading.data.columns
    if len(columns) == 1:
        return _family(names[0], 0, reading) if names else "normal"
    if not names or as_family(names[0]).column_names() is not None:
        return names[0] if names else "mvnormal"
    each = names * len(columns) if len(names) == 1 else names
    return {columns[i]: _family(name, i, reading) for i, name in enumerate(each)}


def _check_outputs(options: argparse.Namespace) -> None:
    """Before the work, so that a slip in a name does not cost the result."""
    taken = [Path(options.file).resolve()] if options.file else []
    for path in filter(None, (options.save, options.report)):
        if path.resolve() in taken:
            raise ValueError(f"{path} is the data file or another output. Choose a new name.")
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"Cannot write {path}. Name a file in a writable folder that exists.")
        taken.append(path.resolve())


def _as_json(selection: Selection, reading: Reading) -> str:
    data = reading.data
    counts = {
        "steps": len(data),
        "observed": data.n_obs,
        "gaps": data.n_gaps,
        "sequences": len(data.lengths),
    }
    return json.dumps(
        {
            "data": {"columns": data.columns, **counts, "account": reading.account},
            "recommended": selection.recommended,
            "reason": selection.reason,
            "choices": dict(selection.choices),
            "table": json.loads(selection.table.reset_index().to_json(orient="records")),
            "notes": selection.notes,
        },
        indent=2,
    )


def _select(options: argparse.Namespace) -> None:
    states, names = _states(options.states), _listed(options.emission)
    if options.example in _EXAMPLE_EMISSIONS and not (names or options.column):
        names = [_EXAMPLE_EMISSIONS[options.example]]
    if options.jobs == 0 or (options.seed or 0) < 0:
        raise ValueError("--jobs cannot be 0, and --seed cannot be negative.")
    _check_outputs(options)
    reading = _read(options, names)
    emission, methods = _emission(names, reading), _listed(options.methods) or None
    # Checking first keeps an error from being buried under the account and the progress bar.
    plan(methods, {})
    settings = {"chain": options.chain, "initial": options.initial}
    settings |= {"random_seed": options.seed, "n_jobs": options.jobs}
    Study(reading.data, states, emission, **settings)
    print(*map(printable, reading.account), sep="\n", file=sys.stderr)
    selection = pmhmm.select_order(reading.data, states, emission, methods, **settings)
    print(_as_json(selection, reading) if options.json else selection, flush=True)
    if options.save:
        pmhmm.save(selection, options.save)
    if options.report:
        os.environ["MPLBACKEND"] = "Agg"
        from pmhmm.cli.report import report

        title = ", ".join(map(str, reading.data.columns))
        options.report.write_text(report(selection, title, reading.account), encoding="utf-8")


def main(arguments: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if hasattr(
        sys.stdout, "reconfigure"
    ):  # a name must not crash a terminal that lacks its letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _select(options)
    except KeyboardInterrupt:
        print("pmhmm: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, TypeError, OSError, MemoryError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        print(f"pmhmm: error: {printable(message or 'out of memory')}", file=sys.stderr)
        return 1
    return 0
