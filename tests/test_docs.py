"""The notebooks and the manual's examples run."""

import doctest
import importlib
import json
import pkgutil
import re
import shutil
import subprocess
import sys

import nbformat
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, edited_case
from nbclient import NotebookClient

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb")))
def test_notebook_runs(name):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT / "notebooks"}}).execute()
    assert notebook.cells[-1].outputs[-1].output_type == "execute_result"


def test_the_python_page_runs_and_lists_every_public_name(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    for folder in ("models", "data"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    assert names["result"].status == "optimal"
    assert [name for name in drsls.__all__ if name not in page or not getattr(drsls, name)] == []


def test_the_readmes_example_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1], names)
    assert names["result"].certificate.certified and names["u"].shape == (1,)


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


MODULES = [
    found.name for found in pkgutil.walk_packages(drsls.__path__, "drsls_pyomo.") if "__main__" not in found.name
]


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("drsls_pyomo.solvers.factory._registered", {})
    known = {"drsls": drsls, "pyo": pyo, "plots": plots, "folder": tmp_path, **vars(analysis)}
    known["problem"] = drsls.load_problem("models/paper.toml")
    results = [doctest.testmod(importlib.import_module(name), extraglobs=known) for name in MODULES]
    assert sum(result.failed for result in results) == 0 and sum(result.attempted for result in results) > 30


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_can_be_read_without_running(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)) and cells[-1].outputs


def test_pages_that_the_code_names_exist():
    sources = [*ROOT.glob("drsls_pyomo/**/*.py"), *ROOT.glob("models/*")]
    named = {
        page for path in sources if path.is_file() for page in re.findall(r"docs/[\w-]+\.md", path.read_text("utf-8"))
    }
    assert len(named) > 5 and [page for page in named if not (ROOT / page).exists()] == []


def test_the_recipes_for_a_bound_a_cost_term_and_a_solver_work(tmp_path):
    package = shutil.copytree(ROOT / "drsls_pyomo", tmp_path / "drsls_pyomo")
    page = (ROOT / "docs" / "development.md").read_text("utf-8")
    for name, anchor, added in re.findall(r"^--- (\S+)\n(?: (.*\n))?((?:\+.*\n)+)", page, re.MULTILINE):
        text = (package / name).read_text("utf-8") if anchor else ""
        assert anchor in text
        (package / name).write_text(text.replace(anchor, anchor + re.sub(r"(?m)^\+", "", added), 1), "utf-8")
    problem = edited_case(tmp_path, "sluggish", ("[cost]", "[cost]\nfinal = [[5, 0]]"))
    command = [sys.executable, "-m", "drsls_pyomo", "solve", problem, "--bound", "exact", "--solver", "appsi", "--json"]
    reply = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=60))
    last_x1 = np.eye(32)[20]  # the same term, as two pieces
    pieces = f"[cost]\na = {[(5 * last_x1).tolist(), (-5 * last_x1).tolist()]}"
    same = drsls.load_problem(edited_case(tmp_path, "sluggish", ("[cost]", pieces))).replace(error_A=0, error_B=0)
    assert reply["objective"] == pytest.approx(drsls.solve(same).objective, rel=1e-5) and reply["solver"] == "appsi"


def test_the_loop_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("models", "data"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "loop.md").read_text("utf-8"), re.DOTALL)[1], {})
    assert drsls.Loop.load("loop.json").status == "ok"
