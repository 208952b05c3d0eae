"""The loop, on a simulated plant that is not its model."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import UNTUNED, Tank, cvar_by_definition, drive, load_case, tank_problem

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.control.handle import Handle
from drsls_pyomo.control.runtime import recorder
from drsls_pyomo.control.storage import format as storage
from drsls_pyomo.solvers.matrix import Answer, Matrices, WarmLP


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    drsls.Loop(tank_problem()).save(path := tmp_path_factory.mktemp("loop") / "loop.json")
    return path


@pytest.fixture
def loop(saved):
    (loop := drsls.Loop.load(saved)).reset([0.0], [0.0])
    return loop


def test_it_follows_set_points_with_no_offset_under_a_load(loop):
    tank = Tank(1)
    for set_point, tank.load in ((0.7, 0.0), (-0.5, 0.0), (-0.5, 0.5)):
        y, _, statuses = drive(loop, tank, 120, x_ref=[set_point])
        assert y[60:].mean() == pytest.approx(set_point, abs=0.012) and set(statuses) == {"ok"}


@pytest.mark.parametrize("per_step", [True, False])
@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.slow
def test_it_rides_its_limit_from_inside(delay, per_step):
    limit = {"name": "ceiling", "beta": 0.2, "per_step": per_step, "upper": {"y": 1.0}}
    loop = drsls.Loop(tank_problem(Tank(0, delay).log(), constraints=[limit], **UNTUNED))
    y = drive(loop, Tank(1, delay), 400, x_ref=[1.5])[0][40:]
    assert cvar_by_definition(y - 1, 0.2) <= 0 and y.mean() > 0.85


@pytest.mark.parametrize("bound", ["paper", "sharp", "sampled"])
@pytest.mark.slow
def test_it_works_under_every_bound_for_a_given_model(bound):
    problem = load_case("sluggish").replace(bound=bound)
    loop, x, rng, states = drsls.Loop(problem), problem.x0, np.random.default_rng(0), []
    for _ in range(150):
        u = loop.step(x, x_ref=[3.0, 0.0])  # which takes x2 past its limit of 1.5
        states.append(x := problem.plant.A @ x + problem.plant.B @ u + 0.05 * rng.normal(size=2))
    x2 = np.array(states)[30:, 1]
    assert cvar_by_definition(x2 - 1.5, 0.3) <= 0 and x2.mean() > 1.05
    assert loop.certificate().kind == ("statistical" if bound == "sampled" else "proof")


@pytest.mark.parametrize("seed", range(4))
def test_a_poor_log_is_no_reason_to_follow_a_set_point_past_the_limit(seed):
    """The input's effect is barely above its error, at the first steps or at all of them."""
    tank, u = Tank(seed, noise=0.03), np.repeat(np.random.default_rng(seed).uniform(-0.3, 0.3, 15), 4)
    log = pd.DataFrame({"y": [tank.read()[0], *(tank.step(level)[0] for level in u[:-1])], "u": u})
    loop = drsls.Loop(tank_problem(log, model={"fit": True, "lags": 6}, **UNTUNED))
    assert drive(loop, Tank(9, noise=0.03), 150, x_ref=[1.3])[0][50:].mean() < 1


def test_an_unstable_plant_is_held():
    tank, rows = Tank(pole=1.08), []
    for _ in range(400):
        y = tank.read()[0]
        rows.append([y, -1.2 * y + tank.rng.uniform(-0.5, 0.5)])
        tank.step(rows[-1][1])
    loop = drsls.Loop(tank_problem(pd.DataFrame(rows, columns=["y", "u"])))
    y = drive(loop, Tank(1, pole=1.08), 200, x_ref=[0.5])[0]
    assert y[100:].mean() == pytest.approx(0.5, abs=0.02) and y.max() < 1


