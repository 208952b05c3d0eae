"""One suite for every solver: statuses, duals, and agreement with the Pyomo model."""

import shutil
import threading

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import expected, load_case, random_problem, random_settings
from pyomo.contrib.solver.solvers.highs import Highs

import drsls_pyomo as drsls
from drsls_pyomo.sls.bounds.linearisation import find_norms, linearise
from drsls_pyomo.sls.bounds.policy import Policy, open_loop
from drsls_pyomo.solvers import factory
from drsls_pyomo.solvers.factory import open_program, open_sharp_program
from drsls_pyomo.solvers.least_gain import least_gain
from drsls_pyomo.solvers.protocol import Request
from drsls_pyomo.solvers.structured import interior_point, normal_matrix
from drsls_pyomo.solvers.structured.basis import Basis
from drsls_pyomo.solvers.structured.paper_newton import StructuredLP
from drsls_pyomo.solvers.structured.sharp_newton import SharpLP


def small_lp(demand=4.0, price=1.0):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 3), initialize=1.5), pyo.Var(bounds=(0, None), initialize=1.5)
    m.z = pyo.Var(bounds=(0, None))
    m.demand = pyo.Constraint(expr=m.x + m.y >= demand)
    m.supply = pyo.Constraint(expr=m.y - m.x <= 5)
    m.spare = pyo.Constraint(expr=m.z - m.x >= -3)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y + price * m.z)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_optimal_loads_values_and_duals(name):
    m = small_lp()
    assert drsls.make_solver(name).solve(m).status == "optimal"
    assert (m.x.value, m.y.value, m.dual[m.demand]) == pytest.approx((3, 1, 2))


@pytest.mark.parametrize(("settings", "status"), [({"demand": 20}, "infeasible"), ({"price": -1}, "unbounded")])
def test_failures_are_named_and_load_nothing(name, settings, status):
    m = small_lp(**settings)
    assert drsls.make_solver(name).solve(m).status == status
    assert (m.x.value, m.y.value) == (1.5, 1.5)


@pytest.mark.slow
def test_a_time_out_is_not_infeasibility(name):
    instance = drsls.build_instance(load_case("chain-medium"), gamma=0.025)
    assert drsls.make_solver(name).solve(instance, time_limit=0.01).status == "time_limit"
    assert instance.Gain.value is None


@pytest.mark.slow
def test_the_hard_lp_is_the_papers(name):
    problem, reference = load_case("pieces"), expected("pieces")["rr_at_gamma"]
    instance, solver = drsls.build_instance(problem), drsls.make_solver(name)
    for gamma, value in reference.items():
        instance.gamma = float(gamma)
        assert solver.solve(instance, time_limit=60).status == ("optimal" if value else "infeasible")
        assert value is None or pyo.value(instance.Objective) == pytest.approx(value, rel=1e-5)


@pytest.mark.slow
def test_an_lp_that_primal_simplex_misjudges(name):
    """GLPK 5.0 calls this one infeasible at first."""
    instance = drsls.build_instance(load_case("paper"), gamma=0.266)
    instance.elastic, instance.price = 1, 300
    assert drsls.make_solver(name).solve(instance).status == "optimal"
    assert pyo.value(instance.Objective) == pytest.approx(drsls.solve(load_case("paper"), gammas=[0.266]).objective)


@pytest.mark.slow
def test_the_search_and_the_sharp_design_run(name):
    assert drsls.solve(load_case("pieces"), solver=name).status == "optimal"
    assert drsls.solve(load_case("pieces"), solver=name, bound="sharp").objective == pytest.approx(0.30357, rel=2e-3)


def test_highs_restarts_from_its_basis():
    instance, solver = drsls.build_instance(load_case("sluggish"), gamma=0.08), drsls.make_solver("highs")
    solver.solve(instance)
    instance.gamma = 0.0801
    assert solver.solve(instance).status == "optimal"
    info = solver._highs._solver_model.getInfo()
    assert info.ipm_iteration_count <= 0 and info.simplex_iteration_count < instance.nconstraints() / 10


def test_missing_solvers_say_how_to_install(monkeypatch):
    with pytest.raises(drsls.SolverUnavailableError, match="Install it.*highs"):
        drsls.solve(load_case("pieces"), solver="no_such_solver")
    monkeypatch.setattr(shutil, "which", lambda program: None)
    monkeypatch.setattr(factory.importlib.util, "find_spec", lambda module: None)
    with pytest.raises(drsls.SolverUnavailableError, match="pip install swiglpk"):
        drsls.make_solver("glpk")


