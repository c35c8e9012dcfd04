"""`pmhmm select` and `pmhmm fit`."""

import json
import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import pmhmm
from pmhmm.cli import files, models, printing
from pmhmm.cli.arguments import Options
from pmhmm.cli.models import value_of
from pmhmm.cli.table import Reading, read_table
from pmhmm.order.result import printout
from pmhmm.order.selection import plan
from pmhmm.order.study import Study
from pmhmm.support.display import Block, as_text, states_in_words, tell
from pmhmm.support.errors import MAX_STATES, check_size
from pmhmm.support.files import write_file

_EXAMPLE_EMISSIONS = {"discoveries": "poisson", "airquality": "lognormal", "track": "gamma"}


def _states(text: str) -> list[int]:
    orders: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise ValueError(f"--states must look like 1-5 or 2,3,6, not {text!r}.")
        orders += range(check_size(int(match[1])), check_size(int(match[2] or match[1])) + 1)
    return orders


def _settings_of_methods(given: list[str]) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = defaultdict(dict)
    for text in given:
        if not (match := re.fullmatch(r"(\w+)\.(\w+)=(.+)", text)):
            raise ValueError(f"--option must look like evidence.draws=2000, not {text!r}.")
        settings[match[1]][match[2]] = value_of(match[3], "--option", "evidence.draws=2000")
    return dict(settings)


def _complete_example(options: Options) -> None:
    if options.example in _EXAMPLE_EMISSIONS and not (options.emission or options.column):
        options.emission = [_EXAMPLE_EMISSIONS[options.example]]
    table = pmhmm.datasets.load(options.example)
    options.column = options.column or [table.columns[0]]
    options.group = options.group or ("animal" if "animal" in table else None)


def _prepared(options: Options, states: list[int] | None) -> tuple[Reading, dict[str, Any]]:
    """The data, and the arguments that `select_order` and `fit` share."""
    if options.jobs == 0 or options.seed < 0:
        raise ValueError("--jobs cannot be 0, and --seed cannot be negative.")
    files.check_outputs([options.file], [options.save, options.report])
    if options.example:
        _complete_example(options)
    uneven = not models.chain_of(options).in_steps
    if options.time and options.no_time:
        raise ValueError("Give --time or --no-time, not both.")
    request = files.request_of(
        options,
        categorical=models.takes_labels(options),
        covariates=files.covariates_of(options.formula),
        uneven=uneven,
        n_states=max(states or [MAX_STATES]),
    )
    reading = read_table(files.data_of(options), request)
    if uneven and not reading.request.time:
        raise ValueError(f"--chain {options.chain} needs the column of times. Name it with --time.")
    arguments = models.model_of(options, reading)
    arguments |= {"random_seed": options.seed, "n_jobs": options.jobs}
    # Checking first keeps an error from being buried under the account and the progress bar.
    unfitted: dict[str, Any] = {"initial": "free"} if options.initial == "auto" else {}
    checked = reading.data.changed(known_states=None) if options.command == "fit" else reading.data
    Study(checked, states, **arguments | unfitted)
    tell(reading.account)
    return reading, arguments


def _deliver(
    result: Any,
    blocks: list[Block],
    fields: Callable[[Any], dict[str, Any]],
    reading: Reading,
    options: Options,
    tables: printing.Tables,
) -> None:
    if options.json:
        whole = {"data": printing.of_data(reading), "seed": options.seed, **fields(result)}
        whole |= {"tables": printing.of_tables(tables)} if tables else {}
        print(json.dumps(whole, indent=2), flush=True)
    elif form := getattr(options, "tables", None):
        print(printing.for_a_paper({"The estimates": result.summary(), **tables}, form), flush=True)
        tell(printing.notes_of(result))
    else:
        print(as_text(blocks), flush=True)
    if options.save:
        from pmhmm.storage.files import Saved, write

        source = {name: getattr(reading.request, name) for name in files.REMEMBERED}
        write(Saved(result, source), options.save)
    if options.report:
        os.environ["MPLBACKEND"] = "Agg"
        from pmhmm.cli.report import report

        write_file(options.report, report(result, reading, tables).encode())


def select(options: Options) -> None:
    states = None if options.states is None else _states(options.states)
    settings = _settings_of_methods(options.option)
    words = ",".join(options.methods).lower().split(",")
    methods = [word.strip() for word in words if word.strip()] or None
    plan(methods, settings)
    reading, arguments = _prepared(options, states)
    shown: list[str] = []

    def show(method: str, order: int) -> None:
        if method == "rivals" and not options.json:
            shown.append(f"Recommended: {states_in_words(order)}.")
            print(shown[0], flush=True)
        elif sys.stderr.isatty():
            tell([f"{method} chooses {states_in_words(order)}."])

    arguments |= {"methods": methods, "options": settings, "on_choice": show}
    found = pmhmm.select_order(reading.data, states, **arguments)
    blocks = printout(found, options.all_notes)[len(shown) :]
    _deliver(found, blocks, printing.of_selection, reading, options, {})


def fit(options: Options) -> None:
    reading, arguments = _prepared(options, [check_size(options.states)])
    at = models.settings_of(options.at, "--at", "water=[0, 1, 2]") if options.at else None
    if options.names and len(set(options.names)) != options.states:
        raise ValueError(f"--names needs {options.states} different names, one for each state.")
    if (options.tests or at) and not options.formula:
        raise ValueError("--tests and --at need covariates. Give them in a --formula.")
    search = {name: getattr(options, name) for name in ("n_starts", "max_iter", "method")}
    found = pmhmm.fit(reading.data, options.states, **arguments | search)
    assert isinstance(found, pmhmm.Fit)  # the command takes no PyMC model
    found = found.named(options.names) if options.names else found
    tables = printing.tables_of(found, at)
    if options.tests:
        tables["Tests of the terms"] = pmhmm.term_tests(found, options.seed, options.jobs)
    _deliver(found, printing.fit_blocks(found, tables), printing.of_fit, reading, options, tables)
