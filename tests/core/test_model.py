"""A model apart from any task, and values that come by their labels."""

import numpy as np
import pandas as pd
import pytest
from arena import column
from helpers import Tank, oven_log, oven_problem
from scipy.signal import lfilter

import drsls_pyomo as drsls

ROLES = {"outputs": ["y"], "inputs": ["u"]}


@pytest.fixture(scope="module")
def log():
    return Tank(delay=3).log(600).set_index(pd.date_range("2026-01-01", periods=600, freq="10s"))


@pytest.fixture(scope="module")
def model(log):
    return drsls.identify(log, **ROLES)


def test_gains_are_in_real_time_and_cover_the_plant(model):
    found = model.gains.loc[("y", "u")]
    assert found.low - 0.01 < 1 < found.high + 0.01
    assert found.time_constant + found.dead_time == pytest.approx(10 * (3 + 5 + 1 / 0.6 - 0.5), rel=0.1)
    assert model.to_ss().dcgain() == pytest.approx(found.gain, rel=1e-3)


def test_a_saved_model_serves_many_tasks(model, log, tmp_path):
    model.save(tmp_path / "model.json")
    keys = {"horizon": 12, "cost": {"Q": {"y": 1}, "x_ref": {"y": 0.5}, "move": {"u": 0.1}}, "loop": {"adapt": 0.2}}
    problems = [drsls.make_problem(log, model=own, **keys) for own in (model, {"file": tmp_path / "model.json"})]
    loops = list(map(drsls.Loop, problems))
    assert loops[0].step([0.0]) == pytest.approx(loops[1].step([0.0]))
    assert max(len(repr(one)) for one in (model, problems[0], loops[0], loops[0].plan, loops[0].certificate())) < 200


def test_a_hole_in_a_frames_clock_splits_the_run(log):
    assert drsls.read_logs(log.drop(log.index[100:130]), **ROLES).lengths.tolist() == [100, 470]


def test_a_series_is_read_by_its_labels():
    log = oven_log().assign(air=lambda own: lfilter([0, 0.3], [1, -0.7], own.heat) + np.cos(np.arange(600) ** 2))
    data = drsls.read_logs(log, outputs=["T", "air"], inputs=["heat"])
    problem = drsls.make_problem(data, horizon=5, model={"fit": True}, cost={"Q": {"T": 1}, "x_ref": {"T": 80}})
    inputs = [drsls.Loop(problem).step(x) for x in ([70, 50], pd.Series({"air": 50, "T": 70}), {"air": 50, "T": 70})]
    assert inputs[0] == inputs[1] == inputs[2]


