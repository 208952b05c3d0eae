"""Models with memory: the recursion, the fit, the choice of lags, and the LP."""

import control
import numpy as np
import pandas as pd
import pytest
from helpers import Tank, bounds_of, outcomes, run_json, tank_problem
from scipy import signal

import drsls_pyomo as drsls
from drsls_pyomo import analysis
from drsls_pyomo.core.dynamics import Dynamics


def by_hand(A, B, delay, x0, u0, noise, law):
    """(states, inputs) of x_{k+1} = sum_l A[l] x_{k-l} + B[l] u_{k-delay-l} + w_k, from rest."""
    x, u = {k: np.array(x0) for k in range(-20, 1)}, {k: np.array(u0) for k in range(-20, 0)}
    for k, w in enumerate(noise):
        u[k] = law(k, x[k])
        late = [[u[k - wait - lag][i] for i, wait in enumerate(delay)] for lag in range(len(A))]
        x[k + 1] = w + sum(A[lag] @ x[k - lag] + B[lag] @ late[lag] for lag in range(len(A)))
    return np.array([x[k] for k in range(len(noise) + 1)]), np.array([u[k] for k in range(len(noise))])


def lagged_problem(seed, **changes):
    rng = np.random.default_rng(seed)
    n, m, lags = (int(size) for size in rng.integers([1, 1, 2], [3, 3, 4]))
    A, B, delay = 0.3 * rng.normal(size=(lags, n, n)), rng.normal(size=(lags, n, m)), rng.integers(3, size=m).tolist()
    noise = 0.05 * rng.normal(size=(150, n))
    x, u = by_hand(A, B, delay, np.zeros(n), np.zeros(m), noise, lambda k, x: rng.normal(size=m))
    settings = {
        "horizon": 6,
        "x0": rng.normal(size=n),
        "u0": rng.normal(size=m),
        "model": {"A": A, "B": B, "delay": delay, "error_A": 0.01, "error_B": 0.01},
        "cost": {"Q": np.eye(n), "R": 0.1 * np.eye(m), "move": 0.05 * np.eye(m)},
        "constraints": [{"beta": 0.3, "upper": {"u1": 1.0}, "rate": {"u1": 3.0}}],
        "bound": "sampled",
    }
    return drsls.make_problem(drsls.Trajectories.from_arrays(x, u), **settings | changes), A, B, delay, noise


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_saa_with_lags_is_the_mean_of_plain_simulations_on_every_solver(seed):
    problem, A, B, delay, noise = lagged_problem(seed, feedback={"time_invariant": bool(seed % 2)})
    results = [drsls.solve(problem, method="saa", solver=solver) for solver in ("structured", "highs", "glpk")]
    assert [result.objective for result in results] == pytest.approx([results[0].objective] * 3, rel=1e-5)
    controller, runs, costs = results[0].controller, [], []
    windows = noise[problem.samples.rows[:, None] + np.arange(6)]
    for w in windows:
        controller.reset()
        x, u = by_hand(A, B, delay, problem.x0, problem.u0, w, lambda k, x: controller.step(x))
        runs.append(np.append(x, u))
        costs.append(np.abs(x).sum() + 0.1 * np.abs(u).sum() + 0.05 * np.abs(np.diff([problem.u0, *u], axis=0)).sum())
    assert np.mean(costs) == pytest.approx(results[0].objective) and outcomes(problem, np.array(runs))[1] < 1e-5
    assert np.allclose(analysis.simulate(controller, (np.hstack(A), np.hstack(B)), windows).y, runs)


@pytest.mark.parametrize("seed", range(4))
def test_the_lifted_form_reads_w_off_a_run(seed):
    problem, A, B, delay, noise = lagged_problem(seed)
    x, u = by_hand(A, B, delay, problem.x0, problem.u0, noise[:6], lambda k, x: np.full(problem.m, np.sin(k)))
    on_run, on_past = Dynamics(np.hstack(A), np.hstack(B), delay=tuple(delay)).lifted(6)
    assert np.allclose(on_run @ np.append(x, u) + on_past @ problem.lowered.past[:-1].ravel(), noise[:6].ravel())


@pytest.mark.parametrize("delay", [0, 2, 5])
@pytest.mark.slow
def test_auto_finds_the_lags_and_the_delay_with_a_lagged_disturbance(delay):
    u, d, w = np.random.default_rng(delay).normal(size=(3, 800))
    poles = [1, -1.4, 0.6]
    y = signal.lfilter([0] * (delay + 1) + [0.5, 0.2], poles, u) + signal.lfilter([0, 0.3, -0.1], poles, d)
    log = pd.DataFrame({"y": y + signal.lfilter([0.02], poles, w), "u": u, "d": d})
    problem = tank_problem(log)
    assert (problem.model.lags, problem.model.delay, problem.doubts) == (2, (delay,), ())
    found = np.hstack([problem.model.A, problem.model.B, problem.fit.disturbance_gain])
    assert np.allclose(found, [1.4, -0.6, 0.5, 0.2, 0.3, -0.1], atol=0.01)


