"""Prices, schedules, levels, hard limits, squares and the user's own rows. All plants are simulated."""

import copy
import tomllib

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import Tank, cvar_by_definition, drive, oven, oven_log, oven_problem, run_json, tank_problem

import drsls_pyomo as drsls
from drsls_pyomo import analysis

FLOOR = {"name": "floor", "beta": 0.2, "per_step": True, "lower": {"T": 70.0}, "upper": {"T": 95.0}}
FUSE = {"name": "fuse", "hard": True, "weights": {"a": 1, "b": 1}, "at_most": 80}


def warm(x, u, rng):
    """Two equal rooms."""
    return 0.8 * x + 0.2 * (5 + 0.3 * u) + 0.02 * rng.normal(size=2)


def rooms(**changes):
    rng, x = np.random.default_rng(0), [np.full(2, 20.0)]
    u = np.repeat(rng.uniform(0, 100, (100, 2)), 4, axis=0)
    for row in u:
        x.append(warm(x[-1], row, rng))
    data = drsls.Trajectories.from_arrays(x, u, state_names=["A", "B"], input_names=["a", "b"])
    settings = {
        "cost": {"Q": np.eye(2), "x_ref": [22, 22], "move": np.eye(2) / 1000},
        "actuators": {"lower": {"a": 0, "b": 0}, "upper": {"a": 100, "b": 100}},
        "constraints": [FUSE],
        "loop": {"adapt": 0.2},
    }
    fixed = {"horizon": 6, "x0": [17, 17], "u0": [40, 40], "model": {"fit": True}, "bound": "sampled"}
    return drsls.make_problem(data, **fixed, **settings | changes)


def settle(loop, steps=60, x=(12.0, 21.0)):
    rng, x = np.random.default_rng(1), np.array(x)
    for _ in range(steps):
        x = warm(x, u := loop.step(x), rng)
    return x, u


@pytest.fixture(scope="module")
def priced():
    return drsls.Loop(oven_problem(oven_log(), x0=[71.0], cost={"price": {"heat": 0.2}}, constraints=[FLOOR]))


def test_it_stores_heat_before_a_dear_hour_and_a_preview_advances(priced):
    prices, floor = np.repeat([0.1, 1.0, 0.1], [12, 4, 30]), np.repeat([70.0, 75.0], [25, 21])
    runs = []
    for told_once in (True, False):
        loop, rng, x = copy.copy(priced), np.random.default_rng(1), 71.0
        runs.append([])
        for k in range(36):
            news = {"prices": {"heat": prices[k:]}, "limits": {"floor": {"lower": {"T": floor[k:]}}}}
            u = loop.step([x], **{} if told_once and k else news)[0]
            runs[-1].append((u, x := oven(x, u, rng)))
    u, x = np.array(runs[0]).T
    assert np.allclose(*runs) and u[12:15].max() < 1 and u[11] == pytest.approx(100)
    assert 70 < x[20] < 70.6 and 74.7 < x[25] < 75.6 and x[24] < 72 and x[26:].mean() > 75.05


@pytest.mark.slow
def test_solve_certifies_the_bill():
    prices = np.repeat([0.1, 1.0], 5)
    result = drsls.solve(oven_problem(oven_log(), x0=[71.0], cost={"price": {"heat": prices}}, constraints=[FLOOR]))
    law, rng, bills = result.controller, np.random.default_rng(0), []
    for _ in range(200):
        law.reset()
        x, bills = 71.0, [*bills, 0]
        for price in prices:
            x = oven(x, u := law.step([x])[0], rng)
            bills[-1] += price * u
    assert np.mean(bills) <= result.objective <= 1.1 * np.mean(bills) < 0.6 * 50 * prices.sum()


@pytest.mark.parametrize(
    ("news", "message"),
    [
        ({"prices": {"heat": [0.1, np.nan]}}, "prices.heat"),
        ({"prices": {"het": 1}}, "'het'"),
        ({"prices": {"heat": 9}, "limits": {"floor": {"lower": {"T": [70, 99]}}}}, "above its upper limit"),
        ({"limits": {"flor": {"lower": 1}}}, "'flor'"),
        ({"u_ref": 3}, "cost.R"),
    ],
)
def test_bad_news_is_named_and_changes_nothing(priced, news, message):
    loop, twin = copy.copy(priced), copy.copy(priced)
    with pytest.raises(drsls.InputError, match=message):
        loop.step([71.0], **news)
    assert loop.step([71.0]) == twin.step([71.0]) and loop.certificate().cost == twin.certificate().cost


