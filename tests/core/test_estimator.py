"""The estimator, the planner and the term for the model's error, each on its own."""

import copy

import control
import numpy as np
import pytest
from helpers import Tank, drive, oven_log, oven_problem, tank_problem
from scipy.linalg import solve_discrete_are

import drsls_pyomo as drsls
from drsls_pyomo.control.design.estimators import kalman_gain
from drsls_pyomo.control.handle import Handle
from drsls_pyomo.core.estimator import Forecast


def test_the_kalman_gain_is_that_of_the_riccati_equation():
    rng = np.random.default_rng(0)
    A, C, root = rng.normal(size=(4, 4)) / 2, rng.normal(size=(2, 4)), rng.normal(size=(4, 4))
    P = solve_discrete_are(A.T, C.T, root @ root.T, np.eye(2))
    assert np.allclose(kalman_gain(A, C, root @ root.T), A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(2)))


def test_a_forecast_is_the_estimators_own_recursion():
    rng = np.random.default_rng(1)
    A, B, C, K = (rng.normal(size=shape) / 2 for shape in ((3, 3), (3, 1), (2, 3), (3, 2)))
    forecast = Forecast(drsls.Estimator.of(A, B, C, K, centre=[5, 6, 0]), 4)
    ahead, inputs, innovations = rng.normal(size=3), rng.normal(size=(4, 1)), rng.normal(size=(4, 2))
    state, outputs = ahead, []
    for u, e in zip(inputs, innovations, strict=True):
        state = state + B @ u
        outputs.append([5, 6] + C @ state + e)
        state = A @ state + K @ e
    found = forecast(ahead).ravel() + forecast.forced @ inputs.ravel() + forecast.on_innovations @ innovations.ravel()
    assert np.allclose(found, np.ravel(outputs))


def placed_poles(pole):
    """A user's own estimator of the tank: an observer with a load at the input, by pole placement."""
    A, B, C = np.array([[0.8, 0.2, 0], [0, 0.4, 0.6], [0, 0, 1]]), np.array([[0], [0.6], [0]]), np.eye(1, 3)
    return drsls.Estimator.of(A, B, C, control.place(A.T, C.T, pole * np.array([1, 0.9, 0.8])).T, centre=[0, 0])


def test_another_estimator_is_swapped_in_and_its_back_offs_follow(tmp_path):
    distances = {}
    for pole in (0.6, 0.05):  # the quick one passes on more of the sensor's noise
        loop, tank = drsls.Loop(tank_problem(), estimator=placed_poles(pole)), Tank(1)
        loop.reset([0.0], [0.0])
        readings, _, statuses = drive(loop, tank, 200, x_ref=[1.2])
        assert np.sort(readings[50:])[-30:].mean() < 1
        assert np.mean(statuses == "ok") > 0.9
        distances[pole] = 1 - readings[50:].mean()
    assert distances[0.05] > 1.3 * distances[0.6]
    loop.save(tmp_path / "loop.json")
    assert drsls.Loop.load(tmp_path / "loop.json").step([0.9]) == pytest.approx(loop.step([0.9]))


def test_an_exact_system_with_hidden_states_tracks_as_well_as_a_fit():
    system = control.ss([[0.85, 0.15, 0], [0, 0.7, 0.3], [0, 0, 0.5]], [[0], [0], [0.5]], [[1, 0, 0]], 0, True)

    def run(decide, steps, seed):
        rng, x, rows = np.random.default_rng(seed), np.zeros(3), []
        for k in range(steps):
            y = x[0] + 0.03 * rng.normal()
            rows.append((y, u := decide(k, y), x[0]))
            x = system.A @ x + system.B[:, 0] * (u + 0.03 * rng.normal())
        return np.array(rows)

    levels, aims = np.repeat(np.random.default_rng(0).uniform(-1.5, 1.5, 100), 6), np.repeat([0.5, -0.5] * 3, 50)
    log = Tank().log(600)
    log[["y", "u"]], errors = run(lambda k, y: levels[k], 600, 1)[:, :2], []
    for model in ({"system": system, "error_A": 0, "error_B": 0}, {"fit": True, "lags": "auto", "delay": "auto"}):
        loop = drsls.Loop(tank_problem(log, model=model, constraints=[], horizon=12))
        loop.reset([0.0], [0.0])
        errors.append(np.abs(run(lambda k, y, loop=loop: loop.step([y], [aims[k]])[0], 300, 2)[:, 2] - aims).mean())
    assert errors[0] < 1.1 * errors[1]


@pytest.fixture(scope="module")
def pressed():
    limit = {"name": "hot", "beta": 0.2, "per_step": True, "upper": {"T": 81.0}}
    loop = drsls.Loop(oven_problem(oven_log(150), constraints=[limit], cost={"Q": [[1]], "x_ref": [85], "move": [[0]]}))
    loop.reset([80.0], [60.0])
    return loop


def test_a_plan_is_the_models_run_and_stops_a_back_off_short_of_its_limit(pressed):
    loop, model = copy.copy(pressed), Handle(pressed).design.estimator
    loop.step([80.0])
    plan, margins = loop.plan, Handle(loop).planner.bounds[0].margins
    rises = np.convolve(plan.inputs[:, 0] - 60, model.pulses(10).ravel())[:10]
    assert plan.met
    assert plan.outputs[1:, 0] == pytest.approx(80 + rises)
    assert margins[0] == pytest.approx(0.1 * 1.4, rel=0.5)  # the CVaR(0.2) of the oven's noise
    assert 81 - margins[0] - 0.1 < plan.outputs[1, 0] <= 81 - margins[0] + 1e-6


def test_the_term_for_the_models_error_grows_with_the_distance_and_covers_a_refit(pressed):
    bound, rows = Handle(pressed).planner.bounds[0], Handle(pressed).design.limit_rows
    step = np.zeros_like(pressed.plan.distances)
    assert not bound.model_error(step, rows).any()
    step[0, -1] = 20  # in the first input
    term, for_sample = bound.model_error(step, rows)[0], bound.scenarios.allowance[rows, 0][0]
    assert bound.model_error(2 * step, rows)[0] >= 2 * term
    scatter = np.std([20 * oven_problem(oven_log(150, seed)).model.B[0, 0] for seed in range(20)])
    assert 1.5 * scatter < np.sqrt((term + for_sample) ** 2 - for_sample**2) < 5 * scatter  # the two add as squares


@pytest.mark.slow
def test_the_reported_margins_agree_with_plain_simulation():
    loop = drsls.Loop(tank_problem(Tank(delay=2).log(600), constraints=[], horizon=12, loop={"ignore": ["rejected"]}))
    (low, high), late = loop.stability.gain_margin, loop.stability.delay_steps

    def swing(gain, delay):
        twin, tank = copy.copy(loop), Tank(noise=0, delay=delay)
        twin.reset([0.0], [0.0])
        return np.ptp([tank.step(gain * twin.step(tank.read(), x_ref=[0.3])) for _ in range(400)][-60:])

    assert low <= 0.5 and 1.9 < high < 10
    assert max(swing(0.8 * high, 2), swing(low, 2), swing(1, 2 + max(late - 1, 0))) < 0.05
    assert min(swing(1.3 * high, 2), swing(1, 2 + 2 * late + 3)) > 0.1
