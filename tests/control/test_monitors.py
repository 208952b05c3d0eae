"""Bad readings, actuators that do not follow, and logs that mislead. All plants are simulated."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from arena import jobs, product
from arena.hard_plants import HARD
from arena.plants import PLANTS
from helpers import UNTUNED, Tank, drive, oven, oven_log, oven_problem, tank_problem

import drsls_pyomo as drsls


@pytest.fixture(scope="module")
def built():
    actuators = {"lower": {"u": -2.0}, "upper": {"u": 2.0}, "rate": {"u": 0.8}, "safe": {"u": -1.5}}
    return drsls.Loop(tank_problem(actuators=actuators, sensors={"upper": {"y": 5.0}}, **UNTUNED))


@pytest.fixture
def settled(built):
    loop, tank = copy.deepcopy(built), Tank(1)
    loop.reset([0.0], [0.0])
    drive(loop, tank, 40)
    return loop, tank


def kinds(loop):
    return [(alarm.kind, alarm.column) for alarm in loop.alarms]


def test_set_points_loads_and_a_coarse_sensor_raise_no_alarm():
    log = Tank(noise=0.003).log()
    loop, tank = drsls.Loop(tank_problem(log.assign(y=(log.y / 0.04).round() * 0.04))), Tank(1, noise=0.003)
    loop.reset([0.0], [0.0])
    for k in range(400):
        tank.load = 0.3 * (k >= 300)
        tank.step(loop.step((tank.read() / 0.04).round() * 0.04, x_ref=[0.7 if k // 100 % 2 else -0.3]))
        assert (loop.status, loop.alarms, loop.drifting) == ("ok", (), False)


def test_a_coarse_sensor_that_freezes_just_off_the_set_point_is_found_before_the_input_winds_up():
    plant = PLANTS["tclab"]()
    found = jobs.mishap(plant, product.Looped(plant.task, plant.log(0), plant.reset(0)), 6, "frozen")
    assert found["worst"] < 0.5 and found["fallback"] > 100


@pytest.mark.parametrize("reading", [-3.0, 5.1, 1e300])
def test_a_spike_is_a_missing_reading(settled, reading):
    loop, twin = settled[0], copy.copy(settled[0])
    assert loop.step([reading]) == twin.step([np.nan])
    assert (loop.status, kinds(loop)) == ("fallback", [("rejected", "y")]) and np.isnan(loop.log().y.iloc[-1])
    assert drive(loop, settled[1], 1)[2] == ["ok"] and loop.alarms == ()


def test_a_jump_that_lasts_is_believed_unless_the_sensor_cannot_read_it(settled):
    loop, tank = settled
    twin, statuses = copy.copy(loop), []
    for _ in range(60):
        tank.step(loop.step(tank.read() - 0.6))
        twin.step(tank.read() + 6)
        statuses.append(loop.status)
    assert statuses[:2] == ["fallback"] * 2 and "fallback" not in statuses[2:] and twin.status == "fallback"
    assert tank.state[0] == pytest.approx(1.3, abs=0.08)


def test_a_frozen_sensor_sends_the_input_to_its_safe_place_within_its_rate(settled):
    loop, tank = settled
    inputs = [loop.step([0.65])[0] for _ in range(50)]
    assert (loop.status, kinds(loop), inputs[-1]) == ("fallback", [("frozen", "y")], -1.5)
    assert np.abs(np.diff(inputs)).max() <= 0.8 + 1e-12 and not loop.certificate().certified
    assert drive(loop, tank, 60)[0][-20:].mean() == pytest.approx(0.7, abs=0.03) and loop.alarms == ()


def test_an_oscillation_has_an_alarm_that_ends_with_its_cause(settled):
    (loop, tank), seen = settled, set()
    tank.queue = [0.7] * 4
    for _ in range(150):
        tank.step(loop.step(tank.read()))
        seen |= {(*kind, loop.status) for kind in kinds(loop) if kind[0] == "oscillation"}
    assert ("oscillation", "y", "relaxed") in seen and ("oscillation", "y", "ok") not in seen
    tank.queue = []
    assert np.abs(drive(loop, tank, 200)[0][-60:] - 0.7).mean() < 0.04 and (loop.status, loop.alarms) == ("ok", ())


def test_a_model_that_is_far_off_at_the_limit_is_never_quietly_ok():
    plant = HARD["ph"]()  # a straight line through a few steps has far too small a gain there
    looped = product.Looped(plant.task, plant.step_log(0), plant.reset(0))
    assert jobs.ride(plant, looped, 7)["cvar"] < 0 or (looped.status, kinds(looped.loop)) == (
        "relaxed",
        [("oscillation", "pH")],
    )


def test_the_other_input_takes_over_from_a_dead_one():
    log, rng, x, applied = oven_log(), np.random.default_rng(1), 80.0, None
    share = np.repeat(rng.uniform(0, 1, 200), 3)
    log = log.assign(pump=log.heat * share, rod=log.heat * (1 - share)).drop(columns="heat")
    cost = {"Q": [[1.0]], "x_ref": [80.0], "R": np.diag([0.001, 0.003]), "move": np.eye(2) / 1000}
    loop = drsls.Loop(oven_problem(log, cost=cost, constraints=[{"beta": 0.2, "lower": {"T": 78}}]))
    for _ in range(80):
        applied = loop.step([x], applied=applied) * [0, 1]
        x = oven(x, applied.sum(), rng)
    assert x == pytest.approx(80, abs=0.5) and (loop.status, kinds(loop)) == ("relaxed", [("actuator", "pump")])
    loop.set_actuators(upper={"pump": 0})
    for _ in range(15):
        x = oven(x, (applied := loop.step([x], applied=applied)).sum(), rng)
    assert (applied[0], loop.status, loop.alarms) == (0, "ok", ())


def test_an_unseen_past_is_listed_for_as_long_as_it_matters():
    loop, listed = drsls.Loop(oven_problem(oven_log(delay=3), model={"fit": True, "delay": 3})), []
    for k in range(5):
        loop.step([80.0 + k / 100])
        listed.append(any("at rest" in line for line in loop.certificate().assumptions))
    assert listed == [True, True, True, False, False]


def test_a_disturbance_that_was_not_measured_is_not_logged():
    loop = drsls.Loop(oven_problem(oven_log().assign(room=20 + np.sin(np.arange(600) / 9))))
    for room in ([21.0], [np.nan], None, [19.0]):
        loop.step([80.0], disturbances=room)
    assert np.array_equal(loop.log().room, [21, np.nan, np.nan, 19], equal_nan=True)


@pytest.mark.parametrize("way", [copy.copy, copy.deepcopy, lambda loop: pickle.loads(pickle.dumps(loop))])
def test_a_copy_goes_on_alike_and_apart(settled, way):
    loop, twin = settled[0], way(settled[0])
    assert np.array_equal(drive(twin, Tank(3), 20)[1], drive(loop, Tank(3), 20)[1]) and len(loop.log()) == 60


def test_glitches_in_a_log_are_named_and_left_out():
    log = oven_log()
    log.loc[[150, 420], "T"] = 850.0, -127.0
    problem = oven_problem(log)
    assert problem.model.A.item() == pytest.approx(0.9, abs=0.005) and "row 151, 421" in " ".join(problem.notes)
    assert oven_problem(log, outliers="keep").fit.residual_std.item() > 10
    ranged = oven_problem(log, outliers="keep", sensors={"lower": {"T": 0}, "upper": {"T": 150}})
    assert np.array_equal(ranged.model.A, problem.model.A)


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_are_no_glitches(seed):
    assert len(oven_problem(oven_log(seed=seed, freedom=2.5)).trajectories.values) == 600


@pytest.mark.parametrize("dither", [0.0, 0.1])
def test_a_log_under_plain_feedback_gives_no_certificate(dither):
    rng, co2, people, rows = np.random.default_rng(0), 600.0, 0, []
    for _ in range(1000):
        people = rng.choice([0, 0, 2, 5, 8]) if rng.random() < 0.04 else people
        rows.append((round(co2), round(np.clip((co2 - 500) / 600 + dither * rng.normal(), 0.1, 1), 2)))
        co2 += 14 * people - (0.03 + 0.22 * rows[-1][1]) * (co2 - 420) + 2 * rng.normal()
    data = drsls.read_logs(pd.DataFrame(rows, columns=["co2", "damper"]), states=["co2"], inputs=["damper"])
    cost, model = {"Q": [[1]], "x_ref": [650], "R": [[1]]}, {"fit": True, "lags": 2}
    problem = drsls.make_problem(data, horizon=5, x0=[700], model=model, cost=cost, bound="sampled")
    if dither:
        assert problem.model.B[0, 0] < 0 and drsls.solve(problem).certificate.certified
    else:
        assert drsls.solve(problem).certificate is None
        with pytest.raises(drsls.InputError, match="only follows the outputs.*drsls experiment --inputs damper"):
            drsls.Loop(problem)


def test_a_log_too_short_for_beta_gets_no_certificate_and_the_rows_needed():
    problem = oven_problem(oven_log(150), constraints=[{"beta": 0.01, "upper": {"T": 90}}])
    result, loop = drsls.solve(problem), drsls.Loop(problem)
    assert result.controller is None and "rows" in result.message
    loop.step([80.0])
    assert loop.status == "relaxed" and "too short" in " ".join(loop.certificate().assumptions)


@pytest.mark.parametrize(("beta", "seed"), [(0.2, 0), (0.05, 1), (0.01, 2)])
@pytest.mark.slow
def test_a_design_pressed_against_its_limit_keeps_it(beta, seed):
    limit, cost = {"beta": beta, "upper": {"T": 81.0}}, {"Q": [[1.0]], "x_ref": [82.0]}
    result = drsls.solve(oven_problem(oven_log(seed=seed), constraints=[limit], cost=cost))
    law, rng, x = result.controller, np.random.default_rng(9), np.full((11, 100_000), 80.0)
    for k in range(10):
        x[k + 1] = oven(x[k], np.clip(law.K[k, : k + 1] @ x[: k + 1] + law.offset[k], 0, 100), rng)
    true = np.sort(x[1:].max(axis=0) - 81)[-round(beta * x.shape[1]) :].mean()
    assert -0.4 < true <= result.certificate.constraints[0].cvar_bound
