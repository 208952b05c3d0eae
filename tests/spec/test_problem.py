"""From settings to a frozen problem."""

import dataclasses
import math

import control
import numpy as np
import pandas as pd
import pytest
from helpers import CASES, case_file, edited_case, load_case, run_json

import drsls_pyomo as drsls
from drsls_pyomo.analysis import concentration_radius

MODEL = {"A": [[0.5]], "B": [[1.0]], "error_A": 0.01, "error_B": 0.01}


def ramp(rows=23, **settings):
    data = drsls.Trajectories.from_arrays(np.arange(rows)[:, None], np.ones((rows, 1)))
    return drsls.make_problem(
        data, **{"horizon": 4, "x0": [0], "model": MODEL, "cost": {"Q": [[1]]}, "kappa": 0} | settings
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon = 10", "horizn = 10", "unknown key horizn. Did you mean 'horizon'"),
        ("beta = 0.3", "bta = 0.3", "constraints[1].bta. Did you mean 'beta'"),
        ("noise_std", "noise_sd", "plant.noise_sd. Did you mean 'noise_std'"),
        ("horizon = 10", "horizon = 10.5", "horizon should be a valid integer"),
        ("horizon = 10", "horizon = 11", "the runs are too short"),
        ("horizon = 10", "horizon = 1000000000", "past the size limit"),
        ("horizon = 10", "horizon = ", "not valid TOML"),
        ("beta = 0.3", "beta = 0", "constraints[1].beta"),
        ("beta = 0.3", "beta = 1.5", "constraints[1].beta"),
        ("beta = 0.3", "beta = nan", "constraints[1].beta"),
        ("x0 = [-0.5, -0.5]", "x0 = [1]", "x0 must be a list of length 2"),
        ("x0 = [-0.5, -0.5]", 'x0 = [1, "2"]', "x0 must hold real numbers"),
        ("[[0.95, 0.01]", "[[nan, 0.01]", "model.A[1][1] is NaN"),
        ("[[0.95, 0.01]", "[[0.95]", "model.A must hold real numbers only, in rows of equal length"),
        ("B = [[0.5], [0.02]]", "B = [[0.5, 0.02]]", "model.B must be of shape 2 x 1"),
        ("B = [[0.5], [0.02]]", "B = [[1e-12], [0]]", "model.B[1][1] has a magnitude"),
        ("error_A = 0.03", "error_A = -1", "model.error_A must not be negative"),
        ("error_A = 0.03", "", "model.error_A must be given"),
        ("error_A = 0.03", "fit = true", "model.fit = true identifies"),
        ("kappa = 0.005", "kappa = -1", "ambiguity.kappa"),
        ("kappa = 0.005", 'kappa = "auto"', "ambiguity.kappa"),
        ("kappa = 0.005", "kappa = { eta = 0.1 }", "ambiguity.kappa.c1 is missing"),
        ("R = [[0.01]]", "R = [[1e16]]", "cost.R reaches a magnitude"),
        ("R = [[0.01]]", "R = [[1e-11]]", "which LP solvers drop"),
        ("R = [[0.01]]", "u_ref = [1]", "cost.u_ref has no effect"),
        ("{ x1 = 0.8 }", "{ x9 = 0.8 }", "constraints[1].upper: there is no column 'x9'"),
        ("{ x1 = 0.8 }", "{ x1 = 1e20 }", "magnitude"),
        ("upper = { x1 = 0.8 }", "rate = { x9 = 1 }", "'x9'"),
        ("upper = { x1 = 0.8 }", "upper = { x1 = 0 }\nlower = { x1 = 1 }", "above its upper limit"),
        ("upper = { x1 = 0.8 }", "", "limits nothing"),
        ('"x2"]', '"x3"]', "no column 'x3'"),
        ("trajectories.csv", "absent.csv", "no file matches"),
        ('time = "k"', 'scale = "big"', "data.scale"),
    ],
)
def test_bad_files_exit_2_and_name_the_cause(tmp_path, capsys, old, new, message):
    code, reply = run_json(capsys, "solve", edited_case(tmp_path, "paper", (old, new)))
    assert (code, reply["status"]) == (2, "error")
    assert message in reply["message"] and "problem.toml" in reply["message"]