def test_the_certificate_is_that_of_the_plan_by_plain_simulation():
    """With an exact model, kappa = 0 and no adaptation, it is the mean and the CVaR over the logged windows."""
    problem = load_case("sluggish")
    A, B = problem.model.A, problem.model.B
    loop = drsls.Loop(
        drsls.make_problem(
            problem.trajectories,
            horizon=10,
            x0=problem.x0,
            model={"A": A, "B": B, "error_A": 0, "error_B": 0},
            cost={"Q": [[1, 0]], "x_ref": [2, 0], "move": [[0.0]]},
            constraints=[{"beta": 0.3, "upper": {"x2": 1.0}}],
            kappa=0.0,
            loop={"adapt": 0},
        )
    )
    loop.step(problem.x0)
    residuals, runs = problem.samples.residuals(A, B), []
    for w in residuals:
        u = loop.plan.inputs + (Handle(loop).design.gains @ (w - residuals.mean(axis=(0, 1))).ravel())[:, None]
        runs.append([problem.x0])
        for k in range(10):
            runs[-1].append(A @ runs[-1][-1] + B @ u[k] + w[k])
    x, found = np.array(runs), loop.certificate()
    assert found.cost == pytest.approx(np.abs(x[:, :, 0] - 2).sum(axis=1).mean())
    risk = cvar_by_definition(x[:, 1, 1] - 1, 0.3)  # at the first step that the input can move
    assert found.constraints[0].cvar_bound == pytest.approx(risk, abs=1e-9) and -0.05 < risk <= 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_proof_covers_plain_simulation_on_the_worst_plants(seed):
    """With model error, kappa > 0, adaptation, two inputs and a max-affine cost. The true plant made the log."""
    rng, T, rate, kappa, error = np.random.default_rng(seed), 4, 0.3, 0.02, 0.01
    A, B = np.array([[0.7, 0.2], [-0.1, 0.6]]), np.array([[0.5, 0.1], [0.2, -0.4]])
    x, u = [np.zeros(2)], rng.normal(size=(120, 2))
    for row in u:
        x.append(A @ x[-1] + B @ row + 0.05 * rng.normal(size=2))
    wrong_A, wrong_B = (matrix + error * rng.choice([-1, 1], (2, 2)) for matrix in (A, B))
    model = {"A": wrong_A, "B": wrong_B, "error_A": np.full((2, 2), error), "error_B": np.full((2, 2), error)}
    a, b = 0.04 * rng.normal(size=(3, 4 * T + 2)), rng.normal(size=3)
    cost = {"Q": [[1, 0]], "x_ref": [1.5, 0], "R": 0.1 * np.eye(2), "move": np.zeros((1, 2)), "a": a, "b": b}
    stated = {"cost": cost, "constraints": [{"beta": 0.3, "upper": {"x1": 1.0}}], "loop": {"adapt": rate}}
    data = drsls.Trajectories.from_arrays(x, u)
    loop = drsls.Loop(drsls.make_problem(data, horizon=T, x0=[0, 0], model=model, kappa=kappa, bound="sharp", **stated))
    now, load = np.zeros(2), np.array([0.05, -0.03])
    for _ in range(25):
        now = A @ (before := now) + B @ loop.step(now) + load + 0.05 * rng.normal(size=2)
    plan, found, design = loop.plan, loop.certificate(), Handle(loop).design
    load = plan.outputs[1] - wrong_A @ plan.outputs[0] - wrong_B @ plan.inputs[0]

    def less_running_mean(values):
        means = [values.mean(axis=0)]
        for row in values:
            means.append(means[-1] + rate * (row - means[-1]))
        return np.array([values[k : k + T] - means[k] for k in range(0, len(values), T)])

    # The disturbances to come, less the estimate, are the logged ones, each taken on the true plant.
    x, anchor = np.array(x), plan.anchor[[0, 1, -2, -1]]
    estimate = load - np.hstack([A - wrong_A, B - wrong_B]) @ anchor
    logged, worst = estimate + less_running_mean(x[1:] - x[:-1] @ A.T - u @ B.T), np.full(2, -np.inf)
    for push in kappa * np.vstack([np.eye(2 * T), -np.eye(2 * T)]):
        runs = []
        for w in logged + push.reshape(T, 2):
            states, inputs, seen = [before], [], np.zeros((T, 2))
            for k in range(T):
                inputs.append(plan.inputs[k] + design.gains[2 * k : 2 * k + 2] @ seen.ravel())
                states.append(A @ states[-1] + B @ inputs[-1] + w[k])
                seen[k] = states[-1] - wrong_A @ states[-2] - wrong_B @ inputs[-1] - load
            runs.append(np.concatenate(states + inputs))
        y = np.array(runs)
        costs = np.abs(y[:, : 2 * T + 2 : 2] - 1.5).sum(axis=1) + 0.1 * np.abs(y[:, 2 * T + 2 :]).sum(axis=1)
        risk = cvar_by_definition(y[:, 2] - 1, 0.3)
        worst = np.maximum(worst, [(costs + (y @ a.T + b).max(axis=1)).mean(), risk])
    bounds = np.array([found.cost, found.constraints[0].cvar_bound])
    assert loop.status == "ok" and (worst <= bounds).all() and (bounds < worst + [1.0, 0.2]).all()


