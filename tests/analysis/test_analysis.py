"""Simulation, validation, studies and plots."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import load_case, outcomes, random_controller, random_problem, step_through, true_disturbances
from matplotlib.figure import Figure
from scipy import stats

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.analysis.validation import interval
from drsls_pyomo.analysis.worst_plant import worst_plants
from drsls_pyomo.core.dynamics import Dynamics
from drsls_pyomo.reproduce.experiments import mismatch_case
from drsls_pyomo.support.executors import local_executor


def test_vectorised_simulation_equals_stepping():
    problem = random_problem(3, horizon=5)
    controller, (A, B) = (random_controller(problem, np.random.default_rng(0)), (problem.model.A, problem.model.B))
    noise = analysis.draw_noise(4, 5, problem.n)
    stepped = [step_through(controller, A, B, problem.x0, w) for w in noise]
    for plant in ((A, B), lambda x, u: x @ A.T + u @ B.T):
        assert np.allclose(analysis.simulate(controller, plant, noise).y, stepped)


def test_noise_is_seeded_and_of_its_kind():
    gaussian, heavy = (analysis.draw_noise(20_000, 5, 2, [1, 3], kind=kind) for kind in ("gaussian", "student-t"))
    assert (gaussian == analysis.draw_noise(20_000, 5, 2, [1, 3])).all()
    assert gaussian.std(axis=(0, 1)) == pytest.approx([1, 3], rel=0.02)
    assert np.quantile(heavy[..., 0], 0.995) == pytest.approx(stats.t.ppf(0.995, 3) / 3**0.5, rel=0.06)
    assert (analysis.draw_noise(2, 3, 1, 2.0, kind=lambda rng, shape: np.ones(shape)) == 2).all()


def test_wasserstein_against_other_routes():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=7), rng.normal(size=12)
    assert analysis.wasserstein(first, second) == pytest.approx(stats.wasserstein_distance(first, second))
    first, second = rng.normal(size=(2, 5, 3))
    brute = min(np.abs(first - second[list(order)]).sum() / 5 for order in itertools.permutations(range(5)))
    assert analysis.wasserstein(first, second) == pytest.approx(brute)


@pytest.mark.parametrize("beta", [0.1, 1.0])
def test_intervals_cover_the_gaussian_cvar(beta):
    true = stats.norm.pdf(stats.norm.ppf(beta)) / beta
    ends = np.array([interval(values, beta, 0.95) for values in np.random.default_rng(0).normal(size=(400, 1000))])
    assert 0.92 <= ((ends[:, 0] <= true) & (true <= ends[:, 1])).mean() <= 0.98


def test_the_worst_plant_search_finds_the_worst_corner():
    problem = load_case("entrywise")
    controller, model = drsls.solve(problem, method="saa").controller, problem.model
    corners = []
    for signs in itertools.product([-1, 1], repeat=6):
        A, B = np.hsplit(np.hstack([model.A, model.B]) + np.reshape(signs, (2, 3)) * model.entry_errors, [2])
        corners.append(outcomes(problem, analysis.simulate(controller, (A, B), true_disturbances(problem, A, B)).y))
    found = worst_plants(problem.lowered, controller)
    assert [plant.value for plant in found] == pytest.approx(np.max(corners, axis=0))
    assert all(problem.model.contains(Dynamics(plant.A, plant.B), problem.scale) for plant in found)
    assert not problem.model.contains(Dynamics(model.A + 1.01 * model.error_A, model.B), problem.scale)


def test_validation_on_the_plant_and_on_held_out_runs():
    problem = load_case("sluggish")
    result = drsls.solve(problem)
    check = analysis.validate(problem, result.controller, runs=500)
    assert check.source == "plant" and [check.cost.value, check.constraints[0].value] == pytest.approx(
        outcomes(problem, check.runs.y)
    )
    assert check.cost.low < check.cost.value < check.cost.high < check.cost.bound == pytest.approx(result.objective)
    assert check.cost.worst_plant <= check.cost.sharp_bound <= check.cost.bound
    assert check.cost.logged == pytest.approx(15.6, abs=0.1)
    replayed = analysis.validate(problem, result.controller, problem.trajectories)
    assert "nominal model" in replayed.description and "not held out" in replayed.warnings[0]
    assert replayed.cost.value == pytest.approx(result.certificate.nominal_cost)


def test_validation_says_when_a_bound_fails():
    problem = load_case("paper")
    check = analysis.validate(problem, drsls.solve(problem, method="saa").controller, runs=2000)
    assert (check.cost.verdict, check.constraints[0].verdict) == ("above", "above") and check.constraints[0].value > 0
    narrow = problem.replace(error_A=0.001)
    assert "outside the error bounds" in analysis.validate(narrow, drsls.solve(narrow).controller, runs=50).warnings[0]


@pytest.mark.slow
def test_studies_do_not_depend_on_the_executor():
    cases, results = [{"noise": "std", "model": model, "seed": 0} for model in range(3)], []
    for context in (local_executor(1), local_executor(2)):
        with context as executor:
            results.append(analysis.run_study(mismatch_case, cases, executor=executor))
    assert results[0] == results[1] and [rows[0]["model"] for rows in results[0]] == [0, 1, 2]


def test_an_interrupted_study_resumes(tmp_path):
    calls, broken = [], [3]

    def square(value):
        if value in broken:
            while len(list(tmp_path.glob("[0-9a-f]*.json"))) < 3:
                pass
            raise KeyboardInterrupt
        calls.append(value)
        return value**2

    cases = [{"value": value} for value in range(4)]
    with ThreadPoolExecutor(1) as executor:
        with pytest.raises(KeyboardInterrupt):
            analysis.run_study(square, cases, executor=executor, checkpoint=tmp_path)
        broken.clear()
        assert analysis.run_study(square, cases, executor=executor, checkpoint=tmp_path) == [0, 1, 4, 9]
    assert calls == [0, 1, 2, 3] and sorted(json.loads(path.read_text()) for path in tmp_path.iterdir()) == [0, 1, 4, 9]


@pytest.mark.slow
def test_plots_carry_the_users_names_as_plain_text(tmp_path):
    samples, name = load_case("binding").samples, r"cost in $\bad{$"
    problem = drsls.make_problem(
        drsls.Trajectories.from_arrays(samples.states, samples.inputs, state_names=[name, "b"], input_names=["_u"]),
        horizon=10,
        x0=[-2, -1],
        model=load_case("binding").model.to_dict(),
        cost={"Q": np.eye(2)},
        constraints=[{"name": name, "beta": 0.3, "upper": {name: 3.0}}],
        kappa=0.005,
        max_samples=10,
    )
    result = drsls.solve(problem)
    fans = plots.plot_trajectories(problem, result.controller)
    assert [axis.get_ylabel() for axis in fans.axes] == [r"cost in \$\bad{\$", "b", "_u"]
    (limit,) = [line for line in fans.axes[0].lines if line.get_label() == "limit"]
    assert limit.get_ydata()[1:].tolist() == [3.0] * 10
    check = analysis.validate(problem, result.controller)
    for figure in (
        fans,
        plots.plot_response(result.controller),
        plots.plot_data(problem),
        plots.plot_validation(check),
    ):
        assert isinstance(figure, Figure)
        figure.savefig(tmp_path / "figure.png")  # raises if the name is read as mathematics
