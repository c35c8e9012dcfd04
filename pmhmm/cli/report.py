"""One self-contained HTML page for a selection."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version

import matplotlib.pyplot as plt

from pmhmm import plots
from pmhmm.order.recommendation import disagreement
from pmhmm.order.result import Selection, comparison
from pmhmm.plots.style import Figure
from pmhmm.support.display import as_html, printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
.verdict { border-left: 5px solid #0072B2; background: #F2F7FB; padding: .4rem 1rem; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; white-space: pre;
         border-bottom: 1px solid #eee; }
tbody th { text-align: left; }
figure { margin: 1.5rem 0; } img { max-width: 100%; }
figcaption, footer { color: #555; font-size: .9rem; }
"""


def _text(text: object) -> str:
    return html.escape(printable(text))


def _figure(caption: str, draw: Callable[[], Figure]) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption has the name in full
        figure, image = draw(), io.BytesIO()
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    plt.close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    text = _text(caption)
    return f'<figure><img src="{source}" alt="{text}"><figcaption>{text}</figcaption></figure>'


def _fit_figures(selection: Selection) -> Iterator[str]:
    fit = selection.recommended_fit
    for name, labels in list(zip(fit.data.columns, fit.data.labels, strict=True))[:6]:
        pictures: dict[str, Callable[..., Figure]] = {
            "by its most probable state, over the state probabilities": plots.states,
            "and the weighted distribution of each state": plots.densities,
            "residuals, which should lie along the line and within the band": plots.residuals,
        }
        if labels is None and fit.data.exposure is None:
            pictures["forecast from the end of the series"] = plots.forecast
        for caption, draw in pictures.items():
            yield _figure(f"{name}: {caption}", lambda draw=draw, name=name: draw(fit, column=name))  # type: ignore[misc]


def report(selection: Selection, title: str, account: list[str]) -> str:
    fit = selection.recommended_fit
    methods = [
        _figure("Each method against the number of states", lambda: plots.selection(selection))
    ]
    if "rivals" in selection.details:
        methods.insert(
            0, _figure("Each order under rival explanations", lambda: plots.rivals(selection))
        )
    if "mscad" in selection.details:
        methods.append(_figure("The path of MSCAD's atoms", lambda: plots.mscad_path(selection)))
    if "merge" in selection.details:
        methods.append(_figure("Merging states into regimes", lambda: plots.merging(selection)))
    notes = "".join(f"<li>{_text(note)}</li>" for note in selection.notes) or "<li>None.</li>"
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(title)}: number of states</title><style>{_STYLE}</style></head><body>",
        f"<h1>How many states are behind {_text(title)}?</h1>",
        as_html(list(account)),
        f'<div class="verdict"><p><strong>Recommended: {selection.recommended} states.</strong> ',
        f"{_text(selection.reason)}</p>{as_html(disagreement(selection.choices))}</div>",
        "<h2>The methods side by side</h2>",
        f'<div class="wide">{as_html(comparison(selection))}</div>',
        f"<h2>Notes</h2><ul>{notes}</ul>",
        *methods,
        f'<h2>The recommended model</h2><div class="wide">{fit._repr_html_()}</div>',
        *_fit_figures(selection),
        f"<footer>Made by pmhmm {version('pmhmm')}.</footer></body></html>",
    ]
    return "\n".join(parts)