def test_the_file_format_names_every_field():
    for record, (holder, _) in storage.RECORDS.items():
        assert set(storage.FORMAT.fields_by_key(record).values()) == {
            field.name for field in dataclasses.fields(holder)
        }


def test_a_coefficient_that_highs_refuses_is_an_error():
    one, first = np.ones(1), np.zeros(1, dtype=int)
    with pytest.raises(drsls.InputError, match="HiGHS refuses a coefficient"):
        WarmLP(Matrices(one, 0 * one, one, one, one, first, first, 1e30 * one))


def test_a_preview_is_acted_on_early(loop, saved):
    wanted, errors = np.repeat([0.0, 0.8], 15)[:, None], []
    for steps_ahead, one in ((1, loop), (30, drsls.Loop.load(saved))):
        tank = Tank(1)
        y = [drive(one, tank, 1, x_ref=wanted[k : k + steps_ahead])[0] for k in range(29)]
        errors.append(np.abs(y - wanted[1:]).sum())
    assert errors[1] < 0.5 * errors[0]


def test_measured_disturbances_help_and_a_forecast_helps_more(tmp_path):
    tank, log = Tank(), Tank().log()
    log["d"] = np.repeat(np.random.default_rng(3).uniform(-0.5, 0.5, 40), 10)
    log["y"] = [tank.read()[0], *(tank.step(total)[0] for total in (log["u"] + log["d"])[:-1])]
    loop, d, errors = drsls.Loop(tank_problem(log, **UNTUNED)), np.tile(np.repeat([0.5, -0.5], 6), 8)[:, None], []
    for known in (0, 1, 12):
        tank = Tank(1)
        loop.reset([0.0], [0.0])
        errors.append(0)
        for k in range(80):
            tank.load = d[k, 0]
            errors[-1] += abs(drive(loop, tank, 1, x_ref=[0], disturbances=d[k : k + known] if known else None)[0][0])
    assert max(errors[1:]) < 0.4 * errors[0] and errors[2] < 1.1 * errors[1]


def test_every_input_is_inside_the_actuators_limits():
    actuators = {"lower": {"u": -0.5}, "upper": {"u": 1.0}, "rate": {"u": 0.2}}
    loop, rng = drsls.Loop(tank_problem(actuators=actuators, **UNTUNED)), np.random.default_rng(0)
    readings = rng.choice([0.3, -2.0, 50.0, -1e7, 1e300, np.nan, np.inf], 300)
    u = np.array([0.0, *(loop.step([y], x_ref=rng.normal(size=1))[0] for y in readings)])
    assert u.min() >= -0.5 and u.max() <= 1 and np.abs(np.diff(u)).max() <= 0.2 + 1e-12


def test_a_start_beyond_the_limit_is_relaxed_and_then_recovers(loop):
    tank = Tank(1)
    tank.state[:] = 1.8
    loop.reset([1.8], [1.8])
    y, _, statuses = drive(loop, tank, 30)
    assert (statuses[0], statuses[-1]) == ("relaxed", "ok") and y[6:].max() < 1


def test_a_limit_is_moved_and_one_out_of_reach_is_said_to_be(loop):
    tank = Tank(1)
    loop.set_limits("ceiling", upper=0.4)
    assert 0.3 < drive(loop, tank, 60)[0][20:].mean() < 0.4
    loop.set_limits("ceiling", upper={"y": -5.0})
    assert drive(loop, tank, 20)[1][-1] == -2 and loop.status == "relaxed" and not loop.certificate().certified
    for name, sides, message in (("celing", {"upper": 1}, "'ceiling'"), ("ceiling", {"lower": 0}, "no lower limit")):
        with pytest.raises(drsls.InputError, match=message):
            loop.set_limits(name, **sides)


def test_without_readings_or_a_solver_the_last_plan_is_followed(loop, monkeypatch):
    tank = Tank(1)
    drive(loop, tank, 1)
    planned = loop.plan.inputs
    assert loop.step([np.nan]) == pytest.approx(planned[1]) and loop.status == "fallback"
    tank.step(planned[1])
    assert drive(loop, tank, 30)[2][-1] == "ok"
    with monkeypatch.context() as patch:
        patch.setattr(WarmLP, "solve", lambda *_: Answer(None, reason="it is broken"))
        y, _, statuses = drive(loop, tank, 15)
    assert set(statuses) == {"fallback"} and np.abs(y - 0.7).max() < 0.3
    assert drive(loop, tank, 1)[2] == ["ok"]


