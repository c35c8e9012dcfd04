"""The examples, the manual's code and the docstrings all run, and the package keeps its shape."""

import ast
import collections
import dataclasses
import doctest
import graphlib
import importlib
import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmhmm
from pmhmm.cli import main
from pmhmm.distribution.tensors import INTERPRETED
from pmhmm.order.methods.table import METHODS, Method

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def commands(block):
    """The arguments of each call of pmhmm in a block of shell code."""
    calls = re.findall(r"(?:^|&& )pmhmm (.*)", block.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(call, comments=True) for call in calls]


@pytest.mark.cases(
    quick=["data.md", "forecasts.md", "saving.md", "hmmlearn.md"],
    slow={page.name for page in PAGES} - {"own_model.md"},
)
@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pmhmm.datasets.load("track").to_csv("track.csv", index=False)
    namespace = {"__name__": "manual"}
    for language, block in CODE.findall(page.read_text()):
        if language == "python":
            exec(compile(block, page.name, "exec"), namespace)
        else:
            assert {main(arguments) for arguments in commands(block)} == {0}


def test_the_readmes_links_lead_somewhere():
    """The site's build checks those of the manual."""
    for target in re.findall(r"\]\(([^):]+)\)", PAGES[0].read_text()):
        assert (ROOT / target).exists(), target


def test_the_manual_includes_every_example():
    """The site's build takes a misspelt include for plain text."""
    included = re.findall(r'^--8<-- "(.*)"$', (ROOT / "docs/examples.md").read_text(), re.MULTILINE)
    assert {ROOT / name for name in included} == set(ROOT.glob("examples/*.py"))


@pytest.mark.cases(slow=["air_quality", "heavy_tails"])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("air_quality", "A visit to state 1"),
        ("elk", "step_mu"),
        ("heavy_tails", "By BIC, normal states"),
        ("pymc_model", "Log evidence"),
    ],
)
def test_an_example_runs_on_the_shipped_data(name, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


@pytest.mark.slow
def test_the_elk_model_gives_the_reference_likelihood(data_folder):
    import pymc as pm

    elk = runpy.run_path(str(ROOT / "examples" / "elk.py"))
    model = elk["elk_model"](pd.read_csv(data_folder / "elk.csv"))
    fixed = pm.do(model, {name: np.array(value) for name, value in elk["ESTIMATES"].items()})
    assert fixed.compile_logp(mode=INTERPRETED)({}) == pytest.approx(-1884.7805, abs=1e-3)


@pytest.mark.parametrize(
    "module",
    [
        "inference.frozen",
        "estimation.out_of_sample",
        "estimation.fitting",
        "order.selection",
        "order.methods.rivals.method",
    ],
)
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(f"pmhmm.{module}"))
    assert result.attempted
    assert not result.failed


def test_the_reference_lists_every_public_name_and_result():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/api/*.md"))
    listed = {name.rpartition(".")[2] for name in re.findall(r"^::: (.*)", pages, re.MULTILINE)}
    assert set(pmhmm.__all__) <= listed
    functions = filter(inspect.isfunction, map(vars(pmhmm.order).get, pmhmm.order.__all__))
    returned = (function.__annotations__["return"] for function in functions)
    results = {kind.__name__ for kind in returned if dataclasses.is_dataclass(kind)}
    assert results <= {*pmhmm.order.__all__, *pmhmm.__all__}


LAYERS = [
    "support",
    "_compiled",
    "data",
    "tracks",
    "parameters",
    "chains",
    "emissions",
    "model",
    "engine",
    "inference",
    "distribution",
    "estimation",
    "bayes",
    "order",
    "datasets",
    "plots",
    "storage",
    "__init__",
    "cli",
    "__main__",
]
SOURCES = {path: ast.parse(path.read_text()) for path in (ROOT / "pmhmm").rglob("*.py")}


def package_of(path):
    return path.relative_to(ROOT / "pmhmm").parts[0].removesuffix(".py")


def imported_files(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("pmhmm"):
            base = ROOT / node.module.replace(".", "/")
            for alias in node.names:
                own = base / alias.name
                files = own / "__init__.py", own.with_suffix(".py"), base.with_suffix(".py")
                yield next((file for file in files if file in SOURCES), base / "__init__.py")


@pytest.mark.slow
def test_imports_point_one_way():
    imports = {path: set(imported_files(tree)) for path, tree in SOURCES.items()}
    for path, files in imports.items():
        for file in files:
            assert LAYERS.index(package_of(file)) <= LAYERS.index(package_of(path)), (path, file)
    graphlib.TopologicalSorter(imports).prepare()  # raises on a circle


def test_only_the_engine_binds_kernels_to_buffers():
    for path, tree in SOURCES.items():
        names = {node.name for node in ast.walk(tree) if isinstance(node, ast.alias)}
        if package_of(path) not in ("_compiled", "engine"):
            assert not names & {"bind", "Call", "Plan", "Workspace", "raise_pending"}, path


def test_no_private_name_crosses_a_package():
    defined, used = collections.defaultdict(set), set()
    for path, tree in SOURCES.items():
        package = package_of(path)
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(package)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[getattr(node, "id", getattr(node, "attr", ""))].add(package)
            elif isinstance(node, ast.Attribute | ast.alias | ast.keyword):
                name = getattr(node, "attr", None) or getattr(node, "name", None)
                used.add((name or getattr(node, "arg", None) or "", package))
    private = re.compile(r"_[^_].*[^_]")
    assert not [
        (name, package)
        for name, package in used
        if private.fullmatch(name) and defined[name] and package not in defined[name]
    ]


def test_every_public_name_resolves():
    for module in pmhmm, pmhmm.order, pmhmm.emissions, pmhmm.chains, pmhmm.plots:
        assert all(hasattr(module, name) for name in module.__all__)


def test_the_manuals_order_method_joins_a_selection(counts, monkeypatch):
    blocks = CODE.findall((ROOT / "docs/architecture.md").read_text())
    exec(next(block for _, block in blocks if '"hq"' in block), namespace := {})
    assert "Method" not in namespace  # the table imports the module, so it must not import that
    entry = Method(namespace["run"], "charges for a parameter", column="hq")
    monkeypatch.setitem(METHODS, "hq", entry)
    selection = pmhmm.select_order(counts, [1, 2], "poisson", ["hq"], progressbar=False)
    n = np.count_nonzero(~np.isnan(counts))
    by_hand = [2 * k**2 * np.log(np.log(n)) - 2 * selection.fits[k].loglik for k in (1, 2)]
    np.testing.assert_allclose(selection.table["hq"], by_hand)
    assert "It is the choice of hq, which charges" in " ".join(str(selection).split())
