"""Plans in blocks, and outputs that come and go. All plants are simulated."""

import multivariable
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import random_loops
from helpers import oven, oven_log, oven_problem
from scipy.signal import lfilter

import drsls_pyomo as drsls
from drsls_pyomo.analysis.pi import PI
from drsls_pyomo.commissioning.review import review_loop
from drsls_pyomo.control.design.blocking import growing_starts

pytestmark = pytest.mark.slow
ENDS = {"lower": {"a": 0, "b": 0}, "upper": {"a": 100, "b": 100}}


@pytest.mark.parametrize("horizon", [41, 77, 200, 999])
def test_blocks_begin_with_one_step_and_cover_the_horizon(horizon):
    lengths = np.diff(growing_starts(horizon, 20), append=horizon)
    assert (len(lengths), lengths[0], lengths.min(), lengths.sum()) == (20, 1, 1, horizon)


def test_a_long_plan_is_held_in_blocks_obeys_the_model_and_keeps_its_limit(tmp_path):
    limit = {"name": "hot", "beta": 0.2, "per_step": True, "upper": {"T": 83.0}}
    problem = oven_problem(oven_log(1500), horizon=120, constraints=[limit], cost={"Q": [[1.0]], "x_ref": [85.0]})
    loop, rng, x, readings = drsls.Loop(problem), np.random.default_rng(0), 80.0, []
    for _ in range(300):
        readings.append(x := oven(x, loop.step([x])[0], rng))
    assert np.mean(readings[50:]) > 82.6 and np.sort(readings[50:])[-50:].mean() < 83.02 and loop.status == "ok"
    plan = loop.plan
    assert plan.inputs.shape == (120, 1) and np.count_nonzero(np.diff(plan.inputs[:, 0])) < 20
    assert np.allclose(plan.outputs[1:], 0.9 * plan.outputs[:-1] + 0.1 * (20 + plan.inputs), atol=0.1)
    loop.save(tmp_path / "loop.json")
    assert drsls.Loop.load(tmp_path / "loop.json").step([x]) == pytest.approx(loop.step([x]))


