"""The Pyomo models as an OR user meets them."""

import json
import pickle
import shutil
import subprocess
import sys

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import ROOT, expected, load_case, random_problem

import drsls_pyomo as drsls
from drsls_pyomo.design.runner import excess
from drsls_pyomo.sls.bounds.certificate import evaluate
from drsls_pyomo.sls.bounds.linearisation import find_norms, linearise
from drsls_pyomo.sls.bounds.policy import Policy, policy_response
from drsls_pyomo.solvers.factory import open_sharp_program
from drsls_pyomo.solvers.protocol import Request


def test_the_model_is_abstract_and_documented():
    model = drsls.abstract_model()
    assert isinstance(model, pyo.AbstractModel) and not model.is_constructed() and model.gamma.mutable
    assert all(part.doc for part in model.component_objects((pyo.Set, pyo.Param, pyo.Var, pyo.Constraint)))
    instance = pickle.loads(pickle.dumps(drsls.build_instance(load_case("pieces"))))
    assert (len(instance.TIME_BLOCKS), len(instance.COST_PIECES)) == (6, 8)


@pytest.mark.parametrize("solver", ["auto", "glpk"])
def test_an_added_constraint_binds_and_its_dual_is_the_slope(solver):
    problem = load_case("pieces")
    instance = drsls.build_instance(problem)
    free = drsls.solve(problem).controller.step(problem.x0)[0]
    instance.limit = pyo.Param(initialize=free - 0.3, mutable=True)
    instance.Own = pyo.Constraint(expr=instance.Predicted[0, 0, "u1"] <= instance.limit)
    result = drsls.solve(problem, instance=instance, solver=solver)
    assert result.status == "optimal" and result.solver == solver.replace("auto", "highs")
    assert result.controller.step(problem.x0)[0] == pytest.approx(free - 0.3)
    assert pyo.value(instance.Objective) == pytest.approx(result.objective)
    first = drsls.solve(problem, instance=instance, solver=solver, gammas=[0.04]).objective
    dual, instance.limit = instance.dual[instance.Own], free - 0.3 + 1e-4
    second = drsls.solve(problem, instance=instance, solver=solver, gammas=[0.04]).objective
    assert dual < 0 and (second - first) / 1e-4 == pytest.approx(dual, rel=1e-2)


def test_a_constraint_on_the_gains_moves_the_least_gamma():
    problem = load_case("pieces")
    instance = drsls.build_instance(problem)
    for k, c, j, s in instance.RESPONSES:
        if c == "u1":
            instance.Response[k, c, j, s].fix(0)
    result = drsls.solve(problem, instance=instance)
    open_loop_gain = np.abs(np.vstack([np.linalg.matrix_power(problem.model.A, k) for k in range(5)])).sum(axis=0).max()
    assert result.status == "optimal" and result.gamma == pytest.approx(0.005 * open_loop_gain)
    instance.Impossible = pyo.Constraint(expr=instance.Gain <= 0.5)
    assert drsls.solve(problem, instance=instance).diagnosis.cause == "added constraints"


def test_predicted_is_in_the_users_units():
    problem = random_problem(2, scale="std", units=2)
    instance = drsls.build_instance(problem, "saa")
    result = drsls.solve(problem, method="saa", instance=instance)
    assert pyo.value(instance.Predicted[0, 0, "u1"]) == pytest.approx(result.controller.step(problem.x0)[0])


def test_an_instance_of_another_problem_is_refused():
    problem = load_case("pieces")
    with pytest.raises(drsls.InputError, match="this very problem"):
        drsls.solve(problem.replace(kappa=0.1), instance=drsls.build_instance(problem))


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_exported_lps_solve_elsewhere(tmp_path, suffix):
    drsls.export(load_case("binding"), path := tmp_path / f"lp.{suffix}", gamma=0.028849)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(14.4736384, rel=1e-6)


@pytest.mark.parametrize(("name", "gamma"), [("pieces", "0.2"), ("tracking", "0.0046998")])
@pytest.mark.slow
def test_pyomo_solve_takes_the_model_and_exported_data(tmp_path, name, gamma):
    drsls.export(load_case(name), tmp_path / "data.dat", gamma=float(gamma))
    solver = "glpk" if shutil.which("glpsol") else "highs"
    command = ["solve", ROOT / "models" / "rr_model.py", "data.dat", "--solver", solver, "--save-results", "out.json"]
    subprocess.run([sys.executable, "-m", "pyomo.scripting.pyomo_main", *command], cwd=tmp_path, check=True)
    value = json.loads((tmp_path / "out.json").read_text())["Problem"][0]["Upper bound"]
    assert value == pytest.approx(expected(name)["rr_at_gamma"][gamma], rel=1e-5)


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
def test_the_sharp_lp_is_the_sharp_bound_to_first_order(seed):
    """With the policy pinned, the LP's value is the NumPy bound's, and stays so a small step away."""
    problem = random_problem(
        seed, errors=["norm", "entrywise", "mixed"][seed % 3], horizon=4, kappa=0.05, scale="std"
    ).lowered
    rng, norms = np.random.default_rng(seed), find_norms(problem)
    causal = np.kron(np.tri(4, k=-1), np.ones((problem.m, problem.n)))
    here, there = (Policy(rng.normal(size=len(causal)), rng.normal(size=causal.shape) * causal) for _ in range(2))
    for step, tolerance in ((0, 1e-7), (1e-3, 2e-6)):
        policy, program = here.towards(there, step), open_sharp_program(problem, norms, "highs")
        point = linearise(problem, norms, here, np.zeros(causal.shape))
        program.move_to(type(point)(**vars(point) | {"gains": policy.gains}))
        for variable, value in zip(program.instance.Feedforward.values(), policy.feedforward, strict=True):
            variable.fix(value)
        found = evaluate(problem, policy_response(problem, policy), "sharp")
        assert program.solve(Request(), None).value == pytest.approx(found.cost + excess(problem, found), rel=tolerance)
