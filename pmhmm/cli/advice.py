"""The library's advice names Python arguments. A user of the command needs the flags."""

import re
import sys
from collections.abc import Iterable

from pmhmm.support.display import Block, printable

# A test checks that the library still says each of these.
PHRASES = {
    "see selection.notes": "add --all-notes",
    "Observations(groups=...), or pass a list of them": "--group",
    "Observations(groups=...)": "--group",
    "in groups=": "with --group",
    "Pass Observations(y, times=...)": "Name their column with --time",
    "Pass covariates=, a table": "Give --future, a file",
    "Give steps=": "Give --steps",
    "so give one for the future steps too": "so give --future, a file with that column",
    "make it NaN if it is missing, or choose another emission": (
        "empty the cell if it is missing, or choose another --emission"
    ),
    "make that step NaN otherwise": "empty that step's value otherwise",
    "make those values NaN too": "empty those cells too",
    "with NaN where it is free": "with None where it is free",
    "Fill it in, for instance by interpolation; no row is dropped": (
        "Fill it in, or add --fill-covariates to interpolate it, at absent rows too"
    ),
    "Convert it with pd.to_numeric": "Correct that cell",
    "convert them with pd.to_datetime": "set --time-format",
    "Convert them with pd.to_datetime or pd.to_numeric": "Set --time-format",
    "Put the rows on a regular grid with resample(), or use chain='continuous' with times=. To "
    "take them as successive steps, drop the index and any times": (
        "The series must be regular, unless you set --chain continuous. To take the rows as "
        "successive steps, set --no-time"
    ),
    "Give the times that the fit had, or a covariate ": "Give --time as in the fit, or a column ",
    "split it into steps: [np.array(list(s)) for s in sequences]": "give each step its own row",
    "Pass `initial`, for instance 'uniform' or a vector": "Set --initial, as uniform or 1,0",
    "Leave out initial=": "Leave out --initial",
    "Leave out prior or estimate": "Leave out --prior or --estimate",
    "chain='markov' or 'continuous'": "--chain markov or continuous",
    "chain='markov'": "--chain markov",
    "chain='continuous'": "--chain continuous",
    "ContinuousTime(interval=...)": "--chain 'continuous(interval=...)'",
    "a formula for a trend or season, or emissions.Autoregressive": (
        "a --formula for a trend or season, or --lags 1"
    ),
    "formula='mu ~ log1p(previous)'": "--formula 'mu ~ log1p(previous)'",
    "emissions.Gamma(zero_mass=True)": "--emission 'gamma(zero_mass=True)'",
    "Normal(tied=True)": "--emission 'normal(tied=True)'",
    "Categorical(categories=": "--emission categorical(categories=",
    "covariance='diagonal'": "--emission 'mvnormal(diagonal)'",
    "tied variance or a prior": "tied variance (--emission 'normal(tied=True)') or --estimate map",
    "with a prior or a tied variance": "with --estimate map or --emission 'normal(tied=True)'",
    "or use a prior": "or use --estimate map",
    "Raise max_iter": "Raise --max-iter in pmhmm fit",
    "If that is max_iter": "If that is --max-iter",
    "method='direct'": "--method direct in pmhmm fit",
    "Take more draws": "Take more draws, as with --option evidence.draws=4000",
    "Raise target_accept": "Add --option evidence.target_accept=0.95",
    "Raise max_states": "Raise --option mscad.max_states",
    ", or pmhmm.order.quasi_likelihood on blocks": "",
    "; or give a function of the number of states": "",
}
_ANY_PHRASE = re.compile("|".join(map(re.escape, sorted(PHRASES, key=len, reverse=True))))
_PATTERNS = {
    r"The evidence is that of Prior\((.*)\)\.": r'The evidence is that of --prior "\1".',
    r"Use emissions\.\w+\(n=\.\.\.\).* in the command": (
        "Name their column with --exposure, or give n as in --emission 'binomial(n=10)'"
    ),
    r"is (\S+)(, which is far from .*) Make every such value NaN\.": r"is \1\2 Set --na=\1.",
    r"Try (more|fewer)(?: states)?\.": r"Try \1 with --states.",
    r"Try another emission family": "Try another --emission",
    r"Try (?='[a-z_]+'(?: for|,))": "Try --emission ",
    r"options\['(\w+)'\]": r"--option \1",
}


def in_flags(text: str) -> str:
    text = _ANY_PHRASE.sub(lambda match: PHRASES[match[0]], text)
    for pattern, replacement in _PATTERNS.items():
        text = re.sub(pattern, replacement, text)
    return text


def for_command(blocks: list[Block]) -> list[Block]:
    return [type(own)(in_flags(own)) if isinstance(own, str) else own for own in blocks]


def tell(lines: Iterable[str]) -> None:
    """On standard error, which keeps the result alone on standard output."""
    for line in lines:
        print(printable(in_flags(line)), file=sys.stderr)
