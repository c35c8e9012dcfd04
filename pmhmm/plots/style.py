"""What all the pictures share. Shapes and dashes repeat whatever colour says."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt

from pmhmm.support.display import printable

# The palette of Okabe and Ito, which stays distinct without colour vision.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#B8A800")
MARKERS = "os^Dv<>"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
INK, FAINT = "#222222", "#BBBBBB"

Figure = Any


def colour(state: int) -> str:
    return COLOURS[state % len(COLOURS)]


def line(state: int) -> dict[str, Any]:
    return {"color": colour(state), "linestyle": DASHES[state % len(DASHES)]}


def point(state: int) -> dict[str, Any]:
    return {"color": colour(state), "marker": MARKERS[state % len(MARKERS)], "linestyle": "none"}


def literal(name: object) -> str:
    """A name from the user's data, which Matplotlib must not read as mathematics."""
    return printable(name).replace("$", r"\$")


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    figure, axes = plt.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **options
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def warn_on(figure: Figure, doubts: list[str]) -> Figure:
    """Write any reasons for doubt beneath the picture."""
    if doubts:
        width = int(13 * figure.get_figwidth())
        text = "\n".join(textwrap.fill(literal(doubt), width) for doubt in doubts)
        figure.supxlabel(text, color=COLOURS[3], fontsize="small")
    return figure
