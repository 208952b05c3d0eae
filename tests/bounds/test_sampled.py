"""The sampled bound and its design, against plain simulation of the true plant."""

import numpy as np
import pytest
from helpers import Tank, bounds_of, cvar_by_definition, load_case, tank_problem

import drsls_pyomo as drsls
from drsls_pyomo.design import sampled_design
from drsls_pyomo.sls.bounds import sampled_bound
from drsls_pyomo.sls.bounds.drawn_plants import Evidence, draw_changes

JOINT = [{"name": "ceiling", "beta": 0.2, "upper": {"y": 0.72}}]


def true_figures(controller, delay=0, runs=300):
    readings = []
    for run in range(runs):
        tank = Tank(1000 + run, delay)
        controller.reset()
        readings.append([tank.read()])
        for _ in range(8):
            readings[-1].append(tank.step(controller.step(readings[-1][-1])))
    y = np.array(readings)[:, :, 0]
    return np.array([np.abs(y - 0.7).sum(axis=1).mean(), cvar_by_definition(y[:, 1:].max(axis=1) - 0.72, 0.2)])


@pytest.mark.slow
def test_the_bounds_are_true_and_tight_on_plants_with_a_hidden_state_and_dead_time():
    held = 0
    for seed in range(8):
        result = drsls.solve(tank_problem(Tank(seed, seed % 3).log(), constraints=JOINT))
        true, bounds = true_figures(result.controller, seed % 3), bounds_of(result.certificate)
        held += (true <= bounds).all()
        assert bounds[0] < 1.1 * true[0] and bounds[0] < 0.7 * result.hold_cost and -0.06 < true[1] < 0.005
    assert held >= 7


def test_it_says_that_it_is_statistical_and_gives_the_same_answer_each_time():
    first, second = (drsls.solve(tank_problem()) for _ in range(2))
    assert np.array_equal(first.controller.K, second.controller.K) and first.certificate == second.certificate
    assert drsls.certify(first.problem, first.controller) == first.certificate
    assert "statistical" in first.message and "no worst-case proof" in first.certificate.assumptions[0]
    assert (first.status, first.lower_bound, first.certificate.kind) == ("feasible", None, "statistical")


def test_the_design_never_sees_the_certificates_draws(monkeypatch):
    seeds = set()

    def spy(evidence, controller, plants, seed):
        seeds.add(seed)
        return sampled_bound.outcomes(evidence, controller, plants, seed)

    monkeypatch.setattr(sampled_design, "outcomes", spy)
    drsls.solve(tank_problem())
    assert seeds and sampled_bound.CERTIFICATE_SEED not in seeds


@pytest.mark.parametrize("solver", ["highs", "glpk"])
@pytest.mark.slow
def test_it_runs_on_every_solver(solver):
    problem = tank_problem(Tank().log(60), horizon=4)
    assert drsls.solve(problem, solver=solver).objective == pytest.approx(drsls.solve(problem).objective, rel=0.01)


def test_a_drawn_plant_with_its_own_disturbances_reproduces_the_log():
    evidence = Evidence.of(problem := load_case("entrywise").lowered)
    changes = draw_changes(problem, 3, np.random.default_rng(0))
    for change, noise in zip(changes, evidence.disturbances(changes), strict=True):
        plant = problem.model.changed(change)
        assert problem.model.contains(plant, problem.scale) and change.any()
        assert np.allclose(noise.transpose(2, 0, 1), evidence.samples.residuals(plant.A, plant.B))


def test_joint_quantiles_cover_all_figures_together():
    seen, fresh = np.random.default_rng(0).normal(size=(2, 20_000, 4))
    assert (fresh <= sampled_bound.joint_quantiles(seen, 0.1)).all(axis=1).mean() == pytest.approx(0.9, abs=0.01)


def test_kappa_adds_the_exact_lipschitz_constant():
    """With an exact model and no feedback, a unit of w_0 adds 1 + 0.5 + 0.25 to the cost."""
    model = {"A": [[0.5]], "B": [[1.0]], "error_A": 0, "error_B": 0}
    problem = tank_problem(horizon=3, model=model, constraints=JOINT, actuators=None)
    still = drsls.Controller(np.zeros((3, 4)), np.zeros(3), A=[[0.5]], B=[[1.0]], x0=[0.0])
    plain, wider = (bounds_of(drsls.certify(problem.replace(kappa=kappa), still)) for kappa in (0.0, 0.1))
    assert wider - plain == pytest.approx([0.175, 0.1 / 0.2])


