"""The way through Pyomo: an edited abstract model, its instance, two solvers, and the files that others read."""

import multiprocessing
import re
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import load_case, oven_log, oven_problem
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver
from stocks import demand, one_stock

import drsls_pyomo as drsls
from drsls_pyomo.solvers.generic import PyomoSolver

LEVEL, PUMP = "level (m); 'A'", "=pump #1"


def tank():
    rng, rows = np.random.default_rng(0), []
    for run in range(8):
        level = 0.0
        for pump in rng.uniform(-1, 1, 6):
            rows.append((run, level, pump))
            level = 0.8 * level + 0.5 * pump + 0.02 * rng.normal()
    runs = drsls.read_logs(pd.DataFrame(rows, columns=["run", LEVEL, PUMP]), run="run", outputs=[LEVEL], inputs=[PUMP])
    model = {"A": [[0.8]], "B": [[0.5]], "error_A": 0.01, "error_B": 0.01}
    return drsls.make_problem(runs, horizon=5, x0=[1.0], kappa=0.005, cost={"Q": [[1]], "R": [[0.1]]}, model=model)


def shop(**changes):
    model = {"equations": {LEVEL: f"`{LEVEL}` + `{PUMP}`[-2] - demand"}, "inputs": [PUMP]}
    cost = {"above": {LEVEL: 1}, "below": {LEVEL: 9}}
    return one_stock(
        demand(60), model=model, cost=cost, horizon=5, constraints=[], actuators={"lower": {PUMP: 0}}, **changes
    )


def edited(method, least, name):
    model = drsls.abstract_model(method)
    model.Firm = pyo.Constraint(model.SAMPLES, rule=lambda m, i: m.Predicted[i, 0, name] >= least)
    return model


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("glpsol"), reason="glpsol is not on the PATH")
@pytest.mark.parametrize(
    ("build", "method", "least"),
    [
        (tank, "rr", -0.5),
        (partial(shop, kappa=1), "rr", 90),
        (shop, "plan", 90),
        (lambda: shop().replace(actuators={"lower": {PUMP: 0}, "multiple": {PUMP: 90}}), "plan", 90),
    ],
)
def test_each_step_takes_what_the_one_before_gives(build, method, least, tmp_path):
    problem = build()
    instance = drsls.build_instance(problem, method, model=edited(method, least, PUMP))
    assert drsls.make_solver("highs").solve(instance).status == "optimal"
    if method == "plan":
        assert drsls.Loop(problem, instance=instance).step(problem.x0)[0] == pytest.approx(least)
        expected, gamma = pyo.value(instance.Goal), None
    else:
        result = drsls.solve(problem, instance=instance)
        assert result.controller.step(problem.x0)[0] == pytest.approx(least)
        expected, gamma = result.objective, result.gamma and 1.000001 * result.gamma
    table = drsls.compare(problem, ["highs", "glpk"], instance=instance, gammas=gamma and [gamma])
    assert table.objective.tolist() == pytest.approx([expected] * 2, rel=1e-5)
    for suffix, flag in ((".lp", "--lp"), (".mps", "--freemps")):
        drsls.export(instance, path := tmp_path / f"lp{suffix}", gamma=gamma)
        subprocess.run(["glpsol", flag, path, "-w", tmp_path / "solution"], check=True, capture_output=True)
        found = re.search(r"^s .* (\S+)$", (tmp_path / "solution").read_text(), re.M)
        assert float(found[1]) == pytest.approx(table.objective[0], rel=1e-6) and "pump" not in path.read_text()
    drsls.export(instance, tmp_path / "lp.dat", gamma=gamma)
    again = edited(method, least, "u1").create_instance(str(tmp_path / "lp.dat"))
    drsls.make_solver("highs").solve(again)
    (objective,) = again.component_data_objects(pyo.Objective)
    assert (
        pyo.value(objective) == pytest.approx(table.objective[0], rel=1e-6)
        and "pump" not in (tmp_path / "lp.dat").read_text()
    )


@pytest.mark.parametrize("method", ["rr", "saa"])
def test_rows_that_conflict_are_named(method):
    instance = drsls.build_instance(problem := tank(), method)
    instance.Harmless = pyo.Constraint(expr=instance.Predicted[0, 2, PUMP] <= 50)
    instance.At_Least = pyo.Constraint(expr=instance.Predicted[0, 0, PUMP] >= 0.3)
    instance.At_Most = pyo.Constraint(expr=instance.Predicted[0, 0, PUMP] <= 0.1)
    message = drsls.solve(problem, method=method, instance=instance).message
    assert "'At_Least' and 'At_Most' cannot hold" in message and "Harmless" not in message and "limits" not in message