def test_a_system_with_hidden_states_keeps_its_response():
    system = control.ss([[0.8, 0.2, 0], [0, 0.4, 0.6], [0, 0, 0.3]], [[0], [0.2], [0.7]], [[1, 0, 0]], 0, True)
    model = {"system": system, "error_A": 0.001, "error_B": 0.001}
    found = tank_problem(model=model).model
    wanted = control.forced_response(system, np.arange(13), np.ones(13)).outputs
    assert found.lags == 3 and np.allclose(found.steering(12)[:13].sum(axis=1), wanted)
    with pytest.raises(drsls.InputError, match='"sampled"'):
        drsls.Loop(tank_problem(model=model, bound="sharp", kappa=0.1))


@pytest.mark.parametrize("bound", ["paper", "sharp"])
def test_the_proofs_cover_lags_on_plants_at_the_corners_of_the_error_bounds(bound):
    rng, T, log = np.random.default_rng(0), 5, Tank(delay=1).log(120)
    A, B, error = np.array([1.2, -0.32]), np.array([0.02, 0.12]), 0.004
    model = {"A": [A], "B": [B], "delay": 1, "error_A": [[error] * 2], "error_B": [[error] * 2]}
    ceiling = [{"beta": 0.2, "upper": {"y": 3.0}}]
    problem = tank_problem(
        log, constraints=ceiling, model=model, bound=bound, kappa=0, horizon=T, actuators=None, x0=[0.3], u0=[0.2]
    )
    result, y, u = drsls.solve(problem), log.y.to_numpy(), log.u.to_numpy()
    for _ in range(40):
        a, b, runs = A + error * rng.choice([-1, 1], 2), B + error * rng.choice([-1, 1], 2), []
        for first in problem.samples.rows:
            xs, us = [0.3, 0.3], [0.2, 0.2]
            result.controller.reset()
            for k in range(first, first + T):
                us.append(result.controller.step([xs[-1]])[0])
                noise = y[k + 1] - a @ [y[k], y[k - 1]] - b @ [u[k - 1], u[k - 2]]
                xs.append(a @ [xs[-1], xs[-2]] + b @ [us[-2], us[-3]] + noise)
            runs.append(xs[1:] + us[2:])
        assert (outcomes(problem, np.array(runs)) <= bounds_of(result.certificate) + 1e-9).all()


def test_without_u0_the_plant_rests_at_the_input_that_holds_x0():
    assert tank_problem(x0=[0.6], u0=None).lowered.input_before == pytest.approx([0.6], abs=0.03)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"fit": True, "lags": 0}, "model.lags"),
        ({"fit": True, "lags": 51}, "limit of 50"),
        ({"fit": True, "delay": -2}, "model.delay"),
        ({"fit": True, "delay": {"y": 1}}, "is an output"),
        ({"A": [[0.5]], "B": [[1]], "error_A": 0, "error_B": 0, "lags": "auto"}, "needs model.fit"),
        ({"A": [[0.5]], "B": [[1]], "error_A": 0, "error_B": 0, "lags": 2}, "model.A must be of shape 1 x 2"),
    ],
)
def test_bad_orders_name_their_key(model, message):
    with pytest.raises(drsls.InputError, match=message):
        tank_problem(model=model)


@pytest.mark.slow
def test_inspect_shows_whether_to_trust_the_model(tmp_path, capsys):
    Tank().log().to_csv(tmp_path / "log.csv", index=False)
    seen = {}
    for lags in ("1", '"auto"'):
        (tmp_path / "p.toml").write_text(
            'horizon = 8\nx0 = [0]\ndata = { files = "log.csv", states = ["y"], inputs = ["u"] }\n'
            f'model = {{ fit = true, lags = {lags} }}\nambiguity.bound = "sampled"\ncost.Q = [[1]]'
        )
        seen[lags] = run_json(capsys, "inspect", tmp_path / "p.toml")[1]
    poor, good = seen.values()
    assert 'model.lags = "auto"' in poor["doubts"][0] and good["doubts"] == []
    assert good["prediction"]["held_out"] and good["prediction"]["error"][0] < 0.5 * poor["prediction"]["error"][0]
    tank = Tank(noise=0)
    true = [tank.step(1.0) for _ in range(8)][-1][0]
    low, high = (good["step_response"][side][0][0] for side in ("low", "high"))
    assert low - 0.01 < true < high + 0.01 and high - low < 0.1


@pytest.mark.parametrize("bend", [0.0, 0.3])
def test_a_nonlinear_plant_fails_a_check(bend):
    tank, log = Tank(), Tank().log()
    log["y"] = [tank.read()[0], *(tank.step(u + bend * u**2)[0] for u in log["u"][:-1])]
    assert any("nonlinear" in doubt for doubt in tank_problem(log).doubts) == bool(bend)
