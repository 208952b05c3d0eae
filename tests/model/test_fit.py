"""The fitted model and its error bounds."""

import numpy as np
import pandas as pd
import pytest

import drsls_pyomo as drsls
from drsls_pyomo.analysis import collect, draw_noise

A, B = np.array([[0.9, 0.1], [0.0, 0.8]]), np.array([[0.1], [0.5]])


def fitted(data, confidence=0.9):
    return drsls.make_problem(
        data, horizon=3, x0=[0, 0], model={"fit": True, "confidence": confidence}, cost={"Q": np.eye(2)}, kappa=0
    )


def logged(runs=20, steps=10, seed=0, gain=(-0.1, -0.2), excitation=0.5, noise=None):
    noise = draw_noise(runs, steps, 2, 0.05, seed=[seed, 0]) if noise is None else noise
    return collect((A, B), [gain], [1, -1], noise, draw_noise(runs, steps, 1, excitation, seed=[seed, 1]))


def test_estimates_are_least_squares_with_an_offset_and_disturbances():
    rng = np.random.default_rng(0)
    x, u, d = np.zeros((300, 2)), 1e3 * rng.normal(size=(300, 1)), 20 + rng.normal(size=(300, 1))
    for k in range(299):
        x[k + 1] = A @ x[k] + 1e-3 * B @ u[k] + [0.2, -0.1] * d[k] + [3, 1] + 0.05 * rng.normal(size=2)
    frame = pd.DataFrame(np.hstack([x, u, d]), columns=list("abud"))
    problem = fitted(drsls.read_logs(frame, states=["a", "b"], inputs=["u"], disturbances=["d"]))
    reference = np.linalg.lstsq(np.hstack([x, u, d, np.ones((300, 1))])[:-1], x[1:], rcond=None)[0].T
    model, fit = problem.model, problem.fit
    assert np.allclose(np.column_stack([model.A, model.B, fit.disturbance_gain, fit.offset]), reference)
    assert np.allclose(problem.scale, [*x[:-1].std(axis=0), u[:-1].std()]) and not [
        w for w in problem.warnings if "x0" not in w
    ]


@pytest.mark.parametrize(("runs", "steps", "confidence"), [(20, 10, 0.9), (1, 300, 0.9), (20, 10, 0.6)])
@pytest.mark.slow
def test_bounds_cover_the_plant_at_about_their_confidence(runs, steps, confidence):
    models = [fitted(logged(runs, steps, seed), confidence).model for seed in range(200)]
    covered = np.mean([(abs(m.A - A) <= m.error_A).all() and (abs(m.B - B) <= m.error_B).all() for m in models])
    assert confidence - 0.04 <= covered <= min(confidence + 0.2, 0.995)


def test_repeating_each_run_within_itself_adds_no_confidence():
    """Bounds that took the steps for independent would shrink to a third."""
    once = logged()
    copies = np.repeat(once.values.reshape(20, 11, 3), 9, axis=0).reshape(-1, 3)
    repeated = drsls.Trajectories(copies, 11 * np.arange(181), np.repeat(once.runs, 9), once.states, once.inputs)
    assert np.allclose(fitted(repeated).model.entry_errors, fitted(once).model.entry_errors)


def test_warnings_name_what_weakens_the_certificate():
    coloured = draw_noise(1, 400, 2, 0.05).cumsum(axis=1)
    frame = pd.DataFrame(logged(1, 200).values, columns=list("abu")).assign(twin=lambda f: 2 * f.u)
    for data, phrase in (
        (logged(excitation=0), "pure feedback"),
        (logged(excitation=0, gain=(0, 0)), "'u1' is constant"),
        (logged(1, 400, noise=coloured), "coloured"),
        (drsls.read_logs(frame, states=["a", "b"], inputs=["u", "twin"]), "collinear"),
    ):
        assert any(phrase in warning for warning in fitted(data).warnings)


@pytest.mark.parametrize(("share", "warned"), [(0.0, False), (0.2, True), (-0.2, True)])
def test_a_little_colour_in_a_long_log_is_warned_of(share, warned):
    white = draw_noise(1, 3001, 2, 0.05)
    problem = fitted(logged(1, 3000, noise=white[:, 1:] + share * white[:, :-1]))
    assert any("coloured" in warning for warning in problem.warnings) == warned


@pytest.mark.parametrize("gain", [(-0.1, -0.2), (0, 0)])
def test_what_the_data_cannot_show_is_not_claimed(gain):
    problem = fitted(logged(excitation=0, gain=gain))
    model = problem.model
    assert (abs(model.A - A) <= model.error_A).all() and (abs(model.B - B) <= model.error_B).all()
    assert drsls.solve(problem, bound="paper").status == "infeasible"


def test_too_little_data_is_refused():
    with pytest.raises(drsls.InputError, match="at least 8 steps"):
        fitted(logged(1, 5))
