import io
import json
import os
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import pmhmm
from pmhmm.cli import arguments, main
from pmhmm.order.methods.table import METHODS

QUICK = ["--states", "1-3", "--methods", "aic,bic", "mscad", "merge", "--seed", "1"]
NAME = "<script>$\\bad{$\x1b[31m[red]"


def test_json_from_standard_input_equals_the_library(counts, capsys, monkeypatch):
    text = pd.DataFrame({"n": counts[:-1]}).to_csv(index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert main(["select", "-", "--emission", "poisson", "--json", *QUICK]) == 0
    printed = capsys.readouterr()
    result = json.loads(printed.out)
    assert result["recommended"] == 2
    assert result["table"][1]["bic"] == pytest.approx(pmhmm.fit(counts, 2, "poisson").bic)
    assert "149 steps, 6 gaps, 1 sequence" in printed.err


@pytest.mark.slow
def test_the_report_is_self_contained_and_names_stay_text(counts, tmp_path, capsys):
    data, page, saved = (tmp_path / name for name in ("data.csv", "report.html", "result.nc"))
    pd.DataFrame({NAME: counts}).to_csv(data, index=False)
    assert (
        main(
            [
                "select",
                str(data),
                "--emission",
                "poisson",
                "--report",
                str(page),
                "--save",
                str(saved),
                *QUICK,
            ]
        )
        == 0
    )
    printed, tags = capsys.readouterr(), []
    assert "\x1b" not in printed.out + printed.err
    assert repr(pmhmm.load(saved)).partition("Choices")[0] in printed.out
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page.read_text(encoding="utf-8"))
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [a["src"][:14] for tag, a in tags if tag == "img"] == ["data:image/png"] * 7
    text = page.read_text(encoding="utf-8")
    parts = "Recommended: 2 states", "coloured by its", "The states,", "side by side", "residuals"
    assert sorted(parts, key=text.index) == list(parts)


@pytest.mark.parametrize(
    ("emissions", "family"),
    [([], "mvnormal"), (["--emission", "lognormal", "normal"], "independent lognormal and normal")],
)
def test_several_columns(capsys, emissions, family):
    assert (
        main(
            [
                "select",
                "--example",
                "airquality",
                "--column",
                "ozone",
                "wind",
                "--states",
                "2",
                "--methods",
                "bic",
                *emissions,
            ]
        )
        == 0
    )
    printed = capsys.readouterr().out
    assert "37 gaps, 1 sequence" in printed
    assert f"on {family} " in printed


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "No such file"),
        (["--example", "geyser", "--column", "duration", "--emission", "poisson"], "(line 2)"),
        (["--example", "geyser", "--states", "5-1"], "--states"),
        (["--example", "geyser", "--states", "1-99999999999"], "limit"),
        (["--example", "geyser", "--methods", "dic"], "no method"),
        (["--example", "geyser", "--save", "no/such/folder.nc"], "Cannot write"),
        (["data.csv", "--report", "data.csv"], "is the data file"),
    ],
)
def test_an_error_is_one_line(arguments, message, capsys):
    assert main(["select", *arguments]) == 1
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("\n") == 1
    assert message in printed.err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_ctrl_c_stops_the_work_and_its_workers():
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from pmhmm.cli import main; sys.exit(main(sys.argv[1:]))"
    )
    arguments = ["select", "--example", "sp500", "--states", "1-30", "--jobs", "2"]
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        process.stderr.readline()
        time.sleep(6)
        process.send_signal(signal.SIGINT)
        # The pipe closes only when every worker that shares it has gone.
        assert "pmhmm: interrupted" in process.communicate(timeout=60)[1]
        assert process.returncode == 130
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def test_gamma_with_zeros_and_a_free_start(tmp_path, capsys):
    steps = np.random.default_rng(0).gamma(3, np.repeat([1, 20], 60))
    steps[[3, 17]] = 0
    pd.DataFrame({"step": steps}).to_csv(tmp_path / "track.csv", index=False)
    options = ["--emission", "gamma", "--initial", "free", "--states", "2", "--methods", "bic"]
    assert main(["select", str(tmp_path / "track.csv"), *options, "--json", "--seed", "1"]) == 0
    printed = capsys.readouterr()
    fit = pmhmm.fit(steps, 2, pmhmm.emissions.Gamma(zero_mass=True), "free", random_seed=1)
    assert json.loads(printed.out)["table"][0]["bic"] == pytest.approx(fit.bic)
    assert "point mass at zero" in printed.err