def test_clipping_is_simulated():
    """Asked for 100 and allowed 0.5, the input is 0.5."""
    problem = tank_problem(actuators={"upper": {"u": 0.5}})
    model = {"A": problem.model.A, "B": problem.model.B, "x0": [0.0], "u0": [0.0]}
    wild, tame = (drsls.Controller(np.zeros((8, 9)), np.full(8, level), **model) for level in (100, 0.5))
    assert bounds_of(drsls.certify(problem, wild)) == pytest.approx(bounds_of(drsls.certify(problem, tame)))


@pytest.mark.parametrize("bound", ["sampled", "sharp"])
@pytest.mark.slow
def test_step_never_breaks_the_actuators_limits(tmp_path, bound):
    actuators = {"lower": {"u": -0.5}, "upper": {"u": 1.0}, "rate": {"u": 0.3}}
    changes = {"model": {"fit": True, "lags": 1}, "kappa": 0.001, "max_samples": 20} if bound == "sharp" else {}
    result = drsls.solve(tank_problem(actuators=actuators, bound=bound, **changes))
    assert any("clipping is not covered" in line for line in result.certificate.assumptions) == (bound == "sharp")
    result.controller.save(tmp_path / "c.json")
    controller, rng = drsls.Controller.load(tmp_path / "c.json"), np.random.default_rng(0)
    u = np.ravel([0.0, *(controller.step(20 * rng.normal(size=1))[0] for _ in range(7))])
    assert u.min() >= -0.5 and u.max() <= 1 and np.abs(np.diff(u)).max() == pytest.approx(0.3)
    assert controller.step([0.0], applied=[-0.5])[0] <= -0.2 + 1e-12


def test_an_applied_input_is_not_taken_for_a_disturbance():
    problem = load_case("sluggish")
    controller, A, B = drsls.solve(problem, method="saa").controller, problem.model.A, problem.model.B
    planned, overridden = [], []
    for inputs, change in ((planned, 0.0), (overridden, 0.7)):
        controller.reset()
        x, applied = problem.x0, None
        for _ in range(5):
            inputs.append(controller.step(x, applied))
            applied = inputs[-1] + change
            x = A @ x + B @ applied
    assert np.allclose(planned, overridden, atol=1e-6)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ({"upper": {"y": -0.1, "u": 0.0}, "lower": {"u": 0.0}}, "nominal"),
        ({"lower": {"y": [-9] * 7 + [3]}}, "actuators"),
    ],
)
@pytest.mark.slow
def test_where_no_design_meets_the_limits_it_says_why(limit, cause):
    result = drsls.solve(tank_problem(constraints=[{"name": "hard", "beta": 0.2, **limit}]))
    assert (result.status, result.diagnosis.cause) == ("infeasible", cause)
    assert result.diagnosis.violations[0]["name"] == "hard" and result.diagnosis.remedies


def test_a_smooth_logged_input_does_not_tempt_the_design_into_jumps():
    tank, steps = Tank(), np.arange(500)
    log = tank.log(500).assign(u=np.sin(steps / 9) + 0.5 * np.sin(steps / 5.3) + 0.3 * np.sin(steps / 3.1))
    log["y"] = [tank.read()[0], *(tank.step(u)[0] for u in log["u"][:-1])]
    result = drsls.solve(tank_problem(log, constraints=[], model={"fit": True, "lags": 5}))
    assert true_figures(result.controller, runs=50)[0] < result.objective < 0.8 * result.hold_cost


@pytest.mark.slow
def test_an_input_with_no_effect_and_a_failed_check_are_warned_of():
    log = Tank().log()
    idle = drsls.solve(tank_problem(log.assign(u=np.random.default_rng(6).normal(size=len(log))), constraints=[]))
    assert any("no effect that the log can show" in warning for warning in idle.problem.warnings)
    assert idle.controller is None and "drsls experiment" in idle.message
    assert "fails a residual check" in drsls.solve(tank_problem(model={"fit": True, "lags": 1})).message