def test_blocks_work_with_a_tariff_and_the_users_rows():
    floor = {"name": "floor", "beta": 0.2, "per_step": True, "lower": {"T": 78.0}}
    problem = oven_problem(oven_log(1500), horizon=110, cost={"price": {"heat": 1.0}}, constraints=[floor])
    instance = drsls.build_plan(problem)
    instance.Late = pyo.Constraint(expr=instance.Output[105, "T"] >= 90)
    loop = drsls.Loop(problem, instance=instance)
    loop.step([80.0], prices={"heat": np.where(np.arange(110) // 10 == 2, 9.0, 1.0)})
    heat = loop.plan.inputs[:, 0]
    assert heat[20:26].mean() < 40 < 80 < heat[15:20].mean() and loop.plan.outputs[105, 0] == pytest.approx(
        90, abs=1e-3
    )


def two_rooms(cross=0.0, horizon=10, **changes):
    """Each heater also warms the other's room, by `cross` times its own gain and through one more lag."""
    rng = np.random.default_rng(0)
    heat = np.repeat(rng.uniform(-40, 40, (2, 60)), 15, axis=1)
    own = lfilter([0, 0.02], [1, -0.9], heat)
    rooms = 20 + own + cross * lfilter([0, 0.1], [1, -0.9], own[::-1]) + 0.03 * rng.normal(size=heat.shape)
    frame = pd.DataFrame(np.vstack([rooms, 50 + heat]).T, columns=["east", "west", "a", "b"])
    log = drsls.read_logs(frame, outputs=["east", "west"], inputs=["a", "b"])
    task = {"cost": {"Q": np.eye(2), "x_ref": [20, 20]}, "actuators": ENDS} | changes
    return drsls.make_problem(log, horizon=horizon, model={"fit": True}, **task)


def run_rooms(loop, steps, cross=0.0, lost_from=np.inf, **told):
    rng, own, crossed = np.random.default_rng(1), np.zeros(2), np.zeros(2)
    loop.reset([20, 20], [50, 50])
    for k in range(steps):
        reading = 20 + own + cross * crossed + 0.03 * rng.normal(size=2)
        heat = loop.step(np.where([k >= lost_from, False], np.nan, reading), **told)
        own, crossed = 0.9 * own + 0.02 * (heat - 50), 0.9 * crossed + 0.1 * own[::-1]
    return 20 + own + cross * crossed, heat


def test_an_inverse_response_across_two_valves_refuses_a_short_horizon_and_is_held_with_a_long_one():
    problem = two_rooms(cross=1.8)
    with pytest.raises(drsls.InputError, match=r"too short.*Set horizon = (\d+)") as refusal:
        drsls.Loop(problem)
    horizon = int(str(refusal.value).split("Set horizon = ")[1].split()[0])
    rooms, _ = run_rooms(drsls.Loop(problem.replace(horizon=horizon)), 250, cross=1.8, x_ref=[21, 20])
    assert rooms == pytest.approx([21, 20], abs=0.15)


@pytest.mark.parametrize(("safe", "parked"), [({"safe": {"a": 0, "b": 0}}, 0), ({}, 60)])
def test_a_lost_sensor_parks_only_the_inputs_that_move_it(safe, parked):
    loop = drsls.Loop(two_rooms(actuators=ENDS | safe))
    rooms, heat = run_rooms(loop, 120, lost_from=50, x_ref=[22, 21])
    assert heat[0] == pytest.approx(parked, abs=1.5) and rooms[1] == pytest.approx(21, abs=0.15)
    assert loop.step([np.nan, 21], x_ref=[26, 21])[0] == heat[0]


def test_an_output_that_is_let_go_keeps_only_its_limits():
    floor = {"name": "floor", "beta": 0.2, "per_step": True, "lower": {"east": 17}}
    cost = {"Q": np.eye(2), "x_ref": [20, 20], "price": {"a": 0.01}}
    loop = drsls.Loop(two_rooms(cost=cost, constraints=[floor]))
    rooms, _ = run_rooms(loop, 80, x_ref=[np.nan, 21])
    assert rooms == pytest.approx([17.2, 21], abs=0.25) and (loop.status, loop.alarms) == ("ok", ())
    assert np.isfinite(loop.certificate().cost)
    assert run_rooms(loop, 60, x_ref=[20, 21])[0] == pytest.approx([20, 21], abs=0.15)


def test_zones_with_no_set_point_are_kept_under_loads():
    model = multivariable.PLANTS["Wood-Berry"]
    rest, _, width = np.transpose(list(model.outputs.values()))
    zones = [
        {"name": name, "beta": 0.1, "per_step": True, "lower": {name: low}, "upper": {name: high}}
        for name, low, high in zip(model.outputs, rest - width, rest + width, strict=True)
    ]
    log = drsls.read_logs(multivariable.log(model), outputs=list(model.outputs), inputs=list(model.valves))
    cost = {"R": np.eye(2) / 100, "u_ref": [50, 50]}
    loop = drsls.Loop(drsls.make_problem(log, horizon=25, model={"fit": True}, cost=cost, constraints=zones))
    plant, readings = multivariable.Plant(model, 100), [rest]
    loop.reset(rest, [50, 50])
    for k in range(720):
        plant.load = 4.0 * (np.arange(2) == (k // 120 + 2) % 3)
        readings.append(plant.step(loop.step(readings[-1])))
    assert (np.abs(readings - rest) > width).mean(axis=0).max() < 0.04


def test_a_fallback_input_keeps_the_users_rows_on_this_step():
    problem = two_rooms(actuators=ENDS | {"safe": {"a": 0}})
    instance = drsls.build_plan(problem)
    instance.Pilot = pyo.Constraint(expr=instance.Input[0, "a"] >= 15)
    assert run_rooms(drsls.Loop(problem, instance=instance), 30, lost_from=5)[1][0] == pytest.approx(15)


def test_the_yardstick_is_a_pi_that_settles():
    rng = np.random.default_rng(0)
    moves = np.repeat(rng.uniform(-10, 10, 30), 20)
    ringing = [0, 0.1], [1, -1.85, 0.95]
    log = pd.DataFrame({"T": 80 + lfilter(*ringing, moves) + 0.05 * rng.normal(size=600), "heat": 50 + moves})
    pi, past = PI.tuned(oven_problem(log, constraints=[]).lowered, np.array([True]), np.array([50.0])), [0.0, 0.0]
    for _ in range(1500):
        heat = pi.step(np.array([80 + past[-1]]), np.array([[82.0]]))[0][0]
        past.append(1.85 * past[-1] - 0.95 * past[-2] + 0.1 * (heat - 50))
    assert past[-20:] == pytest.approx([2] * 20, abs=0.05)


def test_a_record_of_pure_feedback_says_nothing_of_the_gain():
    loop, rng, x = drsls.Loop(oven_problem(oven_log())), np.random.default_rng(0), 80.0
    for k in range(400):
        x = oven(x, loop.step([x])[0] + 3 * (k // 100 % 2), rng)
    report = review_loop(loop, "oven", None)
    assert not report.concerns and any("cannot show the plant's gain" in line for line in report.findings)


def test_two_valves_that_act_alike_are_not_taken_for_an_inverse_response():
    case = random_loops.random_loop(20)
    assert "twins" in case.features and (len(case.loop.inputs), len(case.loop.outputs)) == (2, 2)