@pytest.mark.slow
def test_the_first_command_prints_no_warning(tmp_path):
    # ArviZ 0.23 warns once a day, and keeps the date in the user's cache folder.
    fresh = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    options = ["--example", "discoveries", "--states", "1", "--methods", "evidence"]
    command = [sys.executable, "-m", "pmhmm", "select", *options]
    done = subprocess.run(command, env=fresh, capture_output=True, text=True, check=True)
    assert "Warning" not in done.stderr


def test_the_chain_reaches_the_fits(counts, tmp_path, capsys):
    pd.DataFrame({"n": counts}).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--emission", "poisson", "--chain", "sticky", "--methods", "bic", "--states", "1-3"]
    assert main(["select", str(tmp_path / "data.csv"), "--json", *flags]) == 0
    assert [row["n_params"] for row in json.loads(capsys.readouterr().out)["table"]] == [1, 4, 6]


@pytest.mark.slow
@pytest.mark.parametrize("dated", [False, True])
def test_uneven_times_are_offered_the_continuous_chain(counts, dated, tmp_path, capsys):
    days = 10_000 + np.random.default_rng(0).exponential(size=len(counts)).round(2).cumsum()
    when = pd.to_datetime(days, unit="D").round("s") if dated else days
    pd.DataFrame({"when": when, "count": counts}).to_csv(
        path := tmp_path / "visits.csv", index=False
    )
    given = ["select", str(path), "--column", "count", "--emission", "poisson", "--states", "2"]
    given += ["--methods", "bic", "--seed", "1", "--json"]
    for wrong in ["--time", "when"], ["--chain", "continuous", "--no-time"]:
        assert main([*given, *wrong]) == 1
        assert "--chain continuous" in capsys.readouterr().err
    assert main([*given, "--time", "when", "--chain", "continuous"]) == 0
    fit = pmhmm.fit(pmhmm.Observations(counts, times=days), 2, "poisson", chain="continuous")
    assert json.loads(capsys.readouterr().out)["table"][0]["bic"] == pytest.approx(
        fit.bic, abs=1e-3
    )


def test_a_built_in_model_does_not_wait_for_pymc_to_be_imported():
    code = "import sys, pmhmm.cli.estimating; print({'pymc', 'pytensor'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_help_lists_what_the_library_has_without_importing_it():
    assert tuple(arguments.EXAMPLES) == pmhmm.datasets.NAMES
    code = "import sys, pmhmm.cli as c; c.arguments.parser(); print('numpy' in sys.modules)"
    code += "; from pmhmm.emissions.streams import family_names as f; print(*f(), sep=', ')"
    code += "; from pmhmm.chains.base import chain_names as f; print(*f(), sep=', ')"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert printed == ["False", arguments.FAMILIES, arguments.CHAINS]
    assert arguments.METHODS.split(", ") == list(METHODS)


def test_the_recommendation_is_printed_once_and_before_the_side_methods_run(
    run, monkeypatch, capsys
):
    early, bic = [], METHODS["bic"]

    def watched(study):
        early.append(capsys.readouterr().out)
        return bic.run(study)

    monkeypatch.setitem(METHODS, "bic", bic._replace(run=watched))
    rest = run("select", "--example", "track", "--states", "1-3", "--methods", "bic", "rivals").out
    assert early == ["Recommended: 2 states.\n"]
    assert rest.startswith("This is")


@pytest.mark.slow
def test_a_new_machine_is_told_why_it_waits(tmp_path):
    code = "import numpy as np; "
    code += "from pmhmm.chains.base import stationary_of; stationary_of(np.full((2, 2), 0.5))"
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run(
        [sys.executable, "-c", code], env=settings, capture_output=True, text=True, check=True
    )
    assert "compiling kernels" in ran.stderr
