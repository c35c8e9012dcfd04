"""One self-contained HTML page for a selection or a fit: the answer, the data, then the checks."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.metadata import version

import matplotlib.pyplot as plt

from pmhmm import plots
from pmhmm.cli import printing
from pmhmm.cli.table import Reading
from pmhmm.estimation.result import Fit
from pmhmm.estimation.state_summaries import state_blocks
from pmhmm.order.methods.table import METHODS
from pmhmm.order.result import Selection, answer, asides_of, bearing_notes, comparison
from pmhmm.plots.style import Figure
from pmhmm.support.display import Block, as_html, joined, printable

_MOST_COLUMNS = 6
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
.verdict { border-left: 5px solid #0072B2; background: #F2F7FB; padding: .1rem 1rem; }
.verdict strong { font-size: 1.25rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; white-space: pre;
         border-bottom: 1px solid #eee; }
tbody th { text-align: left; position: sticky; left: 0; background: #fff; }
figure { margin: 1.5rem 0; } img { max-width: 100%; }
details { margin: 1rem 0; } summary { cursor: pointer; color: #0072B2; }
figcaption, footer { color: #555; font-size: .9rem; }
/* A phone hides its scroll bars, so a shadow shows that a table goes on to the right. */
div:has(> table) { background: linear-gradient(#fff, #fff) right / 1rem 100% no-repeat local,
                   linear-gradient(to left, #0005, #0000) right / 1rem 100% no-repeat; }
@media (max-width: 40rem) { table { font-size: .75rem; } th, td { padding: .15rem .3rem; } }
"""


def _text(text: object) -> str:
    return html.escape(printable(text))


def _blocks(blocks: list[Block]) -> str:
    return as_html(blocks)


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in items)}</ul>"


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def _figure(caption: str, draw: Callable[[], Figure]) -> str:
    text = _text(caption)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption has the name in full
        try:
            figure, image = draw(), io.BytesIO()
        except ValueError as error:  # one picture must not cost the page
            return f"<p>{text}. This could not be drawn. {_text(str(error))}</p>"
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img src="{source}" alt="{text}">'
    return f"<figure>{picture}<figcaption>{text}.</figcaption></figure>"


def _by_column(fit: Fit, caption: str, draw: Callable[..., Figure]) -> Iterator[str]:
    for name in fit.data.columns[:_MOST_COLUMNS]:
        yield _figure(caption.format(name), partial(draw, fit, column=name))


def _states(fit: Fit, reading: Reading) -> Iterator[str]:
    if reading.fixes is not None:
        x, y = (column for _, column in reading.fixes.items())
        draw = partial(plots.track, fit, x, y, reading.request.lonlat)
        yield _figure("The track, with each step coloured by its most probable state", draw)
    caption = "{}, coloured by its most probable state, above the probability of each state"
    yield from _by_column(fit, caption, plots.states)
    heading, *blocks = state_blocks(fit)
    yield f"<h2>{_text(heading)}</h2>{_blocks(blocks)}"


def _shapes(fit: Fit) -> Iterator[str]:
    yield from _by_column(fit, "The distribution of {} in each state", plots.densities)
    if fit.data.covariates is not None:
        caption = "How the model changes with its covariates, with 95% bands"
        yield _figure(caption, partial(plots.effects, fit))


def _checks(fit: Fit) -> Iterator[str]:
    yield "<h2>Does the model fit?</h2>"
    caption = "The residuals of {}, which should lie along the line and within the band"
    yield from _by_column(fit, caption, plots.residuals)
    data = fit.data
    if data.exposure is None and data.covariates is None and not any(data.labels):
        yield from _by_column(fit, "A forecast of {} from the end of the data", plots.forecast)


def _of_selection(selection: Selection, reading: Reading) -> Iterator[str]:
    fit = selection.recommended_fit
    notes = bearing_notes(selection)
    asides = asides_of(selection)
    yield f'<div class="verdict">{_blocks(answer(selection))}</div>'
    yield from _states(fit, reading)
    yield f"<h2>The methods side by side</h2>{_blocks(comparison(selection))}"
    gists = (f"{key} {METHODS[key].gist}." for key in selection.choices)
    yield _folded("What each method does", _list(gists))
    if notes:
        yield f"<h2>Notes</h2>{_list(notes)}"
    if asides:
        yield _folded("Further notes, on single methods and fits", _list(asides))
    yield "<h2>How the number was chosen</h2>"
    for key, caption, draw in (
        ("peaks", "The valley between each two groups of states, or its absence", plots.peaks),
        ("rivals", "How far each explanation is behind the best, at each order", plots.rivals),
        (None, "Each method's score against the number of states", plots.selection),
        ("mscad", "The means that MSCAD fuses as its penalty grows", plots.mscad_path),
        ("merge", "The merging of states into regimes", plots.merging),
    ):
        if key in (None, *selection.details):
            yield _figure(caption, partial(draw, selection))
    yield f"<h2>The recommended model</h2>{_blocks(printing.fit_headline(fit))}"
    yield from _shapes(fit)
    yield _blocks(printing.estimate_blocks(fit) + printing.table_blocks(printing.tables_of(fit)))
    yield _list(n for n in printing.notes_of(fit) if not any(n in note for note in selection.notes))
    yield from _checks(fit)


def _of_fit(fit: Fit, reading: Reading, tables: printing.Tables) -> Iterator[str]:
    yield f'<div class="verdict">{_blocks(printing.fit_headline(fit))}</div>'
    yield from _states(fit, reading)
    yield f"<h2>The estimates</h2>{_blocks(printing.estimate_blocks(fit))}"
    yield _blocks(printing.table_blocks(tables))
    yield f"<h2>Notes</h2>{_list(notes)}" if (notes := printing.notes_of(fit)) else ""
    yield from _shapes(fit)
    yield from _checks(fit)


def report(result: Selection | Fit, reading: Reading, tables: printing.Tables) -> str:
    if isinstance(result, Selection):
        columns = result.recommended_fit.data.columns
        body = _of_selection(result, reading)
        title = f"How many states are behind {joined(columns)}?"
    else:
        title = f"The states behind {joined(result.data.columns)}"
        body = _of_fit(result, reading, tables)
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{_text(title)}</h1>",
        *body,
        f"<h2>What was read</h2>{_list(reading.account)}",
        f"<footer>Made by pmhmm {version('pmhmm')}.</footer></body></html>",
    ]
    return "\n".join(parts)