def test_a_fuse_outranks_comfort_and_the_lowest_priority_gives_way():
    comfort = [{"name": room, "beta": 0.2, "lower": {room: 21}, "priority": int(room == "B")} for room in "AB"]
    loop = drsls.Loop(rooms(constraints=[FUSE, *comfort]))
    x, u = settle(loop, x=(21, 12))
    assert u.sum() <= 80 + 1e-7 and x[1] > 21 > x[0] and loop.status == "relaxed"
    with pytest.raises(drsls.InputError, match="contradict"):
        loop.set_actuators(lower={"a": 50, "b": 50})
    with pytest.raises(drsls.InputError, match="needs the loop"):
        drsls.solve(rooms())


@pytest.mark.slow
def test_under_a_square_two_rooms_share():
    x, u = settle(drsls.Loop(rooms(cost={"Q": np.eye(2), "x_ref": [22, 22], "squared": True})))
    assert abs(x[0] - x[1]) < 0.5 and u.sum() == pytest.approx(80)


@pytest.mark.parametrize("bound", ["paper", "sharp", "sampled"])
@pytest.mark.slow
def test_a_square_comes_near_the_lq_optimum(bound):
    A, B, T, r, rng = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.0], [0.5]]), 6, 0.5, np.random.default_rng(0)
    x, u = np.zeros((8, T + 1, 2)), rng.normal(size=(8, T, 1))
    for k in range(T):
        x[:, k + 1] = x[:, k] @ A.T + u[:, k] @ B.T + 1e-3 * rng.normal(size=(8, 2))
    model, cost = {"A": A, "B": B, "error_A": 0, "error_B": 0}, {"Q": np.eye(2), "R": [[r]], "squared": True}
    data = drsls.Trajectories.from_arrays(x, u)
    result = drsls.solve(drsls.make_problem(data, horizon=T, x0=[2, 0], model=model, cost=cost, kappa=0, bound=bound))
    value, x, paid = np.eye(2), np.array([2.0, 0]), 4.0
    for _ in range(T):
        value = np.eye(2) + A.T @ np.linalg.inv(np.linalg.inv(value) + B @ B.T / r**2) @ A
        x = A @ x + B @ (u := result.controller.step(x))
        paid += x @ x + (r * u[0]) ** 2
    assert 4 * value[0, 0] <= paid <= min(1.03 * 4 * value[0, 0], result.objective)
    assert any("not the exact square" in line for line in result.certificate.assumptions)


@pytest.mark.parametrize("dwell", [1, 3])
@pytest.mark.slow
def test_a_relay_keeps_its_limit_and_its_dwell(dwell):
    actuators = {"levels": {"u": [0, 1.5]}, "dwell": {"u": dwell}}
    problem = tank_problem(actuators=actuators, loop={"adapt": 0.2})
    y, u, statuses = drive(drsls.Loop(problem), Tank(1), 200, x_ref=[1.3])
    assert set(u) == {0, 1.5} and np.diff(np.flatnonzero(np.diff(u))).min() >= dwell
    assert cvar_by_definition(y[40:] - 1, 0.2) <= 0 and y[40:].mean() > 0.6 and (statuses == "ok").mean() > 0.9
    with pytest.raises(drsls.InputError, match="actuators.levels needs the loop"):
        drsls.solve(problem)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_no_input_is_ever_off_its_levels_or_past_a_limit(seed):
    rng = np.random.default_rng(seed)
    levels, rate, dwell = [0, 20, 45, 70], rng.uniform(50, 80), int(rng.integers(1, 4))
    actuators = {"lower": {"b": 5}, "upper": {"b": 90}, "rate": {"b": rate}, "safe": {"a": 70, "b": 90}}
    actuators |= {"levels": {"a": levels}, "dwell": {"a": dwell}}
    loop = drsls.Loop(rooms(actuators=actuators, constraints=[FUSE, {"beta": 0.2, "lower": {"A": 18, "B": 18}}]))
    x, inputs, statuses = np.full(2, 17.0), [[45, 35]], set()
    for k in range(150):
        reading = np.where(rng.random(2) < 0.1 + (60 < k < 75), rng.choice([np.nan, 1e9, -40]), x)
        inputs.append(loop.step(reading, x_ref=rng.uniform(5, 35, 2)))
        x, statuses = warm(x, inputs[-1], rng), statuses | {loop.status}
    a, b = np.array(inputs[1:]).T
    assert set(a) <= set(levels) and 5 <= b.min() <= b.max() <= 90 and (a + b).max() <= 80 + 1e-7
    assert np.abs(np.diff(b)).max() <= rate + 1e-9 and np.diff(np.flatnonzero(np.diff(a))).min() >= dwell
    assert statuses >= {"relaxed", "fallback"}


