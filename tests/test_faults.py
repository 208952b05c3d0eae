"""Inputs on which the product once gave a wrong answer, a misleading one, or none. All are simulated."""

import functools
import json
import os
import types
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pandas as pd
import pytest
from helpers import FAULTS, ROOT, case_file, edited_case, fault, load_case, random_settings, run_json

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.cli import main
from drsls_pyomo.data import delimited
from drsls_pyomo.design.journal import Journal
from drsls_pyomo.solvers import glpk
from drsls_pyomo.solvers.structured import cholesky


def solved(name, **options):
    return drsls.solve(drsls.load_problem(fault(name)), **options)


def test_the_lp_on_which_glpks_primal_method_cycles(name):
    problem = drsls.load_problem(fault("glpk-cycles"))
    ours, theirs = (drsls.compare(problem, [one], gammas=[0.15], time_limit=60) for one in (name, "structured"))
    assert ours["status"].tolist() == theirs["status"].tolist() == ["infeasible"]


@pytest.mark.parametrize("name", ["swiglpk"], indirect=True)
def test_a_simplex_run_that_makes_no_progress_is_given_up(name, monkeypatch):
    monkeypatch.setattr(glpk, "PIVOTS_PER_ROW", 0)
    monkeypatch.setattr(glpk, "LEAST_PIVOTS", 3)
    outcome = drsls.make_solver(name).solve(drsls.build_instance(load_case("pieces"), gamma=0.05))
    assert outcome.status == "error" and "converged" in outcome.message


def with_system(system, **options):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["a", "b", "u"])
    data = drsls.read_logs(frame.assign(t=0.5 * frame.index), states=["a", "b"], inputs=["u"], time="t")
    model = {"system": system, "error_A": 0.01, "error_B": 0.01}
    return drsls.make_problem(data, horizon=3, x0=[0, 0], model=model, cost={"Q": np.eye(2)}, kappa=0, **options)


def test_a_system_is_moved_to_the_logged_coordinates_or_refused():
    A, B, C = np.array([[0.9, 0.1], [0, 0.5]]), np.array([[0.0], [1.0]]), np.array([[2.0, 1.0], [0.0, 3.0]])
    model = with_system(control.ss(A, B, C, 0, 0.5)).model
    assert np.allclose(model.A, C @ A @ np.linalg.inv(C)) and np.allclose(model.B, C @ B)
    for system, message in (
        (control.ss(A, B, C, 0, 0.1), "dt = 0.1.*0.5"),
        (control.ss(A, B, C[:1], 0, 0.5), "1 output"),
        (control.ss(A, B, [[1, 1], [2, 2]], 0, 0.5), "singular"),
        (control.ss(A, B, C, [[1], [0]], 0.5), "D other than 0"),
    ):
        with pytest.raises(drsls.InputError, match=message):
            with_system(system)


@pytest.mark.parametrize("blocked", ["gamma_search.csv", "controller.json", "result.json"])
def test_saving_is_all_or_nothing(tmp_path, blocked):
    drsls.solve(load_case("pieces")).save(tmp_path)
    (tmp_path / blocked).unlink()
    (tmp_path / blocked).mkdir()
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(drsls.InputError, match=blocked):
        drsls.solve(load_case("pieces"), method="saa").save(tmp_path)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()} == before


def test_validate_says_first_that_a_limit_is_broken(capsys):
    arguments = [
        "validate",
        *(str(FAULTS / "answers/broken-limit" / name) for name in ("tight.toml", "controller.json")),
    ]
    assert False in [limit["met"] for limit in run_json(capsys, *arguments)[1]["constraints"]]
    main(arguments)
    table = capsys.readouterr().out
    assert "BROKEN" in table and "within" not in table and table.index("your limit") < table.index("closed loop")


def test_no_untested_bound_is_shown_and_advice_fits_the_settings():
    result = solved("kappa-zero")
    assert (result.kappa, result.sharp_certificate) == (0, None)
    check = analysis.validate(drsls.load_problem(fault("kappa-zero")), result.controller)
    assert check.cost.sharp_bound is None and not any('"cv"' in warning for warning in check.warnings)


