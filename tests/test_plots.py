import matplotlib.pyplot as plt
import numpy as np
import pytest

import pmhmm
from pmhmm import plots
from tests.emissions.cases import CASES


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_selection_marks_each_choice(counts):
    selection = pmhmm.select_order(
        counts,
        [1, 2, 3],
        "poisson",
        ["bic", "oehs", "mscad", "merge"],
        random_seed=1,
        progressbar=False,
    )
    bic, oehs, summary = plots.selection(selection).axes
    (star,) = (line for line in bic.lines if line.get_marker() == "*")
    assert star.get_xydata().tolist() == [[2, selection.table.loc[2, "bic"]]]
    assert oehs.containers[0].has_yerr
    assert [label.get_text() for label in summary.get_yticklabels()] == list(selection.choices)
    assert len(plots.mscad_path(selection).axes[0].collections[0].get_offsets()) == len(
        selection.details["mscad"].path
    )
    assert "rejected" in plots.merging(selection).axes[0].texts[0].get_text()


@pytest.mark.parametrize(
    "name",
    ["normal", "poisson", "categorical", "von_mises", "gamma with zeros", "mvnormal", "streams"],
)
def test_a_fit_can_be_drawn(name):
    case = CASES[name]
    fit = pmhmm.fit(case.data(120), start=case.model)
    marked = [
        line for line in plots.states(fit).axes[0].lines if line.get_label().startswith("state")
    ]
    assert [len(line.get_xdata()) for line in marked] == np.bincount(
        fit.model.viterbi(fit.data)
    ).tolist()
    assert len({line.get_marker() for line in marked}) == 2
    x, total = plots.densities(fit).axes[0].lines[-1].get_data()
    assert 0.8 < total.sum() * np.diff(x)[0] < 1.001
    assert len(plots.residuals(fit).axes) == 2 * len(fit.data.columns)
    assert len(plots.residuals(fit, fit.data.columns[0]).axes) == 2
    if name != "categorical":
        plots.forecast(fit, 5).canvas.draw()


def test_a_doubtful_fit_says_so(counts):
    fit = pmhmm.fit(counts, 2, "poisson", max_iter=1, random_seed=1)
    assert "Not converged" in plots.states(fit).get_supxlabel()