@pytest.mark.slow
def test_compare_says_what_each_solver_proved_within_its_time():
    plan = drsls.build_plan(problem := shop())
    weights = np.random.default_rng(0).integers(100, size=(5, 45)).tolist()  # a market split: small, and very hard
    plan.Pick, plan.Miss = pyo.Var(range(45), domain=pyo.Binary), pyo.Var(range(5), domain=pyo.NonNegativeReals)
    plan.Split = pyo.Constraint(
        range(5),
        rule=lambda m, r: m.Miss[r] + sum(w * m.Pick[j] for j, w in enumerate(weights[r])) == sum(weights[r]) // 2,
    )
    plan.Extra_Cost = sum(plan.Miss.values())
    table = drsls.compare(problem, ["highs", "glpk"], instance=plan, time_limit=1)
    floor = drsls.compare(problem, "highs", method="plan").objective[0]
    assert set(table.status) == {"time_limit"} and table.objective.isna().all()
    assert (table.proven_bound >= floor - 1e-3).all() and (table.best_found > table.proven_bound).all()


class Classic:
    """Stands in for one of Pyomo's classic interfaces. It solves with HiGHS, and can ignore integers as Ipopt does."""

    def __init__(self, name, relaxes=False):
        self.name, self.relaxes, self.calls = name, relaxes, []

    def solve(self, instance, **options):
        self.calls.append(options)
        for variable in instance.component_data_objects(pyo.Var):
            variable.set_value(0.5 if self.relaxes else 1, skip_validation=True)
        instance.solutions.load_from = lambda results: None
        return SimpleNamespace(solver=SimpleNamespace(termination_condition="optimal"), problem=None)


class Persistent(Classic, PersistentSolver):
    def set_instance(self, instance):
        self.calls.append("set_instance")


def test_gurobis_interfaces_get_their_limit_and_their_instance_and_a_relaxation_is_no_answer():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(domain=pyo.Integers)
    assert PyomoSolver(gurobi := Persistent("gurobi_persistent")).solve(model, 1.5).status == "optimal"
    assert gurobi.calls[0] == "set_instance" and gurobi.calls[1]["options"] == {"TimeLimit": 1.5}
    outcome = PyomoSolver(Classic("ipopt", relaxes=True)).solve(model)
    assert outcome.status == "error" and "integers" in outcome.message


def test_a_controller_outlives_a_solver_that_raises(monkeypatch):
    monkeypatch.setattr("drsls_pyomo.solvers.factory._registered", {})
    solver = SimpleNamespace(solve=drsls.make_solver("highs").solve)
    drsls.register_solver("licensed", lambda: solver)
    problem = oven_problem(oven_log(), cost={"Q": [[1.0]], "x_ref": [80.0], "move": [[0.01]]}, loop={"adapt": 0.1})
    loop = drsls.Loop(problem, solver="licensed", instance=drsls.build_plan(problem))
    loop.step([80.0])
    solver.solve = lambda *_: 1 / 0
    assert np.isfinite(loop.step([80.0])).all() and (loop.status, loop.alarms[0].kind) == ("fallback", "no plan")


@pytest.mark.slow
def test_a_registered_solver_is_known_to_the_workers(monkeypatch):
    monkeypatch.setattr("drsls_pyomo.solvers.factory._registered", {})
    drsls.register_solver("mine", partial(drsls.make_solver, "highs"))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        frame = drsls.sweep(load_case("binding"), {"solver": ["mine"], "method": ["saa"]}, executor=pool)
    assert frame.status.tolist() == ["optimal"]


def test_a_frame_of_another_library_is_read():
    log = oven_log()

    class Foreign:
        """As much of a Polars frame as its documentation promises here."""

        columns = list(log.columns)
        to_dict = None

        def __getitem__(self, name):
            return SimpleNamespace(to_numpy=log[name].to_numpy)

    ours, theirs = (drsls.read_logs(frame, outputs=["T"], inputs=["heat"]) for frame in (log, Foreign()))
    assert np.array_equal(ours.values, theirs.values, equal_nan=True)