def scripted(problem):
    """Heater a is off, or at 30 or more. Both share a supply."""
    m = drsls.build_plan(problem)
    m.supply, m.On = pyo.Param(initialize=120, mutable=True), pyo.Var(range(6), within=pyo.Binary)
    m.Least = pyo.Constraint(range(6), rule=lambda m, k: m.Input[k, "a"] >= 30 * m.On[k])
    m.Most = pyo.Constraint(range(6), rule=lambda m, k: m.Input[k, "a"] <= 100 * m.On[k])
    m.Supply = pyo.Constraint(range(6), rule=lambda m, k: m.Input[k, "a"] + m.Input[k, "b"] <= m.supply)
    m.Extra_Cost = 0.1 * sum(m.On.values())
    return m


def test_the_users_rows_hold_on_both_solvers_and_through_a_save(tmp_path):
    problem, rng, x = rooms(constraints=[]), np.random.default_rng(0), np.full(2, 17.0)
    plans = [scripted(problem) for _ in range(2)]
    loops = [drsls.Loop(problem, instance=m, solver=name) for m, name in zip(plans, ("highs", "glpk"), strict=True)]
    for k in range(14):
        if k == 9:
            loops[0].save(tmp_path / "loop.json")
            plans[0] = scripted(problem)
            loops[0] = drsls.Loop.load(tmp_path / "loop.json", instance=plans[0])
        for m in plans:
            m.supply = 120 if k < 6 else 45
        u, other = (loop.step(x, x_ref=[9, 22]) for loop in loops)
        assert (u[0] < 1e-6 or u[0] > 30 - 1e-6) and u.sum() <= plans[0].supply.value + 1e-6
        assert pyo.value(plans[0].Goal) == pytest.approx(pyo.value(plans[1].Goal), rel=1e-5)
        assert u == pytest.approx(other, abs=1e-3) and pyo.value(plans[0].Input[0, "b"]) == pytest.approx(u[1])
        x = warm(x, u, rng)
    plans[0].supply = -1
    loops[0].step(x)
    assert loops[0].status == "fallback" and [alarm.kind for alarm in loops[0].alarms] == ["no plan"]


def test_validation_counts_a_max_affine_cost():
    level = np.eye(21)[1:11].sum(axis=0)
    problem = oven_problem(oven_log(), cost={"a": [level, -level], "b": [-750, 750]})
    check = analysis.validate_loop(problem, drsls.Loop(problem), runs=2)
    assert 0 < check.cost < check.hold_cost


@pytest.mark.slow
def test_the_house_example_runs(tmp_path, capsys):
    assert run_json(capsys, "example", "house", tmp_path)[0] == 0
    loop = drsls.Loop(drsls.load_problem(tmp_path / "problem.toml"))
    with pytest.raises(drsls.InputError, match="cost.price.heat is a list, which would never advance.*schedule"):
        loop.step([20.0], disturbances=[2.0])
    stated = tomllib.loads((tmp_path / "problem.toml").read_text())
    (band,) = stated["constraints"]
    loop.step(
        [20.0], disturbances=[2.0], prices=stated["cost"]["price"], limits={band["name"]: {"lower": band["lower"]}}
    )
    assert loop.status == "ok" and loop.plan.inputs[16:21].mean() < loop.plan.inputs[:6].mean()


def test_init_suggests_the_levels_of_a_relay(tmp_path, capsys):
    tank, u = Tank(), np.repeat(np.random.default_rng(0).integers(2, size=80), 5)
    pd.DataFrame({"y": [0, *(tank.step(on)[0] for on in u[:-1])], "u": u}).to_csv(tmp_path / "log.csv", index=False)
    run_json(capsys, "init", tmp_path / "log.csv", "--out", tmp_path)
    assert '# levels = { "u" = [0, 1] }' in (tmp_path / "problem.toml").read_text()