@pytest.mark.slow
def test_held_out_windows_that_break_the_certificate_are_reported():
    assert any("held-out windows break the certificate" in warning for warning in solved("rare-spikes").warnings)


def test_huge_gains_are_avoided_or_warned_of():
    result = solved("huge-gains")
    assert np.abs(result.controller.K).max() < 100 or any("sensor noise" in text for text in result.warnings)


def test_a_start_far_from_x0_is_warned_of(tmp_path, caplog):
    drsls.solve(drsls.load_problem(ROOT / "models/oven.toml").replace(kappa=0.1), method="saa").save(tmp_path)
    controller = drsls.Controller.load(tmp_path / "controller.json")
    controller.step([70.2, 85.1])
    assert "far from the x0" not in caplog.text
    controller.reset()
    controller.step([60, 60])
    assert "'Air' starts at 60, far from the x0 of 70" in caplog.text


def test_unlike_units_are_named_and_solved():
    assert any("data.scale" in warning for warning in solved("unlike-units").warnings)
    assert solved("highs-unlike-units", solver="highs").objective == pytest.approx(4.6777, rel=1e-3)


@pytest.mark.parametrize("solver", ["auto", "structured", "glpk"])
def test_a_cost_with_no_lower_bound_is_bad_input(capsys, solver):
    code, reply = run_json(capsys, "solve", fault("unbounded"), "--method", "saa", "--solver", solver)
    assert code == 2 and "no lower bound" in reply["message"]


def test_advice_on_nothing_held_out_applies_and_round_off_is_no_error(capsys):
    result = solved("nothing-held-out")
    with pytest.raises(drsls.InputError, match="lower data.max_samples"):
        analysis.validate(result.problem, result.controller)
    assert run_json(capsys, "inspect", fault("fitted-round-off"))[0] == 0


def test_a_wide_plant_is_plotted_on_few_axes():
    """Laying out a panel for each pair of columns is what takes minutes."""
    result = solved("slow-plot", method="saa")
    assert result.problem.n > 10 and len(plots.plot_response(result.controller).axes) == 2
    assert len(plots.plot_trajectories(result.problem, result.controller).axes) <= 18


def test_input_of_an_absurd_shape_is_answered_or_refused(tmp_path, capsys):
    (tmp_path / "line.csv").write_bytes(b"1.5," * 5_000_000)
    pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2000))).to_csv(tmp_path / "wide.csv")
    assert run_json(capsys, "solve", FAULTS / "answers/far-cell/far.toml")[0] == 0
    for name in ("line.csv", "wide.csv"):
        code, reply = run_json(capsys, "init", tmp_path / name, "--out", tmp_path)
        assert code == 2 and "size limit" in reply["message"]


@pytest.mark.parametrize("depth", [20, 300, 5000])
def test_deep_nesting_is_one_line_of_error(tmp_path, capsys, depth):
    nested = "[" * depth + "]" * depth
    stored = json.loads((ROOT / "tests/stored/controller-v1.json").read_text()) | {"K": "HERE"}
    (tmp_path / "controller.json").write_text(json.dumps(stored).replace('"HERE"', nested))
    for arguments in (
        ["solve", edited_case(tmp_path, "paper", ("x0 = ", f"x0 = {nested} #"))],
        ["validate", case_file("paper"), tmp_path / "controller.json"],
    ):
        assert main(list(map(str, arguments))) == 2
        assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "потолок"), ("gbk", "上限")])
def test_a_problem_file_that_is_not_utf_8_gets_a_note(tmp_path, caplog, encoding, word):
    path = edited_case(tmp_path, "binding", ("x2 ceiling", word))
    assert drsls.load_problem(path).constraints[0].name == word and "UTF-8" not in caplog.text
    path.write_bytes(path.read_text("utf-8").encode(encoding))
    drsls.load_problem(path)
    assert "is not UTF-8" in caplog.text


