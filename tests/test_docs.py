"""The examples, the manual's code and the docstrings all run, and the package keeps its shape."""

import ast
import collections
import doctest
import graphlib
import importlib
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pmhmm
from pmhmm.distribution.tensors import INTERPRETED

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
COMPILING = "README.md", "own_model.md"
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in COMPILING))
        for page in PAGES
        if CODE.search(page.read_text())
    ],
)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^):]+)\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("air_quality", "A visit to state 1"),
        ("elk", "step_mu"),
        ("heavy_tails", "By BIC, normal states"),
        ("pymc_model", "Log evidence"),
    ],
)
@pytest.mark.slow
def test_an_example_runs_on_the_shipped_data(name, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_the_elk_model_gives_the_reference_likelihood(data_folder):
    import pymc as pm

    elk = runpy.run_path(str(ROOT / "examples" / "elk.py"))
    model = elk["elk_model"](pd.read_csv(data_folder / "elk.csv"))
    fixed = pm.do(model, {name: np.array(value) for name, value in elk["ESTIMATES"].items()})
    assert fixed.compile_logp(mode=INTERPRETED)({}) == pytest.approx(-1884.7805, abs=1e-3)


@pytest.mark.parametrize(
    "module",
    ["model.frozen", "estimation.fitting", "order.selection", "order.methods.rivals.method"],
)
def test_docstring_examples(module):
    result = doctest.testmod(importlib.import_module(f"pmhmm.{module}"))
    assert result.attempted
    assert not result.failed


def test_the_api_page_is_up_to_date():
    page = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text() == page, "Run python docs/make_api.py"


LAYERS = [
    "support",
    "kernels",
    "tracing",
    "data",
    "parameters",
    "chains",
    "emissions",
    "model",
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


def test_imports_point_one_way():
    imports = {path: set(imported_files(tree)) for path, tree in SOURCES.items()}
    for path, files in imports.items():
        for file in files:
            assert LAYERS.index(package_of(file)) <= LAYERS.index(package_of(path)), (path, file)
    graphlib.TopologicalSorter(imports).prepare()  # raises on a circle


def test_no_private_name_crosses_a_package():
    defined, used = collections.defaultdict(set), set()
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(package_of(path))
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[getattr(node, "id", getattr(node, "attr", ""))].add(package_of(path))
            elif isinstance(node, ast.Attribute | ast.alias | ast.keyword):
                name = getattr(node, "attr", None) or getattr(node, "name", None)
                used.add((name or getattr(node, "arg", None) or "", package_of(path)))
    private = re.compile(r"_[^_].*[^_]")
    assert not [
        (name, package)
        for name, package in used
        if private.fullmatch(name) and defined[name] and package not in defined[name]
    ]


def test_every_public_name_resolves():
    for module in pmhmm, pmhmm.order, pmhmm.emissions, pmhmm.chains, pmhmm.plots:
        assert all(hasattr(module, name) for name in module.__all__)
