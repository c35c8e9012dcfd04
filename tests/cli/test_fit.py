"""Flags describe the same models as the library's arguments, and advice names the flags."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmhmm
from pmhmm import chains, emissions
from pmhmm.cli import main

TRACK = pmhmm.datasets.load("track").head(480)
STEPS = "fit", "track.csv", "--column", "step", "--group", "animal", "--states", 2
LOG_GAMMA = emissions.LogLink("gamma")


@pytest.fixture(autouse=True)
def track(run):
    TRACK.to_csv("track.csv", index=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "arguments"),
    [
        (["--formula", "mu ~ water"], {"formula": "mu ~ water"}),
        (
            ["--formula", "transition ~ log(water)", "--formula", "sigma ~ animal + step_number"],
            {"formula": ["transition ~ log(water)", "sigma ~ animal + step_number"]},
        ),
        (["--lags", 2], {"emission": emissions.Autoregressive("normal", 2)}),
        (["--lags", 1, "--emission", "gamma"], {"emission": emissions.Autoregressive(LOG_GAMMA)}),
        (
            ["--emission", "autoregressive(gamma, deviations=True)"],
            {"emission": emissions.Autoregressive(LOG_GAMMA, deviations=True)},
        ),
        (["--emission", "Normal(tied=true)"], {"emission": emissions.Normal(tied=True)}),
        (["--emission", "with_outliers(gamma)"], {"emission": emissions.WithOutliers("gamma")}),
        (["--emission", "mixture(normal, 2)"], {"emission": emissions.Mixture("normal", 2)}),
        (["--chain", "classes(2)"], {"chain": chains.Classes(2)}),
        (["--initial", "1,0", "--forbidden", "1:0"], {"initial": [1, 0], "forbidden": [(1, 0)]}),
        (["--fixed", "mu=[0.3, None]"], {"fixed": {"mu": [0.3, None]}}),
        (["--prior", "stay=50"], {"prior": pmhmm.Prior(stay=50)}),
        (["--estimate", "map"], {"estimate": "map"}),
    ],
)
def test_flags_give_the_librarys_fit(run, flags, arguments):
    printed = json.loads(run(*STEPS, *flags, "--json").out)
    data = pmhmm.Observations(TRACK["step"], TRACK["animal"], covariates=TRACK)
    fit = pmhmm.fit(data, 2, random_seed=1, **arguments)
    assert printed["n_params"] == fit.n_params
    assert printed["loglik"] == pytest.approx(fit.loglik, abs=1e-6)
    assert [row["name"] for row in printed["estimates"]] == list(fit.summary().index)


def test_select_takes_the_formula_and_a_methods_options(run):
    flags = "--methods", "bic", "mchs", "--option", "mchs.repeats=2", "--formula", "mu ~ water"
    printed = json.loads(run("select", *STEPS[1:], *flags, "--json").out)
    data = pmhmm.Observations(TRACK["step"], TRACK["animal"], covariates=TRACK)
    settings = {"formula": "mu ~ water", "options": {"mchs": {"repeats": 2}}, "random_seed": 1}
    table = pmhmm.select_order(data, [2], methods=["bic", "mchs"], **settings).table
    assert printed["table"][0]["mchs"] == pytest.approx(table["mchs"][2])


def test_two_runs_agree_unless_the_seed_differs(run):
    given = "select", *STEPS[1:], "--methods", "mchs", "--option", "mchs.repeats=1"
    assert run(*given).out == run(*given).out != run(*given, "--seed", 2).out


def test_zero_steps_get_a_point_mass_beside_lags_and_angles(run):
    TRACK.assign(step=TRACK["step"].mask(TRACK.index % 50 == 7, 0)).to_csv("track.csv", index=False)
    printed = run(*STEPS, "--column", "angle", "--emission", "gamma,von_mises", "--lags", 1)
    assert "holds 10 zeros" in printed.err
    assert "angle_rho" in printed.out
    assert "step_mass[0]" in printed.out
    assert "step_rho" in printed.out


@pytest.mark.slow
def test_a_fits_report_shows_its_covariates_and_its_doubts(run):
    flags = "--formula", "transition ~ water", "--max-iter", 2, "--report", "fit.html"
    for text in run(*STEPS, *flags).out, Path("fit.html").read_text(encoding="utf-8"):
        assert "It is not sound" in text
        assert "Raise max_iter (--max-iter" in text
    assert 'alt="How the model changes with its covariates' in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "mu ~ wind"], "no column 'wind'"),
        (["--formula", "mu ~ faulty"], "Line 5 of column 'faulty' holds 'n.d'"),
        (["--formula", "mu ~ day"], "add a column of numbers"),
        (["--formula", "transition ~ angle"], "'angle' is missing at position 2 (line 4)"),
        (["--formula", "mu ~ Temp (C)"], "in `backticks`"),
        (["--formula", "mu ~ open('x')"], "only these functions"),
        (["--emission", "normal(3, 4)"], "normal takes the options tied"),
        (["--emission", "__import__('os').getcwd()"], "Cannot read --emission"),
        (["--emission", "gauss"], "no emission 'gauss'"),
        (["--emission", "poisson"], "choose another emission (--emission)"),
        (["--emission", "categorical", "--lags", 1], "--lags cannot be added"),
        (["--chain", "classes"], "classes takes the options"),
        (["--chain", "sticky", "--forbidden", "1:0"], "(--chain markov)"),
        (["--forbidden", "1:0", "--initial", "stationary"], "(--initial)"),
        (["--initial", "first"], "--initial must be"),
        (["--fixed", "1"], "needs a name"),
    ],
)
def test_a_refusal_is_one_line_that_names_the_cause(run, flags, message):
    faulty = TRACK["water"].astype(object).mask(TRACK.index == 3, "n.d")
    days = pd.date_range("2020-01-01", periods=len(TRACK))
    TRACK.assign(faulty=faulty, day=days).to_csv("track.csv", index=False)
    printed = run(*STEPS, *flags, status=1)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_categories_are_counted_and_both_forms_of_an_accent_are_one(run):
    site = np.repeat(["pr\u00e9", "pre\u0301", "wood", "Wood"], [100, 100, 279, 1])
    TRACK.assign(site=site).to_csv("track.csv", index=False)
    said = run(*STEPS, "--formula", "mu ~ shared(site)", "--exact-labels").err
    assert "are 'Wood' (1), 'pr\u00e9' (200) and 'wood' (279)." in said


def test_covariates_are_filled_only_on_request_and_within_a_sequence(run):
    rows = TRACK.assign(zone=np.where(TRACK["hour"] < 100, 10, 20))
    rows.loc[240, "water"] = np.nan
    rows.drop([99, 100]).to_csv("track.csv", index=False)
    flags = *STEPS, "--time", "hour", "--formula", "transition ~ water + C(zone)"
    assert (
        "for 99 of 'Ada', where it is needed. Fill it in, for instance by interpolation (--fill"
        in run(*flags, status=1).err
    )
    assert "3 missing values of 'water'" in run(*flags, "--fill-covariates", "--save", "f.nc").err
    filled, water = pmhmm.load("f.nc").data.covariates, TRACK["water"]
    np.testing.assert_allclose(filled["water"][98:102], np.linspace(water[98], water[101], 4))
    assert filled["water"][240] == water[241]
    assert list(filled["zone"][98:102]) == [10, 10, 10, 20]
    assert "2 missing values of 'zone'" in run("decode", "f.nc", "track.csv").err


def test_binomial_advice_names_flags(run):
    pd.DataFrame({"hits": np.arange(30) % 4}).to_csv("hits.csv", index=False)
    said = run("fit", "hits.csv", "--states", 2, "--emission", "binomial", status=1).err
    assert "--emission 'binomial(n=10)'" in said
    assert "--exposure" in said


def test_every_flag_that_a_message_names_exists(capsys):
    for command in "select", "fit", "decode", "forecast":
        with pytest.raises(SystemExit):
            main([command, "--help"])
    offered = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    files = Path(pmhmm.__file__).parent.rglob("*.py")
    named = {flag for file in files for flag in re.findall(r"\((--[a-z-]+)", file.read_text())}
    assert len(named) > 10
    assert named <= offered


def test_json_keeps_the_digits_of_tiny_values(run):
    y = 1e-15 * np.random.default_rng(0).normal(3, 1, 50)
    pd.DataFrame({"y": y}).to_csv("y.csv", index=False)
    found = json.loads(run("fit", "y.csv", "--states", 1, "--json").out)
    assert found["estimates"][0]["estimate"] == pytest.approx(y.mean(), rel=1e-9, abs=0)
