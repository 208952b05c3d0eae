"""Simulated logs whose verdict, or whose fit, is easily got wrong."""

import numpy as np
import pandas as pd
import pytest
from arena import column
from helpers import ROOT
from scipy.signal import lfilter

import drsls_pyomo as drsls

pytestmark = pytest.mark.slow


def lagged(values, rows):
    return lfilter([0, 1 - np.exp(-1 / rows)], [1, -np.exp(-1 / rows)], values)


def noise(count, size, seed=0):
    return size * np.random.default_rng(seed).normal(size=count)


def found(y, u):
    return drsls.identify(pd.DataFrame({"y": y, "u": u}), outputs=["y"], inputs=["u"]).gains.iloc[0]


def under_pi(aims):
    """A gain of 2, a lag of 15 rows and one row of dead time. The set point gives no kick."""
    loads, errors = lagged(noise(len(aims), 6, 1), 60), noise(len(aims), 0.08)
    level, total, valves, readings = 0.0, 0.0, [0.0], []
    for aim, load, error in zip(aims, loads, errors, strict=True):
        readings.append(level + error)
        total += (aim - readings[-1]) / 15
        valves.append(total - readings[-1])
        level += (2 * (valves[-2] + load) - level) / 15
    return np.array(readings), np.array(valves[1:])


@pytest.mark.parametrize("late", [-3, 0, 1, 3])
def test_routine_data_are_refused_however_the_columns_are_out_of_step(late):
    y, u = under_pi(np.zeros(1200))
    with pytest.raises(drsls.InputError, match="pure feedback") as refusal:
        found(np.roll(y, late)[5:-5], u[5:-5])
    assert "delay = -1" not in str(refusal.value)


@pytest.mark.parametrize("steps", [0, 1])
@pytest.mark.parametrize("logger_noise", [(0, 0, 0, 0), (0, 0, 0.15, 0.03), (0.03, 0.03, 0, 0)])
def test_with_two_loops_closed_each_input_needs_a_motion_of_its_own(steps, logger_noise):
    log = column.log(2, steps=steps)[column.OUTPUTS + column.INPUTS]
    log += np.random.default_rng(2).normal(size=log.shape) * logger_noise
    with pytest.raises(drsls.InputError, match="'FC202.OP' only follow"):
        drsls.identify(log, outputs=column.OUTPUTS, inputs=column.INPUTS)


def test_set_point_steps_show_the_plant_though_they_were_not_logged():
    pair = found(*under_pi(6.0 * (np.arange(1200) // 130 % 2)))
    assert pair.low < 2 < pair.high and pair.gain == pytest.approx(2, rel=0.15)


def test_a_few_steps_by_hand_that_reach_both_ends_of_the_log():
    u = np.convolve(np.repeat([0, 15, -15, 15, -15, 4, -15], 70), np.ones(3) / 3, "valid")
    assert found(1.5 * lagged(u, 2) + noise(len(u), 0.1), u).gain == pytest.approx(1.5, rel=0.01)


def test_an_effect_in_the_same_row_keeps_its_sign():
    u = np.tile(np.repeat([0.0, 8, 0, -8], [80, 25, 80, 25]), 3)
    assert found(0.02 * u + 0.01 * lagged(u, 8) + noise(len(u), 0.001), u).gain == pytest.approx(0.03, rel=0.05)


@pytest.mark.parametrize("every", [1, 15])
def test_one_step_from_rest_at_the_very_start(every):
    u = 40.0 * (np.arange(4500) >= 15)
    y = 0.5 * lagged(lagged(u, 800), 150) + noise(4500, 0.1) + lagged(noise(4500, 3, 1), 300)
    pair = found(y[::every], u[::every])
    assert pair.low > 0 and pair.gain == pytest.approx(0.5, rel=0.15)


def test_repeated_readings_are_neither_glitches_nor_a_dead_time(caplog):
    u = np.repeat(np.random.default_rng(0).uniform(-10, 10, 14), 93)[:1296]
    pair = found(np.repeat((2 * lagged(u, 12) + noise(1296, 0.05))[::8], 8), u)
    assert pair.time_constant == pytest.approx(12, rel=0.15) and "glitch" not in caplog.text


def test_fit_alone_is_the_fit_of_identify_and_a_proof_gives_up_a_lag_that_misleads():
    log = drsls.read_logs(ROOT / "data" / "oven_log.csv", outputs=["Air"], inputs=["Heater"], time="Timestamp")
    task = {"horizon": 10, "cost": {"Q": [[1]]}, "model": {"fit": True}}
    gain = drsls.identify(log).gains.gain.iloc[0]
    assert drsls.make_problem(log, **task).model.gains.gain.iloc[0] == gain
    assert drsls.make_problem(log, **task, kappa=0.01).model.gains.gain.iloc[0] == pytest.approx(gain, rel=0.05)
    assert drsls.make_problem(log, **task | {"model": {"fit": True, "lags": 1}}).model.lags == 1


def test_an_output_that_never_moves_is_refused():
    with pytest.raises(drsls.InputError, match="no effect"):
        found(np.ones(200), np.repeat(noise(20, 1), 10))
