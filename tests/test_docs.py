"""The notebooks and the manual's examples run."""

import doctest
import importlib
import json
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
from typing import get_args, get_type_hints

import nbformat
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, edited_case
from nbclient import NotebookClient

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.cli import main
from drsls_pyomo.cli.parser import build_parser
from drsls_pyomo.control.runtime.monitors import EVERY
from drsls_pyomo.control.runtime.supervisor import RULES, STATUSES
from drsls_pyomo.deploy.site import keys as site_keys
from drsls_pyomo.deploy.site.panel import SITE_ALARM_BITS
from drsls_pyomo.spec import schema


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "notebooks").glob("*.ipynb")))
def test_notebook_runs(name):
    notebook = nbformat.read(ROOT / "notebooks" / name, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT / "notebooks"}}).execute()
    assert notebook.cells[-1].outputs[-1].output_type == "execute_result"


DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text_of(*pages):
    return "\n".join(page.read_text("utf-8") for page in pages)


def label(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(text_of(page)) and "reference" not in page.parts], ids=label
)
def test_a_pages_code_runs_in_an_empty_folder_with_no_warning(page, tmp_path, monkeypatch, caplog):
    """All but the README's lines that install the package, which are how CI comes to run this."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("drsls_pyomo.solvers.factory._registered", {})
    names = {}
    for language, code in BLOCK.findall(text_of(page)):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" and "venv" not in code else ():
            program, *words = shlex.split(line, comments=True)
            assert (program, main(words)) == ("drsls", 0), line
    assert [message for message in caplog.messages if message.startswith(("warning", "alarm"))] == []


def flags(parser):
    for action in parser._actions:
        yield from set(action.option_strings) - {"-h"}
        for name, command in action.choices.items() if isinstance(action.choices, dict) else ():
            yield from (f"drsls {name}", *flags(command))


def keys(module):
    tables = [table for table in vars(module).values() if isinstance(table, type) and issubclass(table, schema.Keys)]
    return [field.alias or name for table in tables for name, field in table.model_fields.items()]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("python", [*drsls.__all__, *analysis.__all__, *plots.__all__]),
        ("problem-file", keys(schema)),
        ("site-file", keys(site_keys)),
        ("command-line", [*flags(build_parser()), *get_args(get_type_hints(drsls.Result)["status"])]),
        ("alarms", [*STATUSES, *filter(None, (rule.alarm for rule in RULES.values())), *SITE_ALARM_BITS, *EVERY]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_reference_has_every_name(page, names):
    code = " ".join(re.findall(r"`([^`\n]+)`", text_of(DOCS / "reference" / f"{page}.md")))
    assert [name for name in names if not re.search(rf"(?<![\w-]){re.escape(name)}(?![\w-])", code)] == []


def test_every_public_name_has_a_docstring_for_the_site():
    public = [getattr(module, name) for module in (drsls, analysis, plots) for name in module.__all__]
    assert [one.__name__ for one in public if not one.__doc__ or one.__doc__.startswith(f"{one.__name__}(")] == []


def test_the_manual_is_short_outside_the_reference_the_theory_and_the_benchmarks():
    pages = [page for page in PAGES if page.parent.name not in ("reference", "theory") and page.stem != "benchmarks"]
    assert len([word for word in text_of(*pages).split() if word != "|"]) < 7_000


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=label)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], name


MODULES = [
    found.name for found in pkgutil.walk_packages(drsls.__path__, "drsls_pyomo.") if "__main__" not in found.name
]


@pytest.mark.slow
@pytest.mark.manual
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
        page for path in sources if path.is_file() for page in re.findall(r"docs/[\w/-]+\.md", path.read_text("utf-8"))
    }
    assert len(named) > 5 and [page for page in named if not (ROOT / page).exists()] == []


IN_A_LOOP = """
import sys, drsls_pyomo as drsls, drsls_pyomo.analysis as analysis
problem = drsls.load_problem(sys.argv[1])
loop, controller = drsls.Loop(problem), drsls.solve(problem, method="saa").controller
once, looped = analysis.validate(problem, controller, runs=99), analysis.validate_loop(problem, loop, runs=1)
print([loop.certificate().nominal_cost, once.cost.value, looped.hold_cost])
"""


@pytest.mark.slow
@pytest.mark.manual
def test_the_recipes_for_a_bound_a_cost_term_and_a_solver_work(tmp_path):
    package = shutil.copytree(ROOT / "drsls_pyomo", tmp_path / "drsls_pyomo")
    page = (ROOT / "docs" / "contributing.md").read_text("utf-8")
    for name, anchor, added in re.findall(r"^--- (\S+)\n(?: (.*\n))?((?:\+.*\n)+)", page, re.MULTILINE):
        text = (package / name).read_text("utf-8") if anchor else ""
        assert anchor in text
        (package / name).write_text(text.replace(anchor, anchor + re.sub(r"(?m)^\+", "", added), 1), "utf-8")
    (other := tmp_path / "other").mkdir()
    problem = edited_case(tmp_path, "sluggish", ("[cost]", "[cost]\nterminal = [[5, 0]]"))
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
