"""The loop beside a history, `backtest` and `sweep`."""

import numpy as np
import pandas as pd
import pytest
from helpers import oven_log, oven_problem, run_json
from stocks import demand, one_stock, two_stocks

import drsls_pyomo as drsls
from drsls_pyomo.analysis import validate, validate_loop
from drsls_pyomo.support.executors import dask_executor
from drsls_pyomo.cli import main


def base_stock(past):
    orders, shipped = past["order"].iloc[-3:-1].sum(), past["ship"].iloc[-2]
    warehouse, store = past[["warehouse", "store"]].iloc[-1]
    arriving = past["order"].iloc[-3]
    return {
        "order": 440 - warehouse - store - orders - shipped,
        "ship": min(235 - store - shipped, warehouse + arriving),
    }


def by_hand(decide, demands):
    warehouse, store, orders, shipped, costs = 50.0, 50.0, [90.0, 110.0], 100.0, []
    for today in demands:
        order, ship = decide(warehouse, store, orders, shipped)
        order, ship = min(max(order, 0), 160), max(ship, 0)
        warehouse, store = warehouse + orders[0] - ship, store + shipped - today
        orders, shipped = [orders[1], order], ship
        costs.append(0.5 * max(warehouse, 0) + max(store, -9 * store))
    return costs


@pytest.mark.slow
def test_a_backtest_is_a_simulation_by_hand_and_the_loop_comes_near_base_stock(tmp_path):
    history = demand(500)
    problem, later = two_stocks(history[:300]), history[300:]
    frame = drsls.backtest(problem, later, {"base stock": base_stock})
    costs, loop = dict(list(frame.groupby("policy").cost)), drsls.Loop(problem)

    def plain(warehouse, store, orders, shipped):
        return 440 - warehouse - store - sum(orders) - shipped, min(235 - store - shipped, warehouse + orders[0])

    def looped(warehouse, store, *_):
        return loop.step([warehouse, store])

    assert np.allclose(costs["base stock"], by_hand(plain, later)) and np.allclose(
        costs["loop"], by_hand(looped, later)
    )
    assert costs["loop"].mean() < 1.05 * costs["base stock"].mean() and not frame["breaks.real"].any()
    assert set(frame.status[frame.policy == "loop"]) == {"ok"} and not loop.alarms and loop.move_charge == 0
    loop.save(tmp_path / "loop.json")
    assert np.allclose(drsls.Loop.load(tmp_path / "loop.json").step([10, 30]), loop.step([10, 30]))


@pytest.mark.slow
def test_a_season_keeps_its_phase_across_a_gap_between_the_histories():
    history = demand(600, season=40)
    problem = one_stock(history[:300], constraints=[])
    next_day, later = (drsls.backtest(problem, history[first:]).cost[-250:].mean() for first in (300, 303))
    assert later == pytest.approx(next_day, rel=0.02) and later < 35


@pytest.mark.slow
def test_the_loop_is_given_forecasts_and_prices_from_the_history():
    frame = demand(300).to_frame().assign(guess=lambda own: own.demand + np.random.default_rng(1).normal(0, 2, 300))
    data = drsls.read_logs(frame[:200], disturbances=["demand"], forecasts={"demand": "guess"})
    assert drsls.backtest(one_stock(data, constraints=[]), frame[200:]).cost[10:].mean() < 6
    priced = one_stock(cost={"above": {"stock": 1}, "below": {"stock": 9}, "price": {"order": 1}}, horizon=10)
    run = drsls.backtest(priced, frame[140:180].assign(**{"prices.order": np.resize([1, 6], 40)}))
    assert run.order[1::2].sum() < 0.1 * run.order[::2].sum()


@pytest.mark.slow
def test_a_policy_is_clipped_and_what_cannot_be_backtested_is_named():
    problem, later = two_stocks(), demand(10, 1)
    frame = drsls.backtest(problem, later, {"greedy": lambda past: {"order": 999, "ship": 130}})
    assert frame.status[10:12].tolist() == ["clipped"] * 2 or "infeasible" in set(frame.status[10:])
    assert (frame.order[10:] == 160).all() and frame.status[11] == "infeasible"
    with pytest.raises(drsls.InputError, match="'half' gives at step 0.*ship"):
        drsls.backtest(problem, later, {"half": lambda past: {"order": 1}})
    with pytest.raises(drsls.InputError, match="validate_loop"):
        drsls.backtest(oven_problem(oven_log()), later)