HARD = [{}, {"growth": 2.5, "horizon": 7}, {"samples": 1}, {"samples": 2, "horizon": 6}, {"units": 3}]


@pytest.mark.parametrize("seed", range(16))
@pytest.mark.slow
def test_structured_agrees_with_highs(seed):
    problem = random_problem(seed, **HARD[seed % len(HARD)])
    gamma = min(1.3 * least_gain(problem.lowered) * problem.model.error + 1e-3, 0.99)
    for options, tolerance in (({"method": "saa"}, 1e-5), ({"gammas": [gamma]}, 1e-5), ({}, 1.1e-3)):
        ours, theirs = (drsls.solve(problem, solver=solver, **options) for solver in ("structured", "highs"))
        assert ours.status == theirs.status and ours.status in ("optimal", "infeasible")
        assert (ours.objective or 0) == pytest.approx(theirs.objective or 0, rel=tolerance, abs=1e-7)


@pytest.mark.parametrize(
    "request_", [Request(0.0265, price=300), Request(0.0265, 0.001, price=1), Request(0.2, cost_weight=0)]
)
@pytest.mark.slow
def test_structured_gives_the_values_and_duals_of_the_pyomo_model(request_):
    ours, theirs = (
        open_program(load_case("binding").lowered, "rr", solver).solve(request_, None)
        for solver in ("structured", "highs")
    )
    for field, tolerance in (("value", 1e-6), ("radius_dual", 1e-3), ("gain_dual", 1e-3)):
        assert getattr(ours, field) == pytest.approx(getattr(theirs, field), rel=tolerance, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_structured_agrees_with_the_pyomo_model_of_the_sharp_lp(seed):
    problem = random_problem(seed, **HARD[seed % len(HARD)]).lowered
    norms, rng = find_norms(problem), np.random.default_rng(seed)
    states, inputs = (np.tile(part, problem.horizon) for part in problem.samples.spreads())
    unit = inputs[:, None] / states
    gains = (
        0.3
        * unit
        * rng.normal(size=unit.shape)
        * np.kron(np.tri(problem.horizon, k=-1), np.ones((problem.m, problem.n)))
    )
    point, values = (
        linearise(problem, norms, Policy(open_loop(problem).feedforward, gains), [0.1, 4][seed % 2] * unit),
        [],
    )
    for solver in ("structured", "highs"):
        program = open_sharp_program(problem, norms, solver)
        program.move_to(point)
        values.append(program.solve(Request(price=100), None).value)
    assert values[0] == pytest.approx(values[1], rel=2e-5)


def test_samples_in_chunks_give_the_same_answer(monkeypatch):
    monkeypatch.setattr(normal_matrix, "_CHUNK_VALUES", 2000)
    result = drsls.solve(load_case("tracking"), gammas=[0.0046998], solver="structured")
    assert result.objective == pytest.approx(2.7874372, rel=1e-6)


def test_auto_falls_back_to_highs_with_a_notice(monkeypatch, caplog):
    monkeypatch.setattr(interior_point, "_MAX_ITERATIONS", 2)
    result = drsls.solve(load_case("binding"))
    assert (result.status, result.solver) == ("optimal", "highs") and "falling back to HiGHS" in caplog.text
    assert drsls.solve(load_case("binding"), solver="structured").status == "error"
    assert drsls.solve(load_case("pieces"), bound="sharp").objective == pytest.approx(0.30357, rel=2e-3)


def test_auto_takes_highs_for_tiny_problems_only():
    assert drsls.solve(random_problem(1, horizon=1, samples=3)).solver == "highs"
    assert drsls.solve(load_case("binding")).solver == "structured"


def test_least_gain_in_closed_form():
    """Cancelling x+ = 0.9 x + 2 u at once costs 1 + 0.45; with a weak input it is cheaper to let it decay."""
    for B, gain in ((2.0, 1.45), (0.01, 1 + 0.9 + 0.81)):
        problem = drsls.make_problem(
            drsls.Trajectories.from_arrays(np.ones((1, 4, 1)), np.ones((1, 3, 1))),
            horizon=3,
            x0=[1],
            model={"A": [[0.9]], "B": [[B]], "error_A": 0.1, "error_B": 0},
            cost={"Q": [[1]]},
            kappa=0,
        )
        assert least_gain(problem.lowered) == pytest.approx(gain)


def notched_lp(most=None):
    """The relaxation has x = 2.5; whole numbers give x = 2 and y = 1."""
    m = small_lp(demand=2.5)
    m.x.domain = m.y.domain = pyo.Integers
    m.cap = pyo.Constraint(expr=m.x <= 2.5)
    if most:
        m.total = pyo.Constraint(expr=m.x + m.y <= most)
    return m


def test_integer_variables_get_whole_values_and_no_duals(name):
    m = notched_lp()
    assert drsls.make_solver(name).solve(m).status == "optimal"
    assert (m.x.value, m.y.value) == pytest.approx((2, 1)) and len(m.dual) == 0
    assert drsls.make_solver(name).solve(notched_lp(most=2.8)).status == "infeasible"


@pytest.mark.slow
def test_an_on_off_input_reaches_the_best_of_its_settings(name):
    problem = random_problem(3, horizon=3, samples=4)
    instance = drsls.build_instance(problem)
    instance.On = pyo.Var(within=pyo.Binary)
    instance.Switch = pyo.Constraint(expr=instance.Predicted[0, 0, "u1"] == 1.3 * instance.On - 0.9)
    by_hand = []
    for setting in (0, 1):
        instance.On.fix(setting)
        by_hand.append(drsls.solve(problem, instance=instance, gammas=[0.1], solver="highs").objective)
    instance.On.unfix()
    assert drsls.solve(problem, instance=instance, gammas=[0.1], solver=name).objective == pytest.approx(min(by_hand))
    assert instance.On.value == pytest.approx(np.argmin(by_hand))
    searched = drsls.solve(problem, instance=instance, solver=name)
    assert (searched.status, searched.lower_bound) == ("feasible", None) and "proven" not in searched.message


def test_a_reused_solver_sees_every_edit(name):
    m, solver, found = small_lp(), drsls.make_solver(name), []
    for edit in (
        lambda: None,
        lambda: m.x.fix(1),
        m.x.unfix,
        lambda: m.add_component("cap", pyo.Constraint(expr=m.x <= 2)),
        lambda: m.x.setub(0.5),
        m.demand.deactivate,
    ):
        edit()
        assert solver.solve(m).status == "optimal"
        found.append(pyo.value(m.cost))
    assert found == pytest.approx([5, 7, 5, 6, 7.5, 0])


def test_a_new_style_pyomo_solver_can_be_registered(monkeypatch):
    monkeypatch.setattr(factory, "_registered", {})
    drsls.register_solver("native", Highs)
    wanted = drsls.solve(load_case("pieces"), gammas=[0.05]).objective
    assert drsls.solve(load_case("pieces"), gammas=[0.05], solver="native").objective == pytest.approx(wanted)


def test_compare_finishes_whatever_one_solver_does(monkeypatch):
    class Crashing:
        def solve(self, instance, time_limit=None):
            raise RuntimeError("no licence")

    monkeypatch.setattr(factory, "_registered", {"crashing": Crashing})
    table = drsls.compare(load_case("pieces"), ["crashing", "highs"], gammas=[0.05])
    assert table["status"].tolist() == ["error", "optimal"]


def test_two_threads_can_solve_at_once():
    found = []
    threads = [
        threading.Thread(target=lambda: found.append(drsls.solve(load_case("pieces"), solver="highs")), daemon=True)
        for _ in range(2)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(60)
    assert [result.status for result in found] == ["optimal"] * 2


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("feedback", [{}, {"time_invariant": True}, {"memory": 1}])
def test_the_operators_are_adjoint_and_the_elimination_solves_the_newton_system(seed, feedback):
    problem, rng = (
        drsls.make_problem(**random_settings(seed, horizon=4), feedback=feedback).lowered,
        np.random.default_rng(0),
    )
    normal, norms, request = normal_matrix.normal_matrix(Basis(problem)), find_norms(problem), Request(0.3)
    point = linearise(problem, norms, open_loop(problem), np.ones_like(open_loop(problem).gains))
    for lp in (StructuredLP(normal, True, request, np.inf), SharpLP(normal, norms, point, request, np.inf)):
        x, y, weights = rng.normal(size=len(lp.c)), rng.normal(size=len(lp.b)), rng.uniform(0.5, 2, len(lp.b))
        assert lp.forward(x) @ y == pytest.approx(x @ lp.backward(y))
        lp.factor(weights)
        rhs = lp.backward(weights * lp.forward(x))
        assert np.allclose(lp.backward(weights * lp.forward(lp.solve(rhs))), rhs, atol=1e-6 * np.abs(rhs).max())
