"""Plant tests that are not a rich train of steps: a few steps, ramps, or sines."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import drsls_pyomo as drsls

ROWS = np.arange(1000)


def lagged(values, *times):
    for keep in np.exp(-1 / np.array(times)):
        values = lfilter([0, 1 - keep], [1, -keep], values)
    return values


def identified(y, u):
    return drsls.identify(pd.DataFrame({"y": 50 + y, "u": 50 + u}).round(3), outputs=["y"], inputs=["u"], downsample=1)


@pytest.mark.parametrize("kind", ["ramps", "sines", "a slow valve's position"])
def test_a_smooth_input_is_not_taken_for_feedback(kind):
    rng = np.random.default_rng(0)
    u = {
        "ramps": np.interp(ROWS, ROWS[::50], rng.normal(0, 10, 20)),
        "sines": sum(2 * np.sin(2 * np.pi * k * ROWS / len(ROWS) + rng.uniform(0, 7)) for k in range(1, 55)),
        "a slow valve's position": lagged(np.repeat(rng.uniform(-20, 20, 25), 40), 20, 20),
    }[kind]
    y = 1.5 * lagged(u, 20, 4) + 10 * lagged(rng.normal(size=len(u)), 100) + rng.normal(0, 0.1, len(u))
    assert identified(y, u).gains.gain.item() == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize("habit", ["plain", "outputs logged late", "input interpolated", "coarse sensor"])
def test_a_smooth_input_under_integral_control_still_is(habit):
    rng = np.random.default_rng(0)
    x = error = valve = 0.0
    y, u = np.zeros((2, len(ROWS)))
    for k, load in enumerate(30 * lagged(rng.normal(size=len(ROWS)), 100)):
        y[k] = x + 0.01 * rng.normal()
        error -= 0.2 * (y[k] + error)
        u[k] = valve = valve + 0.01 * error
        x += 0.05 * (valve + load - x)
    logged = {
        "plain": (y, u),
        "outputs logged late": (y[:-2], u[2:]),
        "input interpolated": (y, np.interp(ROWS, ROWS[::10], u[::10])),
        "coarse sensor": (y.round(), u),
    }
    with pytest.raises(drsls.InputError, match="only follows the outputs"):
        identified(*logged[habit])


@pytest.mark.slow
def test_three_steps_show_a_slow_lag_as_one():
    u, errors = np.select([ROWS[:600] >= k for k in (400, 200, 20)], [30, -35, 40], -40.0), []
    truth = 0.5 * lagged(np.ones(226), 150, 20)[1:]
    for rng in map(np.random.default_rng, range(8)):
        y = 0.5 * lagged(u + 40, 150, 20) + 6 * lagged(rng.normal(size=len(u)), 300, 20) + rng.normal(0, 0.15, len(u))
        errors.append(np.abs(identified(y, u).system.step_response(225).ravel() - truth).max() / truth[-1])
    assert max(errors) < 0.2, errors


@pytest.mark.parametrize("seed", range(6))
def test_a_slow_drift_is_not_laid_to_a_few_steps(seed):
    rng = np.random.default_rng(seed)
    drift = 50 * lagged(rng.normal(size=300), 50, 20) + rng.normal(0, 0.1, 300)
    with pytest.raises(drsls.InputError, match="no effect that the log can show"):
        identified(drift, np.repeat(rng.uniform(-10, 10, 4), 75))


def test_an_effect_that_a_drift_hides_is_within_its_interval_and_warned_of():
    rng, u = np.random.default_rng(1), np.repeat([-10.0, 10, -5, 5], 100)
    hidden = 0.2 * lagged(u, 80, 20) + 50 * lagged(rng.normal(size=400), 50, 20)
    log = pd.DataFrame({"y": lagged(u, 10), "z": hidden, "u": u}) + rng.normal(0, 0.1, (400, 3)) * [1, 1, 0]
    model = drsls.identify(log, outputs=["y", "z"], inputs=["u"], downsample=1)
    assert model.gains.loc[("z", "u"), "gain"] == 0 and model.gains.loc[("z", "u"), "high"] > 0.2
    assert any("how the inputs move 'z'" in warning for warning in model.warnings)
