"""The command line, end to end."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import CASES, ROOT, case_file, edited_case, load_case, run_json

import drsls_pyomo as drsls
from drsls_pyomo.cli import main
from drsls_pyomo.support import files

COMMAND = [sys.executable, "-m", "drsls_pyomo"]


def test_solve_then_validate(tmp_path, capsys):
    code, reply = run_json(capsys, "solve", case_file("binding"), "--out", tmp_path)
    assert (code, reply["status"], reply["samples"], reply["horizon"], reply["kappa"]) == (0, "optimal", 20, 10, 0.005)
    assert np.shape(reply["controller"]["K"]) == (10, 22) and reply["constraints"][0]["name"] == "x2 ceiling"
    assert json.loads((tmp_path / "result.json").read_text()) == reply
    controller = drsls.Controller.load(tmp_path / "controller.json")
    assert drsls.certify(load_case("binding"), controller).cost == pytest.approx(reply["objective"])
    with (tmp_path / "gamma_search.csv").open() as stream:
        assert len(list(csv.DictReader(stream))) == reply["lp_solves"]
    code, check = run_json(capsys, "validate", case_file("binding"), tmp_path / "controller.json", "--out", tmp_path)
    assert (code, check["source"], check["cost"]["verdict"]) == (0, "plant", "within")
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_summaries_are_readable(capsys):
    assert main(["solve", str(ROOT / "models" / "paper.toml")]) == 0
    summary = capsys.readouterr().out
    assert all(phrase in summary for phrase in ("optimal", "sharp bound", "for model error", "This holds if"))
    assert main(["solve", str(case_file("infeasible"))]) == 3
    assert "x1 ceiling: its CVaR bound is" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["--gamma", "1"], 2),
        (["--gamma", "nan"], 2),
        (["--gamma", "0.1", "--bound", "sharp"], 2),
        (["--method", "best"], 2),
        (["--solver", "nope"], 2),
        (["--data", "absent.csv"], 2),
        (["--out", __file__], 2),
        (["--time-limit", "0"], 2),
        (["--gamma", "0.001"], 3),
        (["--time-limit", "1e-9"], 4),
    ],
)
def test_failures_print_one_json_object(capsys, arguments, code):
    returned, reply = run_json(capsys, "solve", case_file("pieces"), *arguments)
    assert (returned, reply["status"]) == (code, "infeasible" if code == 3 else "error") and reply["message"]


def test_data_replaces_the_problems_files(capsys):
    _, reply = run_json(
        capsys, "solve", case_file("paper"), "--method", "saa", "--data", CASES / "paper-variance" / "trajectories.csv"
    )
    assert reply["objective"] == pytest.approx(2.1906756, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "appsi_highs"])
@pytest.mark.slow
def test_standard_output_holds_only_the_json_in_a_real_process(solver):
    arguments = ["solve", case_file("pieces"), "--bound", "sharp", "--solver", solver, "--json"]
    output = subprocess.check_output([*COMMAND, *arguments], timeout=60)
    assert json.loads(output)["status"] == "feasible"


INTERRUPTED = """
import os, signal, sys, threading
from drsls_pyomo.cli import main
from pyomo.contrib.solver.solvers.highs import Highs

def solve(self, *arguments, original=Highs._solve):
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    Highs._solve = original
    return original(self, *arguments)

Highs._solve = solve
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_ctrl_c_inside_highs_returns_the_best_so_far():
    arguments = ["solve", case_file("chain-medium"), "--bound", "sharp", "--solver", "highs", "--json"]
    process = subprocess.run([sys.executable, "-c", INTERRUPTED, *arguments], capture_output=True, timeout=120)
    reply = json.loads(process.stdout)
    assert (process.returncode, reply["status"]) == (0, "feasible") and "interrupted" in reply["message"]


def test_help_does_not_import_the_optimisation_stack():
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in imports.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"pyomo", "highspy", "numpy", "scipy", "pandas", "matplotlib"}


def test_a_failure_leaves_an_earlier_result_whole(tmp_path, monkeypatch):
    problem = load_case("pieces")
    drsls.solve(problem).save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(self, path):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(drsls.Controller, "save", full_disk)
    with pytest.raises(drsls.InputError, match="No space"):
        drsls.solve(problem, method="saa").save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    drsls.solve(problem, gammas=[0.001]).save(tmp_path)
    assert all(path.read_bytes() == content for path, content in before.items())
    assert json.loads((tmp_path / "failed-result.json").read_text())["status"] == "infeasible"