def under_pi(rows=3000, steps=0.0):
    """Routine running of a plant with a gain of 1.5, under a wandering load."""
    rng, x, total, table = np.random.default_rng(0), 0.0, 0.0, []
    for k, load in enumerate(lfilter([0.1], [1, -0.99], rng.normal(size=rows))):
        y, aim = x + 0.05 * rng.normal(), steps * (k // 200 % 2)
        total += 0.05 * (aim - y)
        table.append((y, total + 0.6 * (aim - y)))
        x += 0.1 * (1.5 * table[-1][1] + load - x)
    return pd.DataFrame(table, columns=["y", "u"]).round(2)


def test_routine_feedback_gives_no_model_until_the_set_point_moves_or_the_sign_is_stated():
    with pytest.raises(drsls.InputError, match="drsls experiment --inputs u"):
        drsls.identify(under_pi(), **ROLES)
    assert drsls.identify(under_pi(steps=2), **ROLES).gains.gain.item() == pytest.approx(1.5, rel=0.25)
    stated = drsls.identify(under_pi(), **ROLES, signs={"y": {"u": 1}})
    assert stated.gains.gain.item() > 0 and stated.doubts


@pytest.mark.parametrize("seed", [0, 3, 9])
@pytest.mark.slow
def test_two_set_point_steps_in_two_days_under_pi_give_intervals_that_cover(seed):
    log = column.log(seed, steps=2)
    gains = drsls.identify(log, outputs=column.OUTPUTS, inputs=column.INPUTS, time="Time", downsample=1).gains
    assert ((gains.low < column.GAINS.ravel()) & (column.GAINS.ravel() < gains.high)).all()


@pytest.mark.slow
def test_a_dose_that_comes_with_each_load_keeps_its_sign_and_no_reading_is_dropped():
    rng, rows = np.random.default_rng(0), 3000
    load = rng.uniform(10, 30, rows) * (np.arange(rows) % 130 == 40)
    dose = 0.2 * np.repeat(rng.uniform(size=50), 60) + 0.1 * load * rng.uniform(0.7, 1.3, rows)
    quick, slow = (np.poly([pole] * 3) for pole in (0.85, 0.95))
    y = lfilter([0, 50 * quick.sum()], quick, load) - lfilter([0, 400 * slow.sum()], slow, dose)
    y += lfilter([0.3], np.poly([0.7, 0.9]), rng.normal(size=rows))
    data = drsls.read_logs(pd.DataFrame({"y": y, "u": dose, "load": load}), **ROLES, disturbances=["load"])
    model = {"fit": True, "lags": "auto", "delay": "auto"}
    problem = drsls.make_problem(data, horizon=20, model=model, cost={"Q": [[1]]})
    assert problem.model.gains.gain.tolist() == pytest.approx([-400, 50], rel=0.25)
    assert len(problem.trajectories.values) == rows


def test_a_limit_on_an_output_that_the_log_leaves_unexplained_gives_no_loop():
    log = Tank().log(200).assign(z=lfilter([1], [1, -0.98], np.random.default_rng(4).normal(size=200)))
    data, model = drsls.read_logs(log, outputs=["y", "z"], inputs=["u"]), {"fit": True, "lags": "auto"}
    problem = drsls.make_problem(
        data,
        horizon=8,
        model=model | {"signs": {"y": {"u": 1}}},
        cost={"Q": {"y": 1}},
        constraints=[{"name": "cap", "beta": 0.2, "upper": {"z": 5}}],
    )
    with pytest.raises(drsls.InputError, match="'z'.*'cap'"):
        drsls.Loop(problem)


def test_a_fitted_balance_starts_with_no_load_and_raises_no_alarm():
    rng, stock, orders, sales = np.random.default_rng(0), [60.0], [20.0] * 2, []
    for _ in range(400):
        sales.append(rng.poisson(20))
        orders.append(max(120 - stock[-1] - sum(orders[-2:]) + 5 * rng.normal(), 0))
        stock.append(stock[-1] + orders[-3] - sales[-1])
    log = pd.DataFrame({"T": stock[:-1], "heat": orders[2:], "room": sales})
    model, cost = {"fit": True, "delay": "auto"}, {"Q": [[1]], "x_ref": [60]}
    loop = drsls.Loop(oven_problem(log, model=model, cost=cost, constraints=[], loop={}))
    loop.reset([60], [35])
    stock, orders = [60.0], [35.0] * 2
    for _ in range(60):
        orders.append(loop.step([stock[-1]], disturbances=[20])[0])
        stock.append(stock[-1] + orders[-3] - rng.poisson(20))
        assert not loop.alarms
    assert np.mean(stock[5:]) == pytest.approx(60, abs=5)


def test_a_quick_plant_behind_a_long_dead_time_has_no_glitches():
    rng = np.random.default_rng(0)
    u = np.repeat(np.resize([8.0, -8.0], 20) * rng.uniform(0.5, 1, 20), rng.integers(25, 60, 20))
    y = lfilter([0] * 15 + [0.7], [1, -0.3], u) + 0.1 * rng.normal(size=len(u))
    data, model = (
        drsls.read_logs(pd.DataFrame({"y": y, "u": u}), **ROLES),
        {"fit": True, "lags": "auto", "delay": "auto"},
    )
    problem = drsls.make_problem(data, horizon=20, model=model, cost={"Q": [[1]]})
    assert len(problem.trajectories.values) == len(u)
    assert problem.model.gains.gain.item() == pytest.approx(1, abs=0.02)
