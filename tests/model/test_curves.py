"""Curves on a simulated oven whose valve or sensor is not straight. The truth is the oven's own equations."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import cvar_by_definition, oven_log, oven_problem, run_json

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots

AUTO, HOT = {"fit": True, "curves": "auto"}, {"name": "hot", "beta": 0.2, "per_step": True, "upper": {"T": 83.0}}


def passed(u):
    return 60 * 10 ** (np.asarray(u) / 50 - 1.2)


def read(x):
    return 80 + 15 * np.expm1((np.asarray(x) - 80) / 15)


class Oven:
    def __init__(self, curved):
        self.heat, self.read = (passed, np.asarray) if curved == "heat" else (np.asarray, read)
        rng, x, self.curved = np.random.default_rng(0), [75.0], curved
        u = np.repeat(rng.uniform(30, 75, 100), 5)
        for one in u[:-1]:
            x.append(self.step(x[-1], one, rng))
        self.log = pd.DataFrame({"T": self.read(x), "heat": u})

    def step(self, x, u, rng):
        return 0.9 * x + 0.1 * (20 + self.heat(u)) + 0.1 * rng.standard_normal(np.shape(x))

    def problem(self, **changes):
        cost = {"Q": [[1.0]], "x_ref": [85.0], "move": [[0.01]], "R": [[0.01]], "u_ref": [50]}
        actuators = {"lower": {"heat": 20}, "upper": {"heat": 75}, "rate": {"heat": 6}}
        stated = {"model": AUTO, "u0": [60], "cost": cost, "constraints": [HOT], "actuators": actuators}
        return oven_problem(self.log, **stated | changes)


@pytest.fixture(scope="module", params=["heat", "T"])
def oven(request):
    found = Oven(request.param)
    found.stated = found.problem()
    return found


def test_auto_finds_the_true_curve_and_no_other(oven):
    (curve,) = oven.stated.curves
    truth = passed(curve.knots) if oven.curved == "heat" else 15 * np.log1p((curve.knots - 80) / 15)
    assert curve.column == (oven.curved == "heat") and np.corrcoef(curve.values, truth)[0, 1] > 0.9995
    assert oven.stated.model.A[0, 0] == pytest.approx(0.9, abs=0.01)


def test_a_straight_plant_gets_none():
    assert not any(oven_problem(oven_log(seed=seed), model=AUTO).curves for seed in range(5))


@pytest.mark.slow
def test_solve_certifies_in_the_users_units_and_its_controller_is_stored(oven, tmp_path):
    result = drsls.solve(oven.stated)
    result.save(tmp_path)
    law, rng, runs = drsls.Controller.load(tmp_path / "controller.json"), np.random.default_rng(1), []
    for _ in range(300):
        law.reset()
        x, rows = 80.0, []
        for _ in range(10):
            x = oven.step(x, u := law.step([oven.read(x)])[0], rng)
            rows.append((oven.read(x), u))
        runs.append(rows)
    y, u = np.transpose(runs)
    moves = np.abs(np.diff(u, axis=0, prepend=60))
    costs = 5 + (np.abs(y - 85) + 0.01 * (moves + np.abs(u - 50))).sum(axis=0)
    cost, error = costs.mean(), costs.std() / np.sqrt(len(costs))
    assert cost - 2 * error <= result.objective <= 1.25 * cost < 1.25 * result.hold_cost and moves.max() <= 6 + 1e-9
    assert result.certificate.nominal_cost == pytest.approx(cost, rel=0.05)
    for step, bound in zip(y, result.certificate.constraints, strict=True):
        assert cvar_by_definition(step - 83, 0.2) <= bound.cvar_bound <= bound.tolerance
    assert analysis.validate(result.problem, law, runs=300).cost.value == pytest.approx(cost, rel=0.05)
    assert plots.plot_trajectories(oven.stated, law).axes
    with pytest.raises(drsls.InputError, match="model.curves"):
        drsls.certify(oven.problem(model={"fit": True}), law)


def test_the_loop_rides_its_limit_keeps_the_rate_and_survives_a_save(oven, tmp_path):
    loop, rng, x, rows = drsls.Loop(oven.stated), np.random.default_rng(1), 80.0, []
    for _ in range(250):
        x = oven.step(x, u := loop.step([oven.read(x)])[0], rng)
        rows.append((oven.read(x), u, loop.status == "ok"))
    y, u, is_ok = np.transpose(rows)
    assert (
        -0.5 < cvar_by_definition(y[30:] - 83, 0.2) < 0 and np.abs(np.diff(u)).max() <= 6 + 1e-9 and is_ok.mean() > 0.9
    )
    plan, found = loop.plan, loop.certificate()
    moves = np.abs(np.diff(plan.inputs[:, 0], prepend=u[-2]))
    planned = np.abs(plan.outputs - 85).sum() + 0.01 * (moves.sum() + np.abs(plan.inputs - 50).sum())
    assert planned == pytest.approx(found.nominal_cost, rel=0.04) and found.nominal_cost < found.cost < 1.3 * planned
    assert plan.outputs[0, 0] == pytest.approx(y[-2]) and any("monotone curve" in text for text in found.assumptions)
    loop.save(tmp_path / "loop.json")
    assert drsls.Loop.load(tmp_path / "loop.json").step([82.0]) == copy.copy(loop).step([82.0])


def test_an_input_settles_where_its_price_in_the_users_units_says():
    """A degree takes 0.36 % of the valve at 80 C and 0.72 % at 50 C. At a price of 1.6 only the first pays."""
    oven, ends = Oven("heat"), []
    loop = drsls.Loop(oven.problem(cost={"Q": [[1.0]], "x_ref": [80], "price": {"heat": 1.0}, "move": [[0.01]]}))
    for target in (80.0, 50.0):
        x, rng = target, np.random.default_rng(0)
        loop.reset([x], [50 * (np.log10((x - 20) / 60) + 1.2)])
        for _ in range(40):
            x = oven.step(x, loop.step([x], [target], prices={"heat": 1.6})[0], rng)
        ends.append(x - target)
    assert abs(ends[0]) < 0.5 and ends[1] < -5


def test_what_cannot_take_a_curve_refuses_it_by_name():
    oven = Oven("heat")
    mixed, listed = (
        [{"name": "sum", "beta": 0.2, "weights": {"T": 1, "heat": 1}, "at_most": 200}],
        AUTO | {"curves": ["heat"]},
    )
    refusals = [
        (lambda: drsls.solve(oven.problem(bound="sharp", kappa=0)), "sharp bound takes a linear plant"),
        (lambda: drsls.build_instance(oven.problem()), "model.curves"),
        (lambda: drsls.solve(oven.problem().replace(error_A=0.1)), "model.curves"),
        (lambda: drsls.Loop(oven.problem(kappa=0.1)), "ambiguity.kappa"),
        (lambda: drsls.build_plan(oven.problem()), "model.curves"),
        (lambda: oven.problem(model=listed, constraints=mixed), "the limit 'sum'"),
        (lambda: oven.problem(model=AUTO | {"curves": ["het"]}), "'het'"),
        (lambda: oven.problem(model=AUTO | {"curves": True}), "model.curves must be"),
    ]
    for call, named in refusals:
        with pytest.raises(drsls.InputError, match=named):
            call()
    assert not oven.problem(constraints=mixed).curves


@pytest.mark.slow
def test_init_drafts_them_inspect_shows_them_and_validate_runs_a_curved_plant(tmp_path, capsys):
    Oven("heat").log.to_csv(tmp_path / "log.csv", index=False)
    run_json(
        capsys,
        "init",
        tmp_path / "log.csv",
        "--out",
        problem := tmp_path / "problem.toml",
        "--horizon",
        8,
        "--downsample",
        1,
    )
    (curve,) = run_json(capsys, "inspect", problem, "--out", tmp_path)[1]["curves"]
    assert (
        curve["column"] == "heat"
        and curve["logged"] == pytest.approx([30, 75], abs=1)
        and (tmp_path / "curves.png").exists()
    )
    points = [[u, float(passed(u))] for u in range(20, 90, 5)]
    plant = f"[plant]\nA = [[0.9]]\nB = [[0.1]]\noffset = [2.0]\nnoise_std = 0.1\ncurves = {{ heat = {points} }}\n"
    text, costs = problem.read_text() + plant + "[loop]\nadapt = 0.1\n", []
    for choice in ('curves = "auto"', 'curves = "none"'):
        problem.write_text(text.replace('curves = "auto"', choice))
        costs.append(run_json(capsys, "validate", problem, "--runs", 2)[1]["cost"])
    assert costs[0] < 0.9 * costs[1]
