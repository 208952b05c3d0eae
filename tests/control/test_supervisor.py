"""Whatever a guard does ends with its cause, or holds an alarm. All plants are simulated."""

import copy

import events
import numpy as np
import pandas as pd
import pytest
from helpers import oven, oven_log, oven_problem
from scipy.signal import lfilter

import drsls_pyomo as drsls

RANGE = {"lower": {"heat": 0}, "upper": {"heat": 100}}
TRACKING = {"Q": [[1.0]], "x_ref": [80.0]}


def build(log=None, actuators=None, **changes):
    keys = {"actuators": RANGE | (actuators or {}), "cost": TRACKING, "constraints": [], "loop": {}} | changes
    return drsls.Loop(oven_problem(oven_log() if log is None else log, **keys))


@pytest.fixture(scope="module")
def built():
    return build(actuators={"safe": {"heat": 10}})


class Rig:
    def __init__(self, loop):
        self.loop, self.x, self.rng = copy.deepcopy(loop), 80.0, np.random.default_rng(1)
        self.loop.reset([80.0], [60.0])
        self.run(20)

    def run(self, steps, aim=80.0, sensor=lambda k, x: x, valve=lambda u: u):
        rows = []
        for k in range(steps):
            u = self.loop.step([sensor(k, self.x)], x_ref=[aim(k) if callable(aim) else aim])[0]
            self.x = oven(self.x, valve(u), self.rng)
            rows.append((self.x, u, self.loop.status, "; ".join(alarm.kind for alarm in self.loop.alarms)))
        return pd.DataFrame(rows, columns=["x", "u", "status", "alarms"])

    def recovers(self):
        end = self.run(250)[-20:]
        return abs(end.x.mean() - 80) < 0.3 and set(end.status) == {"ok"} and not end.alarms.any()


def test_a_probe_that_falls_out_ends_at_the_safe_input_until_a_person_comes(built):
    rig, noise = Rig(built), 0.1 * np.random.default_rng(0).normal(size=300)
    run = rig.run(300, sensor=lambda k, x: 25 + 55 * 0.8**k + noise[k])
    assert run.u.iloc[-1] == 10 and run.status.iloc[-1] == "fallback" and (run.u > 99).sum() < 80
    assert any(alarm.kind == "no response" and "acknowledge" in alarm.message for alarm in rig.loop.alarms)
    rig.loop.acknowledge()
    assert rig.recovers()


def test_a_set_point_out_of_reach_is_saturated_for_as_long_as_it_lasts(built):
    rig = Rig(built)
    assert "saturated" in rig.run(150, aim=140).alarms.iloc[-1]
    assert rig.recovers()


def test_an_output_far_outside_the_log_has_an_alarm():
    rig = Rig(build(loop={"ignore": ["no response"]}))
    assert "outside the log" in rig.run(150, valve=lambda u: u + 130).alarms.iloc[-1]
    assert rig.recovers()


def test_a_sensor_at_the_end_of_its_range_still_says_at_least_this(built):
    run = Rig(built).run(200, sensor=lambda k, x: min(x, 83), valve=lambda u: u + 45)
    assert abs(run.x[-30:].mean() - 80) < 0.5


def test_a_sensor_that_reports_on_change_is_not_frozen():
    def on_change(k, x, last=[0.0]):  # noqa: B006
        last[0] = x if abs(x - last[0]) > 0.5 else last[0]
        return last[0]

    log = oven_log()
    run = Rig(build(log.assign(T=[on_change(0, x) for x in log["T"]]))).run(600, sensor=on_change)
    assert not run.alarms.any()


def test_each_reading_of_a_slow_sensor_is_used(built):
    run = Rig(built).run(400, sensor=lambda k, x: np.nan if k % 5 else x, valve=lambda u: u - 12)
    assert abs(run.x[-100:].mean() - 80) < 0.5


