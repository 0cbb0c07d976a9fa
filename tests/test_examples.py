"""Run the zoo, the notebooks, and the code in the README and the docs."""

import ast
import os
import re
import runpy
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import allowing
from nbclient import NotebookClient

import carpm
from carpm import compat

ROOT = Path(__file__).parent.parent
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
UNDER_BOTH = ("README.md", "expectation-propagation.md", "distributions.md")  # versions of PyMC
SCRIPTS = sorted(ROOT.glob("models/*.py"))


def name(path):
    return path.name


def assert_finite_and_moving(fit):
    for name, values in (compat.group(fit, "posterior") or fit.prior).data_vars.items():
        assert np.isfinite(values).all() and values.std("draw").max() > 0, name


def test_links_and_the_zoos_table():
    for page in (*ROOT.glob("*.md"), ROOT / "models" / "README.md", *ROOT.glob("docs/*.md")):
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
    assert [script.name for script in SCRIPTS if script.name not in (ROOT / "models" / "README.md").read_text()] == []


@pytest.fixture
def few_draws(monkeypatch):
    """These tests ask whether the examples run; others check the numbers."""
    sample, carpm_sample = pm.sample, carpm.sample

    def short(draws=None, **options):
        return sample(**options | {"draws": 60, "tune": 120, "chains": 2, "progressbar": False, "random_seed": 1})

    def short_ep(model=None, *args, **options):
        is_long = not args and carpm.explain(model).method == "ep"
        return carpm_sample(model, *args, **({"draws": 60} if is_long else {}) | options)

    monkeypatch.setattr(pm, "sample", short)
    monkeypatch.setattr(carpm, "sample", short_ep)


@allowing("may not have converged")
@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_zoo(script, few_draws, capsys):
    assert_finite_and_moving(runpy.run_path(str(script), run_name="__main__")["fit"])
    assert "median" in capsys.readouterr().out


@allowing(
    "have no response",
    "may not have converged",
    "no coordinate system",
    "notes under the table",
    "tails too heavy",
    "taken for totals",
    "were read as missing",
)
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [pytest.param(p, marks=[] if p.name in UNDER_BOTH else pytest.mark.one_version) for p in PAGES], ids=name
)
def test_docs(page, few_draws, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope, results = {"__name__": "page"}, []
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        for statement in ast.parse(block).body:
            if isinstance(statement, ast.Expr):  # a notebook would show its value
                results.append(eval(compile(ast.Expression(statement.value), page.name, "eval"), scope))
            else:
                exec(compile(ast.Module([statement], []), page.name, "exec"), scope)
    results += scope.values()
    fits = [result for result in results if isinstance(result, compat.Fit)]
    tables = [result for result in results if isinstance(result, pd.DataFrame | pd.Series)]
    built = [result for result in results if isinstance(result, pm.Model)]
    assert fits or tables or built
    for fit in fits:
        assert_finite_and_moving(fit)
    for table in tables:
        assert len(table) and pd.DataFrame(table).notna().any(axis=1).all()
    for model in built:
        assert model.observed_RVs or model.potentials


@pytest.mark.slow
@pytest.mark.one_version
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, 4)

    def pictures():
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )

    stored = pictures()
    environment = {key: value for key, value in os.environ.items() if key != "MPLBACKEND"} | {"CARPM_QUICK": "1"}
    NotebookClient(notebook, timeout=900).execute(cwd=str(tmp_path), env=environment)
    assert pictures() == stored > 0