GRID = {"kappa": [0, 2], "constraints.service.beta": [0.1, 0.5], "solver": ["highs"]}


@pytest.mark.slow
def test_a_sweep_is_one_solve_for_each_setting_and_risk_falls_as_cost_rises():
    history = demand(1500)
    problem = one_stock(history[:100], bound="sharp", kappa=0)
    frame = drsls.sweep(problem, GRID, held_out=history[100:])
    limit = {"name": "service", "beta": 0.5, "per_step": True, "lower": {"stock": 0}}
    changed = problem.replace(kappa=2, constraints=[limit])
    result = drsls.solve(changed, solver="highs")
    assert frame.objective[3] == pytest.approx(result.objective)
    assert frame.held_out_cost[3] == pytest.approx(validate(changed, result.controller, history[100:]).cost.value)
    assert frame["held_out_breaks.service"][2] < frame["held_out_breaks.service"][0]
    assert frame.held_out_cost[2] > frame.held_out_cost[0]
    for grid, message in (
        ({"kapa": [1]}, "kappa"),
        ({"constraints.servise.beta": [1]}, "service"),
        ({"kappa": 1}, "list"),
    ):
        with pytest.raises(drsls.InputError, match=message):
            drsls.sweep(problem, grid)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_frames():
    problem, later, steady = one_stock(kappa=0), demand(30, 1), {"steady": lambda past: [100]}
    with dask_executor("local", 2) as executor:
        pd.testing.assert_frame_equal(drsls.sweep(problem, GRID, later, executor), drsls.sweep(problem, GRID, later))
        both = (drsls.backtest(problem, later, steady, where) for where in (executor, None))
        pd.testing.assert_frame_equal(*both)


def test_a_loop_is_validated_on_drawn_demand_with_no_load():
    problem = one_stock(demand(300, season=30))
    found = validate_loop(problem, drsls.Loop(problem), runs=3)
    assert found.constraints[0].met is not False and found.cost < 60 and found.stability is None


@pytest.mark.slow
@pytest.mark.parametrize(("name", "later"), [("stock", "demand_later.csv"), ("reservoir", "inflow_later.csv")])
def test_the_examples_work_with_every_command_and_give_no_warning(name, later, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in (
        f"example {name} .",
        "inspect problem.toml --out out",
        "solve problem.toml --out out",
        f"validate problem.toml out/controller.json --data {later} --out out",
        "validate problem.toml --runs 3 --out out",
        f"sweep problem.toml --grid kappa=0,1 bound=sharp --held-out {later}",
        "compare problem.toml --solvers highs",
        "export problem.toml problem.lp",
        "export problem.toml loop.c",
        "report problem.toml",
    ):
        assert main(command.split()) == 0, command
        assert "warning" not in capsys.readouterr().err, command
    (tmp_path / "mine.py").write_text("def idle(past):\n    return 0 * past.iloc[0, 1:-1].fillna(0)\n")
    code, reply = run_json(capsys, "backtest", "problem.toml", later, "--policy", "mine.py:idle")
    assert code == 0 and reply["results"][0]["cost"] < reply["results"][1]["cost"]
    assert all((tmp_path / f"{stem}.{kind}").exists() for stem in ("sweep", "backtest") for kind in ("csv", "png"))


@pytest.mark.slow
def test_a_wide_ball_does_not_pin_the_orders_of_a_loop_with_no_limit():
    """The later orders' risk of falling below 0 is reported, and is no reason to order less now."""
    narrow, wide = (one_stock(constraints=[], bound="sharp", kappa=kappa) for kappa in (0, 50))
    costs = [drsls.backtest(problem, demand(200)[140:])["cost"].mean() for problem in (narrow, wide)]
    assert costs[1] == pytest.approx(costs[0], rel=0.01)
    (risk,) = drsls.Loop(wide).certificate().constraints
    assert (risk.name, risk.met, risk.covered) == ("actuator order", False, False)