def test_text_stays_text(tmp_path, capsys):
    files.write_csv(tmp_path / "t.csv", [{"name": "=1+1", "value": -2.0}])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == "'=1+1,-2.0"
    problem = edited_case(tmp_path, "binding", ("x2 ceiling", "end\\n<= 5 ;"))
    for suffix in ("lp", "dat"):
        assert run_json(capsys, "export", problem, "--gamma", 0.1, tmp_path / f"x.{suffix}")[0] == 0
        assert "<= 5 ;" not in (tmp_path / f"x.{suffix}").read_text()


def test_compare(tmp_path, capsys):
    code, reply = run_json(capsys, "compare", case_file("pieces"), "--out", tmp_path)
    assert code == 0 and {"highs", "glpk", "structured"} <= {row["solver"] for row in reply["results"]}
    assert all(row["status"] == "optimal" for row in reply["results"]) and reply["disagreement"] < 1e-6
    assert (tmp_path / "solvers.png").exists()


@pytest.mark.slow
def test_from_a_messy_log_to_a_validated_controller(tmp_path, capsys):
    draft = tmp_path / "work" / "oven.toml"
    code, roles = run_json(capsys, "init", ROOT / "data" / "oven_log.csv", "--out", draft, "--downsample", 1)
    assert (code, roles["states"], roles["inputs"], roles["time"]) == (
        0,
        ["Air (°C)", "Wall (°C)"],
        ["Heater (%)"],
        "Timestamp",
    )
    # The draft is never overwritten unasked.
    assert run_json(capsys, "init", ROOT / "data" / "oven_log.csv", "--out", draft)[0] == 2
    code, seen = run_json(capsys, "inspect", draft, "--out", tmp_path)
    assert (code, seen["rows"], seen["stretches"], seen["model"]["lags"]) == (0, 884, 3, 1)
    assert (tmp_path / "data.png").exists() and (tmp_path / "model.png").exists()
    assert (np.abs(np.array(seen["model"]["A"]) - [[0.86, 0.09], [0.12, 0.80]]) <= seen["model"]["error_A"]).all()
    code, solved = run_json(capsys, "solve", draft, "--out", tmp_path)
    assert (code, solved["status"]) == (0, "feasible") and solved["objective"] < solved["hold_cost"]
    code, check = run_json(capsys, "validate", draft, tmp_path / "controller.json")
    assert (code, check["source"], check["cost"]["verdict"]) == (0, "drawn", "within")
    assert check["cost"]["bound"] == pytest.approx(solved["objective"])


@pytest.mark.parametrize("name", ["paper", "oven"])
def test_examples_are_written_whole_and_never_over_an_edit(tmp_path, capsys, name):
    assert run_json(capsys, "example", name, tmp_path)[0] == 0
    copy, source = (drsls.load_problem(path) for path in (tmp_path / "problem.toml", ROOT / f"models/{name}.toml"))
    assert np.array_equal(copy.samples.y, source.samples.y)
    (tmp_path / "problem.toml").write_text("mine")
    assert run_json(capsys, "example", name, tmp_path)[0] == 2 and (tmp_path / "problem.toml").read_text() == "mine"


@pytest.mark.slow
def test_init_without_a_header(tmp_path, capsys):
    values = drsls.load_problem(ROOT / "models" / "oven.toml").trajectories.values[:200, :3]
    np.savetxt(tmp_path / "log.txt", np.column_stack([0.5 * np.arange(200), values]))
    _, roles = run_json(capsys, "init", tmp_path / "log.txt", "--out", tmp_path)
    assert (roles["time"], roles["states"], roles["inputs"]) == (1, [2, 3], [4])
    assert drsls.load_problem(tmp_path / "problem.toml").inputs == ("u1",)


@pytest.mark.slow
def test_reproduce(tmp_path, capsys):
    code, reply = run_json(capsys, "reproduce", "--out", tmp_path, "--models", 2, "--noise", "both", "--workers", 2)
    summary = {(row["study"], row["method"]): row for row in reply["summary"]}
    assert code == 0 and summary["mismatch_std", "RR"]["meets_cvar"] == 2
    costs = [summary["comparison", method]["median_validation_cost"] for method in ("sharp", "RR", "logged")]
    assert costs == sorted(costs)
    first, *_, last = reply["episodes"]
    assert last["logged_rows"] > first["logged_rows"] and 0 < last["median_margin"] < first["median_margin"]
    assert {path.stem for path in tmp_path.glob("*.csv")} == {path.stem for path in tmp_path.glob("*.png")} | {
        "summary"
    }