def test_while_the_innovations_drift_the_status_is_relaxed_and_afterwards_nothing_is_detuned(built):
    rig, noise, aim = Rig(built), 0.4 * np.random.default_rng(0).normal(size=200), lambda k: 80 + 4 * (k // 30 % 2)
    assert rig.run(200, sensor=lambda k, x: x + noise[k]).status.iloc[-1] == "relaxed" and rig.loop.drifting
    assert rig.recovers()
    fresh = Rig(built)
    fresh.rng = copy.deepcopy(rig.rng)
    errors = [np.abs(one.run(120, aim).x - aim(np.arange(120))).mean() for one in (rig, fresh)]
    assert errors[0] < 1.15 * errors[1]


def test_sensor_noise_takes_nothing_that_an_unstable_plant_needs():
    def run(decide, steps, noise):
        rng, x, rows = np.random.default_rng(0), 80.0, []
        for k in range(steps):
            rows.append((y := x + noise * rng.normal(), u := decide(k, y)))
            x = 80 + 1.08 * (x - 80) + 0.1 * (u - 60) + 0.05 * rng.normal()
        return pd.DataFrame(rows, columns=["T", "heat"])

    aims = np.repeat(np.random.default_rng(1).uniform(76, 84, 60), 10)
    loop = build(run(lambda k, y: 60 - 4 * (y - aims[k]), 600, 0.03))
    loop.reset([80.0], [60.0])
    assert run(lambda k, y: loop.step([y])[0], 600, 0.3)["T"].sub(80).abs().max() < 3


def test_a_monitor_can_be_switched_off():
    rig = Rig(build(loop={"ignore": ["saturated", "outside the log"]}))
    assert not rig.run(150, aim=140).alarms.any()


@pytest.fixture(scope="module")
def learner():
    limit = {"name": "hot", "beta": 0.2, "per_step": True, "upper": {"T": 90.0}}
    return build(loop={"learn": True}, constraints=[limit])


def rounds(k):
    return 76 + 8 * (k // 40 % 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "event",
    [
        {"valve": lambda u: 60},
        {"sensor": lambda k, x: 79 + 0.1 * np.sin(k * k)},
        {"sensor": lambda k, x: x + 8 * (k % 50 < 3)},
        {"sensor": lambda k, x: round(x / 2) * 2, "aim": 80.0},
    ],
    ids=["dead heater", "stuck sensor", "transients", "coarse and quiet"],
)
def test_nothing_harmful_is_learnt_from_an_event(learner, event):
    rig, fresh = Rig(learner), Rig(learner)
    rig.run(600, **{"aim": rounds} | event)
    rig.run(400, rounds)
    runs = [one.run(240, rounds) for one in (rig, fresh)]
    errors = [np.abs(run.x - rounds(np.arange(240)))[40:].mean() for run in runs]
    assert errors[0] < 1.15 * errors[1] and not runs[0].alarms.any()
    assert 0 < 90 - rig.run(100, aim=95).x[-50:].mean() < 1


def test_a_move_is_none_or_at_least_the_least_one():
    run = Rig(build(actuators={"least_move": {"heat": 10}})).run(300, aim=84)
    moves = run.u.diff().abs().dropna()
    assert abs(run.x[50:].mean() - 84) < 1
    assert ((moves < 1e-9) | (moves > 10 - 1e-6)).all() and 0 < (moves > 1).mean() < 0.35


@pytest.mark.slow
def test_a_long_dwell_leaves_no_offset():
    run = Rig(build(actuators={"levels": {"heat": list(range(0, 101, 5))}, "dwell": {"heat": 6}})).run(500, 82)
    assert abs(run.x[100:].mean() - 82) < 0.5  # on one level it would be 2


def test_a_heater_and_a_cooler_are_never_on_together():
    rng = np.random.default_rng(0)
    heat, cool = np.repeat(rng.uniform(0, 100, (2, 100)), 5, axis=1)
    log = pd.DataFrame({"heat": heat, "cool": cool})
    log["T"] = 80 + lfilter([0, 0.03], [1, -0.9], heat - cool + 3 * rng.normal(size=500))
    ends = {"lower": {"heat": 0, "cool": 0}, "upper": {"heat": 100, "cool": 100}, "exclusive": [["heat", "cool"]]}
    loop, x = build(log, ends), 80.0
    for aim in np.repeat([86, 74, 80], 40):
        u = loop.step([x], x_ref=[aim])
        x = 80 + 0.9 * (x - 80) + 0.03 * (u[0] - u[1]) + 0.1 * rng.normal()
        assert u.min() < 1e-9
    assert abs(x - 80) < 1


@pytest.mark.slow
def test_after_random_events_it_recovers_or_holds_an_alarm_and_c_agrees():
    found = events.summary(events.on_one_plant(1, events=6)).loc["all"]
    assert found["steps"] > 1500
    assert not found[["silently wrong", "long unnoticed", "worse", "differences"]].any()


@pytest.mark.slow
def test_when_two_outputs_give_no_response_in_turn_the_loop_is_back_with_the_power():
    rng = np.random.default_rng(29)
    plant = events.Plant.drawn(rng)
    loop = plant.loops(rng)[0]
    loop.reset(plant.x, [events.REST] * 2)
    assert events.lived(plant, loop, None, "no power", 95, seed=0)["recovered"]
    assert loop.log()[["y0", "y1"]].isna().all(axis=1).any()
