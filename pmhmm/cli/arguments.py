"""The subcommands and their flags."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

# Spelt out, so that the help need not import the library. A test keeps them up to date.
EXAMPLES = ("airquality", "discoveries", "geyser", "sp500", "track")
FAMILIES = (
    "bernoulli, beta, beta_binomial, binomial, categorical, gamma, lognormal, mvnormal, "
    "negative_binomial, normal, observed, poisson, skew_t, student_t, von_mises, weibull, "
    "wrapped_cauchy, zero_inflated_negative_binomial, zero_inflated_poisson"
)
CHAINS = "continuous, independent, markov, semi_markov, sticky"
METHODS = (
    "rivals, peaks, aic, bic, icl, pml, aic_q, bic_q, bic2_q, oehs, mchs, vfold, evidence, loo, "
    "mscad, merge, two_step, min_distance, bootstrap_lrt"
)

Options = argparse.Namespace
Parser = argparse.ArgumentParser
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
_AGAIN: dict[str, Any] = {"action": "append", "default": []}
_TABLE = "a CSV or TSV file (perhaps gzipped), an .xlsx or Parquet file, or - for standard input"


class _Parser(Parser):
    def error(self, message: str) -> NoReturn:
        from pmhmm.support.display import printable

        self.exit(2, f"pmhmm: error: {printable(message)} (see {self.prog} --help)\n")


def _add_data(parser: Parser, about: str | None = None) -> None:
    add = parser.add_argument_group("the data", about).add_argument
    add("--example", choices=EXAMPLES, help="use a shipped series in place of a file")
    add("--column", **_MANY, metavar="NAME", help="the column or columns to model")
    add("--group", metavar="NAME", help="the column that names each row's sequence, as an animal")
    about_time = "the column of times, on whose grid absent rows are gaps (default: any of dates)"
    add("--time", metavar="NAME", help=about_time)
    add("--no-time", action="store_true", help="take the rows as successive steps, whatever dates")
    about_known = "a column of the state, from 0, or of the possible ones, as 1|2; empty if unknown"
    add("--known-states", metavar="NAME", help=about_known)
    add("--exposure", metavar="NAME", help="a column of exposures, or of binomial trials")
    about_track = (
        "the two coordinates of a track, whose steps and angles are modelled (default: Movebank's)"
    )
    add("--track", nargs=2, metavar=("X", "Y"), help=about_track)
    add("--lonlat", action="store_true", help="those are longitude and latitude; steps are in km")
    about_fill = "interpolate missing covariates within each sequence, as at absent rows"
    add("--fill-covariates", action="store_true", help=about_fill)


def _add_forms(parser: Parser) -> None:
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding", help="such as cp1252")
    add("--separator", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--sheet", help="the sheet of a workbook")
    add("--time-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--na", **_AGAIN, metavar="TEXT", help="a further mark of a gap, as --na=-999")
    add("--only-na", action="store_true", help="only empty cells and the --na marks are gaps")
    add("--exact-labels", action="store_true", help="keep labels such as a and A apart")


def _add_model(parser: Parser) -> None:
    add = parser.add_argument_group("the model").add_argument
    about_emission = (
        f"one, or one a column, of: {FAMILIES} (default: normal, or mvnormal for "
        "several columns). Options and wrappers go in brackets, as 'normal(tied=True)', "
        "'with_outliers(gamma)' or 'mixture(normal, 2)'"
    )
    add("--emission", **_MANY, metavar="FAMILY", help=about_emission)
    about_formula = (
        "let a parameter follow other columns of the file, as 'transition ~ water' or "
        "'mu ~ shared(1 | sequence)'; may be repeated"
    )
    add("--formula", **_AGAIN, help=about_formula)
    add("--lags", type=int, default=0, metavar="N", help="let each value follow the last N")
    about_chain = f"how the states follow one another: {CHAINS} or 'classes(N)' (default: markov)"
    add("--chain", default="markov", help=about_chain)
    about_initial = (
        "the distribution of each sequence's first state: stationary, uniform, free, or "
        "probabilities as 1,0 (default: auto, which is stationary unless the data reject that)"
    )
    add("--initial", default="auto", metavar="START", help=about_initial)
    add("--forbidden", **_MANY, metavar="FROM:TO", help="moves that cannot happen, as 1:0")
    add("--fixed", metavar="VALUES", help="parameters to hold, as 'sigma=1, mu=[0, None]'")
    about_estimate = "maximum likelihood (the default), or the mode under the prior"
    add("--estimate", choices=["ml", "map"], help=about_estimate)
    add("--prior", metavar="SETTINGS", help="a prior of your own, as 'stay=10, move=1'")


def _add_results(parser: Parser) -> None:
    add = parser.add_argument_group("the results").add_argument
    add("--json", action="store_true", help="print JSON in place of the text")
    add("--save", type=Path, metavar="FILE.nc", help="keep the result, to decode or forecast with")
    add("--report", type=Path, metavar="FILE.html", help="write one page with pictures")


def _add_seed(parser: Parser) -> None:
    about = "starts all random draws, so that every run is the same (default: 1)"
    parser.add_argument("--seed", type=int, default=1, help=about)


def _add_estimation(parser: Parser) -> None:
    parser.add_argument("file", nargs="?", help=_TABLE)
    _add_seed(parser)
    parser.add_argument("--jobs", type=int, help="worker processes; -1 for all cores")
    _add_data(parser)
    _add_model(parser)
    _add_results(parser)
    _add_forms(parser)


def _add_use(parser: Parser) -> None:
    add = parser.add_argument
    add("saved", type=Path, help="a file that --save wrote")
    add("file", nargs="?", help=f"{_TABLE} (default: the data that were fitted)")
    add("--output", "-o", type=Path, metavar="FILE.csv", help="default: standard output")
    about_states = "of a selection, take the plain fit of N states and not the recommended one"
    add("--states", type=int, metavar="N", help=about_states)
    about_values = "go on even if the values are unlike those that were fitted"
    add("--any-values", action="store_true", help=about_values)
    _add_data(parser, "These default to the columns with which the fit was made.")
    _add_forms(parser)


def parser() -> Parser:
    whole = _Parser(prog="pmhmm", description="Hidden Markov models: how many states?")
    whole.add_argument("--version", action="version", version=f"pmhmm {version('pmhmm')}")
    commands = whole.add_subparsers(dest="command", required=True)

    def command(name: str, about: str) -> Parser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    select = command("select", "Recommend a number of states.")
    add = select.add_argument
    about_states = "the orders to compare, as 1-5 or 2,3,6 (default: 1-5, and more if 5 wins)"
    add("--states", help=about_states)
    add("--methods", **_MANY, metavar="KEY", help=f"any of: {METHODS}")
    about_option = "a setting of one method, as evidence.draws=2000; may be repeated"
    add("--option", **_AGAIN, metavar="METHOD.NAME=VALUE", help=about_option)
    add("--all-notes", action="store_true", help="print every note, on each method too")
    _add_estimation(select)

    fit = command("fit", "Fit a given number of states.")
    add = fit.add_argument
    add("--states", type=int, required=True, metavar="N", help="the number of states")
    add("--names", **_MANY, metavar="NAME", help="what to call the states, in their order")
    about_at = "predict the chain and the parameters at these covariates, as 'water=[0, 1, 2]'"
    add("--at", metavar="VALUES", help=about_at)
    add("--tests", action="store_true", help="test each term of the formulas, by a fit without it")
    add("--tables", choices=["latex", "markdown"], help="print only the tables, in this form")
    add("--n-starts", type=int, metavar="N", help="starting points (default: 10 to 200)")
    add("--max-iter", type=int, default=5000, metavar="N", help="steps from each (default: 5000)")
    add("--method", choices=["em", "direct"], default="em", help="how to climb (default: em)")
    _add_estimation(fit)

    _add_use(command("decode", "Write each step's likeliest state and probabilities as CSV."))

    forecast = command("forecast", "Write the next steps of each sequence as CSV.")
    add = forecast.add_argument
    about_steps = "how many (default: 10, or one for each row of --future)"
    add("--steps", type=int, metavar="N", help=about_steps)
    about_future = "a table of the covariates, exposures or times of the steps to come"
    add("--future", metavar="FILE", help=about_future)
    _add_seed(forecast)
    _add_use(forecast)
    return whole
