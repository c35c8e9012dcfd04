"""Pictures of how the order was chosen."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pmhmm.order.methods.merge import Merging, cluster_states
from pmhmm.order.methods.mscad import Mscad
from pmhmm.order.methods.peaks import Peaks
from pmhmm.order.methods.rivals.method import Rivals
from pmhmm.order.methods.table import METHODS
from pmhmm.order.result import Selection
from pmhmm.plots.style import COLOURS, FAINT, INK, Figure, literal, panels, warn_on
from pmhmm.support.display import states_in_words

_CHOICE = {
    "marker": "*",
    "markersize": 15,
    "color": COLOURS[1],
    "markeredgecolor": INK,
    "linestyle": "none",
}


def _detail(result: Any, key: str) -> Any:
    if isinstance(result, Selection):
        if key not in result.details:
            raise ValueError(f"This selection did not run {key!r}. Add it to methods.")
        return result.details[key]
    return result


def _criterion(ax: Axes, result: Selection, key: str) -> None:
    method, table = METHODS[key], result.table
    scores = table[method.column].replace([np.inf, -np.inf], np.nan)
    detail = getattr(result.details.get(key), "table", {})
    errors = detail["se"].reindex(table.index).replace(np.inf, np.nan) if "se" in detail else None
    ax.errorbar(table.index, scores, errors, color=COLOURS[0], marker="o", markersize=4, capsize=3)
    doubtful = table["converged"].ne(True)
    if key == "rivals":  # its fits are not the plain ones
        doubtful[:] = False
    if key == "evidence":
        doubtful = table["evidence_reliable"].ne(True)
    ax.plot(scores[doubtful], "X", color=COLOURS[3], markersize=10, zorder=4)
    if key in result.choices:
        ax.plot(result.choices[key], scores[result.choices[key]], **_CHOICE, zorder=3)
    ax.set_title(
        f"{key} ({'higher' if method.higher_is_better else 'lower'} is better)", fontsize="medium"
    )


def selection(result: Selection) -> Figure:
    """Each method's score against the order, with a star at its choice, and all choices together.

    Bars are standard errors: for cross-validation, those of the difference from the best order.
    A cross marks a doubtful value.
    """
    table, choices = result.table, result.choices
    keys = [key for key, method in METHODS.items() if method.column in table]
    columns = min(len(keys) + 1, 4)
    rows = math.ceil((len(keys) + 1) / columns)
    figure, axes = panels(rows, columns, (max(2.9 * columns, 5), 2.6 * rows + 0.4))
    for ax, key in zip(axes.flat, keys, strict=False):
        _criterion(ax, result, key)
    summary = axes.flat[len(keys)]
    summary.plot(list(choices.values()), range(len(choices)), **_CHOICE | {"markersize": 11})
    summary.set_yticks(range(len(choices)), list(choices), fontsize="small")
    summary.set_ylim(max(len(choices), 1) - 0.4, -0.6)
    summary.set_title("all choices", fontsize="medium")
    orders = [*table.index, *choices.values()]
    for ax in axes.flat[: len(keys) + 1]:
        ax.axvline(result.recommended, color=FAINT, linestyle="--", zorder=0)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.set(xlabel="states", xlim=(min(orders) - 0.4, max(orders) + 0.4))
    for ax in axes.flat[len(keys) + 1 :]:
        ax.remove()
    figure.suptitle(f"Recommended: {states_in_words(result.recommended)} (dashed line)")
    flags = table.filter(["converged", "evidence_reliable"]).ne(True).to_numpy().any()
    return warn_on(
        figure, ["A cross marks a collapsed, unconverged or unreliable value."] if flags else []
    )


def peaks(result: Peaks | Selection) -> Figure:
    """For each two neighbouring groups of states, the valley between them, or its absence.

    Each panel is the histogram of their running means, at the window where a valley is clearest.
    The pairs that stay apart come first, and then those that were joined, the last first.
    """
    found = _detail(result, "peaks")
    table = found.table[::-1]
    columns = min(max(len(table), 1), 4)
    rows = max(math.ceil(len(table) / columns), 1)
    figure, axes = panels(rows, columns, (max(2.9 * columns, 6), 2.4 * rows + 0.6))
    for ax, (row, pair) in zip(axes.flat, table.iterrows(), strict=False):
        histogram = found.histograms[found.histograms["row"] == row]
        colour = COLOURS[0] if pair["parted"] else FAINT
        # A short series fills too few of the fine bins.
        counts = (
            histogram["count"]
            .rolling(3 if histogram["count"].sum() > 1000 else 7, 1, center=True)
            .mean()
        )
        ax.fill_between(histogram["position"], counts, step="mid", color=colour, linewidth=0)
        # A rare level would not show beside a common one.
        ax.set_yscale("function", functions=(np.sqrt, np.square))
        outcome = "parted" if pair["parted"] else pair["reason"] or "no clear valley"
        ax.set_title(f"{pair['first']} and {pair['second']}: {outcome}", fontsize="medium")
        means = f", means of {pair['window']}" if pair["window"] > 1 else ""
        ax.set(xlabel=f"{pair['axis']}{means}", yticks=[], ylim=(0, None))
    for ax in axes.flat[len(table) :]:
        ax.set_axis_off()
    figure.suptitle(textwrap.fill(found.verdict, 30 * max(columns, 2)))
    return figure


def rivals(result: Rivals | Selection) -> Figure:
    """How far each order is behind the best under the main explanations, and its probability.

    The rows are the plain model, each order's best explanation, the next best of all, and
    the best with a continuum in its states.
    An empty cell was not worth fitting, or has an objection.
    """
    found = _detail(result, "rivals")
    table, probability = found.table, found.probability
    table = table[(table["objection"] == "") | (table["probability"] > 0)]
    leaders = table.drop_duplicates("n_states")["explanation"]
    names = list(dict.fromkeys([*leaders, *table["explanation"][:4], "plain"]))
    behind = table.pivot_table("score", "explanation", "n_states", "min")
    if "continuum" in table and (table["continuum"] > 0).any():
        drifting = table[table["continuum"] > 0].eval("score = score - continuum")
        names.insert(0, "the best, with a continuum")
        behind.loc[names[0]] = drifting.groupby("n_states")["score"].min()
    behind -= behind.min(axis=None)
    behind = behind.reindex(index=names, columns=probability.index)
    labels = [textwrap.fill(literal(name), 48) for name in names]
    height = len(names) * max(0.45, *(0.2 * len(label.splitlines()) for label in labels))
    figure, ((top,), (grid,)) = panels(
        2,
        1,
        (4.5 + 0.7 * len(probability), 2 + height),
        sharex=True,
        height_ratios=[1.1, height],
    )
    columns = np.arange(len(probability))
    top.bar_label(top.bar(columns, probability, 0.6, color=COLOURS[0]), fmt="%.2f")
    top.set(ylim=(0, 1.3), yticks=[0, 1], ylabel="probability")
    grid.imshow(1 / (1 + behind / 15), cmap="Blues", vmin=0, vmax=1.1, aspect="auto")
    for (row, column), gap in np.ndenumerate(behind):
        if np.isfinite(gap):
            grid.text(
                column,
                row,
                f"{gap:,.0f}",
                ha="center",
                va="center",
                color="white" if gap < 8 else INK,
            )
    grid.set_yticks(range(len(names)), labels, fontsize="small")
    grid.set_xticks(columns, probability.index)
    grid.set_xlabel("states; each cell is a score less the best one")
    figure.suptitle(textwrap.fill(literal(found.explanation), 80))
    return warn_on(figure, [note for note in found.notes if not note.startswith("Outliers")])


def mscad_path(result: Mscad | Selection) -> Figure:
    """The atoms fusing as the penalty grows, drawn larger with their weight, and the criterion."""
    mscad = _detail(result, "mscad")
    path, table = mscad.path, mscad.table
    means = list(path.columns[2:6])
    figure, axes = panels(
        len(means) + 1,
        1,
        (7, 2.6 * len(means) + 2),
        sharex=True,
        height_ratios=[3] * len(means) + [2],
    )
    for ax, name in zip(axes.flat, means, strict=False):
        ax.scatter(path["threshold"], path[name], 4 + 60 * path["weight"], COLOURS[0], linewidths=0)
        ax.set_ylabel(literal(name))
    last = axes.flat[-1]
    last.plot(table["score"].replace(np.inf, np.nan), color=INK, drawstyle="steps-mid")
    last.plot(mscad.threshold, table["score"][mscad.threshold], **_CHOICE)
    last.set(
        xscale="log",
        xlabel="penalty threshold, in standard deviations of a state",
        ylabel=mscad.criterion,
    )
    for ax in axes.flat:
        ax.axvline(mscad.threshold, color=FAINT, linestyle="--", zorder=0)
    figure.suptitle(f"Atoms left by MSCAD: {mscad.n_states}")
    return figure


def _groups(partition: list[list[int]]) -> str:
    return " | ".join(" ".join(map(str, group)) for group in partition)


def merging(result: Merging | Selection) -> Figure:
    """Each merging step's p-value, and the decoding entropy as states of a regime are joined."""
    regimes = _detail(result, "merge")
    steps, clusters = regimes.steps, cluster_states(regimes)
    figure, ((tests, entropies),) = panels(
        1, 2, (9, 2.2 + 0.3 * max(len(steps), len(clusters.steps)))
    )
    rows = np.arange(len(steps))
    p_values = steps["p_value"].to_numpy(dtype=float)
    tests.barh(rows, p_values, 0.5, color=COLOURS[0])
    for row, p_value, merged in zip(rows, p_values, steps["merged"], strict=True):
        tests.text(
            p_value + 0.02, row, f"{p_value:.2g}, {'merged' if merged else 'rejected'}", va="center"
        )
    tests.set_yticks(rows, [_groups(partition) for partition in steps["partition"]])
    tests.set(
        xlim=(0, 1.35), ylim=(max(len(steps), 1) - 0.5, -0.5), xlabel="p-value", xticks=[0, 0.5, 1]
    )
    tests.set_title(f"Regimes: {_groups(regimes.partition)}")
    chosen = int(clusters.steps["merged"].sum()) - 1
    entropies.plot(clusters.steps["entropy"], clusters.steps.index, "o-", color=COLOURS[0])
    entropies.plot(clusters.steps["entropy"][chosen], chosen, **_CHOICE)
    entropies.set_yticks(clusters.steps.index, [_groups(p) for p in clusters.steps["partition"]])
    entropies.set(ylim=(len(clusters.steps) - 0.5, -0.5), xlabel="local decoding entropy")
    entropies.set_title(f"Clusters: {_groups(clusters.partition)}")
    return warn_on(figure, list(regimes.notes))