def test_a_wrong_answer_of_the_solver_is_not_called_ok(loop, monkeypatch):
    monkeypatch.setattr(WarmLP, "solve", lambda *given, solve=WarmLP.solve: Answer(solve(*given).x + 3))
    loop.reset([0.9], [0.9])
    assert abs(loop.step([0.9])[0]) <= 2 and loop.status == "relaxed"


def test_a_switch_from_manual_mode_makes_no_bump(loop):
    tank = Tank(1, noise=0)
    tank.load = 0.3
    for _ in range(80):
        u = loop.step(tank.read(), x_ref=[0.5], applied=[0.2])
        tank.step([0.2])
    assert u == pytest.approx([0.2], abs=0.02) and loop.log()["u"][:-1].eq(0.2).all()
    loop.reset([0.5], [0.2])
    assert loop.step([0.5]) == pytest.approx([0.2], abs=1e-6)


def test_it_says_when_the_residuals_change(loop, caplog):
    tank = Tank(1)
    drive(loop, tank, 300)
    assert not loop.drifting and "no longer look like" not in caplog.text
    tank.noise *= 3
    drive(loop, tank, 40)
    assert loop.drifting and "no longer look like" in caplog.text


def test_a_bad_call_changes_nothing(loop, saved):
    (twin := drsls.Loop.load(saved)).reset([0.0], [0.0])
    for arguments in ({"x": [1, 2]}, {"x_ref": [np.inf]}, {"applied": "1"}, {"disturbances": [1.0]}):
        with pytest.raises(drsls.InputError, match=next(iter(arguments))):
            loop.step(**{"x": [0.4], "x_ref": [0.1]} | arguments)
    assert loop.step([0.0]) == twin.step([0.0])


def test_saved_and_loaded_mid_run_it_gives_the_same_inputs(loop, saved, tmp_path):
    (unsaved := drsls.Loop.load(saved)).reset([0.0], [0.0])
    for one in (loop, unsaved):
        one.set_limits("ceiling", upper=0.8)
        drive(one, Tank(1), 25)
        one.step([np.nan], x_ref=np.linspace(0.5, 1.2, 15)[:, None])
    loop.save(tmp_path / "loop.json")
    loaded = drsls.Loop.load(tmp_path / "loop.json")
    first, second, third = (drive(one, Tank(2), 40)[1] for one in (loop, loaded, unsaved))
    assert np.array_equal(first, second) and np.allclose(first, third, atol=1e-6) and loop.log().equals(loaded.log())


def test_a_damaged_or_other_file_is_refused(saved, tmp_path):
    (tmp_path / "edited.json").write_text(saved.read_text().replace("-2.0", "-3.0"))
    with pytest.raises(drsls.InputError, match="checksum"):
        drsls.Loop.load(tmp_path / "edited.json")
    with pytest.raises(drsls.InputError, match="Loop.load"):
        drsls.Controller.load(saved)


def test_its_log_is_data_for_the_next_fit_and_has_a_cap(saved, monkeypatch):
    monkeypatch.setattr(recorder, "MOST_ROWS", 60)
    loop = drsls.Loop.load(saved)
    drive(loop, Tank(1), 50)
    loop.reset([0.0], [0.0])
    u = drive(loop, Tank(2), 30)[1]
    data = drsls.read_logs([Tank().log(100), loop.log()], states=["y"], inputs=["u"])
    assert data.lengths.tolist() == [100, 29, 30] and np.array_equal(data.values[-30:, 1], u)


def test_under_a_delay_of_minus_one_its_log_keeps_the_habit_of_the_data():
    log = Tank().log()
    model = {"fit": True, "lags": "auto", "delay": -1}
    loop = drsls.Loop(tank_problem(log.assign(u=log["u"].shift(fill_value=0.0)), model=model, **UNTUNED))
    y, u, _ = drive(loop, Tank(1), 60)
    assert y[30:].mean() == pytest.approx(0.7, abs=0.02) and np.array_equal(loop.log()["u"][1:], u[:-1])


@pytest.mark.slow
def test_validation_tells_a_kept_limit_from_a_broken_one(loop):
    plant = {"A": [[1.2, -0.32]], "B": [[0.0, 0.12]], "noise_std": 0.01}
    loop.set_limits("ceiling", upper=0.85)
    kept, broken = (
        analysis.validate_loop(tank_problem(plant=plant | {"noise_std": noise}), loop, runs=3) for noise in (0.005, 0.2)
    )
    assert (kept.constraints[0].met, broken.constraints[0].met) == (True, False) and kept.cost < kept.hold_cost
    assert len(loop.log()) == 0 and len(plots.plot_loop(tank_problem(), kept).axes) == 2