def test_files_frames_and_arrays_give_one_problem():
    problem = load_case("paper")
    frame = pd.read_csv(CASES / "paper" / "trajectories.csv")
    cube = frame[["x1", "x2", "u1"]].to_numpy().reshape(20, 11, 3)
    arrays = drsls.Trajectories.from_arrays(cube[:, :, :2], cube[:, :, 2:])
    assert np.allclose(drsls.load_problem(case_file("paper"), frame).samples.y, problem.samples.y)
    assert np.allclose(arrays.windows(arrays.starts[:-1], 10).y, problem.samples.y)


def test_a_problem_is_frozen():
    problem = load_case("paper")
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.kappa = 1
    for array in (problem.x0, problem.model.A, problem.samples.states, problem.cost.W, problem.constraints[0].c):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_windows_and_what_they_leave_out():
    problem = ramp()
    assert problem.samples.states[:, 0, 0].tolist() == [0, 4, 8, 12, 16] and "2 row(s)" in problem.notes[0]
    assert ramp(stride=9).samples.states[:, -1, 0].tolist() == [4, 13, 22]
    assert "windows overlap" in ramp(stride=2).warnings[0] and not problem.warnings
    assert "far outside" in ramp(x0=[100]).warnings[0]


@pytest.mark.parametrize("stride", [4, 1])
def test_the_sample_cap_is_seeded_and_holds_out_the_rest(stride):
    first, again, other = (ramp(401, max_samples=10, seed=seed, stride=stride) for seed in (0, 0, 1))
    assert (first.samples.y == again.samples.y).all() and (first.samples.y != other.samples.y).any()
    used, held = (set(part.states[:, :-1].ravel()) for part in (first.samples, first.held_out))
    assert len(first.samples) == 10 and not used & held and (stride == 1 or len(first.held_out) == 90)


def test_too_many_samples_are_refused_with_advice():
    with pytest.raises(drsls.InputError, match="data.max_samples to at most"):
        drsls.solve(ramp(700_000))


def test_constraint_rows():
    limits = {"name": "c", "beta": 0.5, "upper": {"x1": [1, 2]}, "lower": {"u1": -3}, "rate": {"u1": 4}}
    y = np.array([100.0, 5, 7, 1, -9])  # x_0 is no one's choice, and is not limited
    (joint,) = ramp(horizon=2, constraints=[limits]).constraints
    assert sorted(joint.c @ y + joint.d) == sorted([5 - 1, 7 - 2, -3 - 1, -3 + 9, -10 - 4, 10 - 4])
    per_step = ramp(horizon=2, constraints=[limits | {"per_step": True}]).constraints
    assert {risk.name: risk(y) for risk in per_step} == {"c[k=0]": -4, "c[k=1]": 6, "c[k=2]": 5}


def test_scaling_changes_the_norm_and_nothing_that_the_user_sees(tmp_path):
    """Halving every unit doubles the distances, so twice the kappa is the same problem."""
    scaled = edited_case(
        tmp_path, "binding", ('time = "k"', "scale = { x1 = 0.5, x2 = 0.5, u1 = 0.5 }"), ("0.005", "0.01")
    )
    plain, other = (
        drsls.solve(problem, gammas=[0.03]) for problem in (load_case("binding"), drsls.load_problem(scaled))
    )
    assert other.objective == pytest.approx(plain.objective, rel=1e-6)
    assert other.controller.step([-2, -1]) == pytest.approx(plain.controller.step([-2, -1]), rel=1e-4)
    assert other.to_dict()["model"] == plain.to_dict()["model"]


def test_the_papers_radius():
    constants = {"c1": math.e * 0.1, "c2": 0.125, "a": 2.0}  # the threshold is N = 8
    assert concentration_radius(0.1, 128, 4, **constants) == pytest.approx(0.5)
    assert concentration_radius(0.1, 2, 4, **constants) == pytest.approx(2.0)
    assert ramp(kappa={"eta": 0.1, **constants}).kappa == pytest.approx((8 / 5) ** 0.5)
    with pytest.raises(drsls.InputError, match="eta"):
        concentration_radius(1.5, 2, 4, **constants)


def test_a_python_control_system_as_the_model():
    errors = {"error_A": 0.01, "error_B": 0.01}
    assert ramp(model={"system": control.ss(0.7, 2, 1, 0, dt=0.1), **errors}).model.B.tolist() == [[2]]
    with pytest.raises(drsls.InputError, match="no step to sample it at"):
        ramp(model={"system": control.ss(0.7, 2, 1, 0), **errors})