def test_a_large_factorisation_is_right_and_watches_the_clock(monkeypatch):
    monkeypatch.setattr(cholesky, "_IN_ONE_CALL", 5)
    monkeypatch.setattr(cholesky, "_BLOCK", 4)
    root = np.random.default_rng(0).normal(size=(11, 20))
    (factor := cholesky.Cholesky(11, None, np.inf)).factor(lambda matrix: np.copyto(matrix, np.tril(root @ root.T)))
    assert np.allclose(root @ root.T @ factor.solve(root[:, 0]), root[:, 0])
    with pytest.raises(TimeoutError):
        cholesky.Cholesky(11, None, 0.0).factor(lambda matrix: np.copyto(matrix, root @ root.T))


@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_line_needs_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    journal = Journal(progress=True)
    assert journal._bar.disable is not terminal
    journal.close()


@pytest.mark.parametrize("newest_pandas", [False, True])
def test_a_wide_row_at_the_edge_of_a_parsers_piece_is_refused(tmp_path, monkeypatch, newest_pandas):
    monkeypatch.setattr(delimited, "_CHECKS_EVERY_ROW", delimited._CHECKS_EVERY_ROW and newest_pandas)
    rows = ["1.5,2.5"] * 262_200
    rows[262_144] += ",3.5"
    (tmp_path / "log.csv").write_text("\n".join(["y,u", *rows]))
    with pytest.raises(drsls.InputError, match="line 262146"):
        drsls.read_logs(tmp_path / "log.csv", states=["y"], inputs=["u"])


def power(base, exponent):
    return base**exponent


def test_partial_functions_keep_their_own_checkpoints(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        run = functools.partial(analysis.run_study, cases=[{"base": 3}], executor=pool, checkpoint=tmp_path)
        assert [run(functools.partial(power, exponent=exponent)) for exponent in (2, 3)] == [[9], [27]]


def test_numpy_scalars_and_read_only_mappings_are_settings():
    settings = random_settings(1, horizon=3)
    limit = {"beta": np.float32(0.5), "per_step": np.True_, "upper": types.MappingProxyType({"x1": 9.0})}
    changes = {"model": types.MappingProxyType(settings["model"]), "constraints": [types.MappingProxyType(limit)]}
    assert len(drsls.make_problem(**settings | changes).constraints) == 3


def test_init_from_another_drive(tmp_path, capsys, monkeypatch):
    def no_relative_path(path, start):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    with monkeypatch.context() as patch:
        patch.setattr(os.path, "relpath", no_relative_path)
        assert run_json(capsys, "init", FAULTS / "logs/slow-tail/log.csv", "--out", tmp_path)[0] == 0
    assert drsls.load_problem(tmp_path / "problem.toml").states == ("y",)


def test_an_input_logged_beside_its_own_effect(tmp_path):
    assert any("model.delay = -1" in warning for warning in drsls.load_problem(fault("same-row")).warnings)
    mended = drsls.load_problem(fault("same-row", tmp_path, ("fit = true", "fit = true\ndelay = -1")))
    assert mended.model.B.item() == pytest.approx(0.5, abs=0.01) and not mended.doubts
    chosen = drsls.load_problem(fault("same-row", tmp_path, ("fit = true", 'fit = true\ndelay = "auto"')))
    assert chosen.model.delay == (0,)


def test_dead_time_is_warned_of_and_found(tmp_path):
    denied = drsls.load_problem(fault("dead-time", tmp_path, ("fit = true", "fit = true\nlags = 1\ndelay = 0")))
    assert any("model.delay" in warning for warning in denied.warnings)
    problem = drsls.load_problem(fault("dead-time"))
    assert problem.model.delay == (3,)
    assert drsls.solve(problem, bound="sampled").controller.step([0.0])[0] > 0.3


def test_a_rate_limit_counts_the_first_move_from_u0(tmp_path):
    problem = drsls.load_problem(fault("first-move", tmp_path, ("x0 = ", "u0 = [0]\nx0 = ")))
    assert 0 < drsls.solve(problem, bound="sharp").controller.step([0.0])[0] <= 0.1 + 1e-6
