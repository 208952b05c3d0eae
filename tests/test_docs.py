"""The notebooks and the manual's examples run."""

import doctest
import importlib
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, edited_case
from nbclient import NotebookClient

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.cli import main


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


def test_the_readmes_quick_start_runs_as_written_in_an_empty_folder(tmp_path, monkeypatch):
    """The two blocks before it install the package, which is how CI comes to run this."""
    page, names = (ROOT / "README.md").read_text("utf-8"), {}
    install, _, commands = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=os.environ | path, capture_output=True, text=True)
    assert done.returncode == 0 and '"status": "ok"' in done.stdout, done.stderr
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert names["result"].certificate.certified and names["u"].shape == (1,)
    monkeypatch.chdir(ROOT)
    assert main(install.split("drsls ")[-1].split()) == 0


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


IN_A_LOOP = """
import sys, drsls_pyomo as drsls, drsls_pyomo.analysis as analysis
problem = drsls.load_problem(sys.argv[1])
loop, controller = drsls.Loop(problem), drsls.solve(problem, method="saa").controller
once, looped = analysis.validate(problem, controller, runs=99), analysis.validate_loop(problem, loop, runs=1)
print([loop.certificate().nominal_cost, once.cost.value, looped.hold_cost])
"""


def test_the_recipes_for_a_bound_a_cost_term_and_a_solver_work(tmp_path):
    package = shutil.copytree(ROOT / "drsls_pyomo", tmp_path / "drsls_pyomo")
    page = (ROOT / "docs" / "development.md").read_text("utf-8")
    for name, anchor, added in re.findall(r"^--- (\S+)\n(?: (.*\n))?((?:\+.*\n)+)", page, re.MULTILINE):
        text = (package / name).read_text("utf-8") if anchor else ""
        assert anchor in text
        (package / name).write_text(text.replace(anchor, anchor + re.sub(r"(?m)^\+", "", added), 1), "utf-8")
    (other := tmp_path / "other").mkdir()
    problem = edited_case(tmp_path, "sluggish", ("[cost]", "[cost]\nfinal = [[5, 0]]"))
    command = [sys.executable, "-m", "drsls_pyomo", "solve", problem, "--bound", "exact", "--solver", "appsi", "--json"]
    reply = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=60))
    last_x1 = np.eye(32)[20]  # the same term, as two pieces
    pieces = f"[cost]\na = {[(5 * last_x1).tolist(), (-5 * last_x1).tolist()]}"
    both = problem, edited_case(other, "sluggish", ("[cost]", pieces))
    same = drsls.load_problem(both[1]).replace(error_A=0, error_B=0)
    assert reply["objective"] == pytest.approx(drsls.solve(same).objective, rel=1e-5) and reply["solver"] == "appsi"
    found = [
        json.loads(subprocess.check_output([sys.executable, "-c", IN_A_LOOP, problem], cwd=tmp_path))
        for problem in both
    ]
    assert found[0] == pytest.approx(found[1], rel=0.02)


@pytest.mark.parametrize("page", ["loop.md", "dispatch.md"])
def test_the_loops_pages_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("models", "data"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)), names := {}
    )
    assert names["loop"].status == "ok"
