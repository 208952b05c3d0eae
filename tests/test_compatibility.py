"""What was released keeps working, what was stored keeps opening, and imports point one way."""

import ast
import gzip
import json
import re
import tomllib
from graphlib import TopologicalSorter
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from interface import describe

import drsls_pyomo as drsls

STORED, PACKAGE = ROOT / "tests" / "stored", ROOT / "drsls_pyomo"
RELEASED = json.loads((STORED / "interface.json").read_text())
INPUT_RANGE = 100
# Format 2 left a dwell out of its plans, and took no preview that was shorter than the horizon for a forecast.
PLANNED_OTHERWISE = {"loops-v2/levels.json.gz", "loops-v2/prices.json.gz"}


def test_released_names_options_and_keys_remain():
    assert len(RELEASED["names"]) > 200 and set(RELEASED["names"]) - set(describe()["names"]) == set()


def test_released_calls_still_bind():
    def positional(parameters):
        return [name for name, _, _ in takewhile(lambda one: one[1] == "POSITIONAL_OR_KEYWORD", parameters)]

    calls = describe()["calls"]
    for title, old in RELEASED["calls"].items():
        new = calls[title]
        assert positional(new)[: len(positional(old))] == positional(old), title
        assert {name for name, _, _ in old} <= {name for name, _, _ in new}, title
        needed = [
            {name for name, kind, default in parameters if not default and kind != "VAR_KEYWORD"}
            for parameters in (new, old)
        ]
        assert needed[0] <= needed[1], title


def keys_of(content, prefix=""):
    nested = (keys_of(value, f"{prefix}{key}.") for key, value in content.items() if isinstance(value, dict))
    return {prefix + key for key in content}.union(*nested)


def test_a_version_1_problem_gives_its_version_1_result_and_controller():
    old = json.loads((STORED / "result-v1.json").read_text())
    problem = drsls.load_problem(STORED / "problem-v1.toml")
    result = drsls.solve(problem)
    assert keys_of(old) <= keys_of(result.to_dict()) and result.to_dict()["format_version"] == 1
    assert result.objective == pytest.approx(old["objective"], rel=1e-3)
    controller = drsls.Controller(**old["controller"], A=old["model"]["A"], B=old["model"]["B"], x0=problem.x0)
    assert drsls.certify(problem, controller).cost == pytest.approx(old["objective"], rel=1e-9)


def assert_opens_whole(controller, name):
    stored = json.loads((STORED / name).read_text())
    written = controller.to_dict()
    assert {key: written[key] for key in stored} == stored | {"format_version": 4}


def test_a_version_2_controller_opens():
    """u_0 = 2 - x_0 is held to 0.5 by the rate, and u_1 = 3 to 0.9 by the range."""
    controller = drsls.Controller.load(STORED / "controller-v2.json")
    assert (controller.model.lags, controller.model.delay) == (2, (1,))
    assert [controller.step([0.0])[0], controller.step([0.0])[0]] == [0.5, 0.9]
    assert_opens_whole(controller, "controller-v2.json")


def test_a_version_3_controller_opens():
    """x = 1.5 is 2 in straight units, so the straight input is 5 - 2, which lies half way from 10 to 20."""
    controller = drsls.Controller.load(STORED / "controller-v3.json")
    assert controller.step([1.5]) == [15]
    assert_opens_whole(controller, "controller-v3.json")


def test_a_version_1_model_opens():
    found = drsls.Model.load(STORED / "model-v1.json").gains.loc[("y", "u")]
    assert found.low < found.gain == pytest.approx(1, abs=0.03) and found.kind == "settles"
    oven = drsls.Model.load(STORED / "model-v1-oven.json")
    assert oven.gains.loc[("Air", "Heater"), "gain"] == pytest.approx(1.49, abs=0.1) and oven.step == 60


@pytest.mark.parametrize("name", ["loop-v1", "loop-v2"])
def test_a_stored_loop_opens_and_goes_on_as_it_did(name):
    loop, steps = drsls.Loop.load(STORED / f"{name}.json"), json.loads((STORED / f"{name}-steps.json").read_text())
    assert len(loop.log()) == 5
    assert np.allclose([loop.step(x) for x in steps["x"]], steps["u"], atol=1e-6)


@pytest.mark.parametrize("path", sorted(STORED.glob("loops-v*/*.gz")), ids=lambda p: f"{p.parent.name}-{p.name[:-8]}")
@pytest.mark.slow
def test_a_loop_of_each_kind_goes_on_as_it_did(path, tmp_path):
    stored = json.loads(gzip.decompress(path.read_bytes()))
    (tmp_path / "loop.json").write_text(json.dumps(stored["loop"]))
    loop = drsls.Loop.load(tmp_path / "loop.json")
    is_same = path.relative_to(STORED).as_posix() not in PLANNED_OTHERWISE
    differences = []
    for k, step in enumerate(stored["steps"]):
        if k == 30:  # the migrated loop is saved whole too
            loop.save(tmp_path / "loop.json")
            loop = drsls.Loop.load(tmp_path / "loop.json")
        differences.append(np.abs(loop.step(**step["call"]) - step["u"]).max() / INPUT_RANGE)
        if is_same or k < 5:
            assert differences[-1] < 1e-6 and loop.status == step["status"], k
    assert np.mean(differences) < 0.03


def test_a_stored_loop_that_is_told_the_true_load_does_not_run_away(tmp_path):
    """It was built from the history of a smooth load of about 1,000, for surplus = make - load."""
    (tmp_path / "loop.json").write_bytes(gzip.decompress((STORED / "dispatch-v3.json.gz").read_bytes()))
    loop, surplus = drsls.Loop.load(tmp_path / "loop.json"), [0.0]
    for load in 1000 + 60 * np.sin(np.arange(150) / 4):
        surplus.append(loop.step(surplus[-1:], disturbances={"load": load})[0] - load)
    assert np.ptp(surplus[1:]) < 1e-6 and 0 < surplus[-1] < 20
    with pytest.raises(drsls.InputError, match="a forecast from a history"):
        drsls.export_c(loop, tmp_path / "loop.c")


def imports(path):
    """The modules of the package that one imports, at its top or anywhere else."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = ROOT.joinpath(*package[: len(package) + 1 - node.level], *(node.module or "").split("."))
            named = (one.with_suffix(".py") for one in (base, *(base / alias.name for alias in node.names)))
            yield from filter(Path.is_file, named)


def test_no_modules_import_each_other_in_a_cycle():
    graph = {path: set(imports(path)) for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"}
    assert sum(map(len, graph.values())) > 500
    TopologicalSorter(graph).prepare()  # which names a cycle, if there is one


def test_nothing_outside_its_folder_reads_a_private_member_of_a_loop():
    private = {name for name in dir(drsls.Loop.load(STORED / "loop-v2.json")) if re.match("_[a-z]", name)}
    for path in set(PACKAGE.rglob("*.py")) - {
        *PACKAGE.glob("control/**/*.py"),
        *PACKAGE.glob("planning/*.py"),
        PACKAGE / "core" / "face.py",
    }:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert (
                not isinstance(node, ast.Attribute) or node.attr not in private or ast.unparse(node.value) == "self"
            ), path


def test_conda_and_pip_ask_for_the_same_versions():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set(wanted) <= set((ROOT / "environment.yml").read_text().split())
