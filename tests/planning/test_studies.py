"""The loop beside a history, `backtest` and `sweep`."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from helpers import oven_log, oven_problem, run_json
from stocks import BACKLOG, demand, of_the_loop, one_stock, run_shop, two_stocks

import drsls_pyomo as drsls
from drsls_pyomo import plots
from drsls_pyomo.analysis import validate, validate_loop
from drsls_pyomo.cli import main
from drsls_pyomo.commissioning.plan_review import review_plan
from drsls_pyomo.support.executors import dask_executor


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
    assert costs["loop"].mean() < 1.1 * costs["base stock"].mean() and not frame["breaks.real"].any()
    assert set(frame.status[frame.policy == "loop"]) == {"ok"} and not loop.alarms
    loop.save(tmp_path / "loop.json")
    assert np.allclose(drsls.Loop.load(tmp_path / "loop.json").step([10, 30]), loop.step([10, 30]))


@pytest.mark.slow
def test_a_season_keeps_its_phase_across_a_gap_between_the_histories():
    history = demand(600, season=40)
    problem = one_stock(history[:300], constraints=[])
    next_day, later = (of_the_loop(problem, history[first:]).cost[-250:].mean() for first in (300, 303))
    assert later == pytest.approx(next_day, rel=0.02) and later < 35


@pytest.mark.slow
def test_the_loop_is_given_forecasts_and_prices_from_the_history():
    frame = demand(300).to_frame().assign(guess=lambda own: own.demand + np.random.default_rng(1).normal(0, 2, 300))
    data = drsls.read_logs(frame[:200], disturbances=["demand"], forecasts={"demand": "guess"}, forecast_lead=7)
    assert of_the_loop(one_stock(data, constraints=[]), frame[200:]).cost[10:].mean() < 6
    priced = one_stock(cost={"above": {"stock": 1}, "below": {"stock": 9}, "price": {"order": 1}}, horizon=10)
    run = of_the_loop(priced, frame[140:180].assign(**{"prices.order": np.resize([1, 6], 40)}))
    assert run.order[1::2].sum() < 0.1 * run.order[::2].sum()


@pytest.mark.slow
def test_a_policy_is_clipped_and_what_cannot_be_backtested_is_named():
    problem, later = two_stocks(), demand(10, 1)
    frame = drsls.backtest(problem, later, {"greedy": lambda past: {"order": 999, "ship": 130}})
    assert (frame.order[10:] == 160).all() and frame.status[10:12].tolist() == ["clipped", "infeasible"]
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
        "export problem.toml plan.mps --method plan",
        "report problem.toml",
    ):
        assert main(command.split()) == 0, command
        assert "warning" not in capsys.readouterr().err, command
    assert main(["export", "problem.toml", "loop.c"]) == 2 and "drsls plan" in capsys.readouterr().err
    (tmp_path / "mine.py").write_text("def idle(past):\n    return 0 * past.iloc[0, 1:-1].fillna(0)\n")
    code, reply = run_json(capsys, "backtest", "problem.toml", later, "--policy", "mine.py:idle")
    assert code == 0 and reply["results"][0]["cost"] < reply["results"][1]["cost"]
    assert all((tmp_path / f"{stem}.{kind}").exists() for stem in ("sweep", "backtest") for kind in ("csv", "png"))


def test_no_forecast_is_shown_before_it_was_issued():
    """Each row's forecast knows that day's sales, so one that is shown early would give them away."""
    frame = demand(160).to_frame().assign(guess=lambda own: own.demand)
    data = drsls.read_logs(frame[:120], disturbances=["demand"], forecasts={"demand": "guess"})
    problem = one_stock(data, constraints=[])
    changed = frame[120:].copy()
    changed.iloc[21:] += 60
    first, second = (of_the_loop(problem, later).order for later in (frame[120:], changed))
    assert np.allclose(first[:21], second[:21]) and second[21] > first[21] + 30


def test_a_backtest_on_the_problems_own_history_knows_nothing_of_it():
    history = demand(150)
    history[100:] += 80
    whole, early = (of_the_loop(one_stock(own, constraints=[]), history[90:]).order for own in (history, history[:90]))
    assert np.allclose(whole[:11], early[:11], atol=8)


def test_every_policy_keeps_the_levels_and_base_stock_is_always_there():
    problem = one_stock(actuators={"lower": {"order": 0}, "levels": {"order": [0, 120, 240]}}, constraints=[])
    frame = drsls.backtest(problem, demand(160)[140:], {"between": lambda past: [105]})
    assert frame.policy.unique().tolist() == ["loop", "between", "tuned base stock"]
    assert frame.order.isin([0, 120, 240]).all() and set(frame.status[frame.policy == "between"]) == {"clipped"}


@pytest.mark.slow
def test_the_tuned_base_stock_is_near_the_best_fixed_level():
    history = demand(900)
    problem = one_stock(history[:400], cost={"above": {"stock": 1}, "below": {"stock": 9}}, constraints=[])
    cost = drsls.backtest(problem, history[400:])[lambda own: own.step > 3].groupby("policy").cost.mean()
    sums = history[400:].rolling(3).sum().dropna()
    left = sums.quantile(0.9) - sums
    assert cost.between(0.98 * np.maximum(left, -9 * left).mean(), 1.1 * np.maximum(left, -9 * left).mean()).all()


def test_prices_in_a_file_and_times_in_their_own_zone(tmp_path):
    frame = (
        demand(160)
        .tz_localize("Asia/Tokyo")
        .rename_axis("date")
        .to_frame()
        .assign(**{"prices.order": np.resize([1, 9], 160)})
    )
    problem = one_stock(
        frame[["demand"]][:140], cost={"above": {"stock": 1}, "below": {"stock": 9}, "price": {"order": 1}}
    )
    frame[140:].to_csv(tmp_path / "later.csv")
    from_frame, from_file = (of_the_loop(problem, later) for later in (frame[140:], tmp_path / "later.csv"))
    assert np.allclose(from_frame.cost, from_file.cost) and from_file.order[1::2].sum() < 0.03 * from_file.order.sum()
    assert list(from_frame.time) == list(frame.index[140:])


def test_a_loop_with_the_users_rows_is_a_policy_and_the_legend_names_every_policy():
    problem, later = one_stock(constraints=[]), demand(146)[140:]
    plan = drsls.build_plan(problem)
    plan.Small = pyo.Constraint(expr=plan.Input[0, "order"] <= 90)
    loop = drsls.Loop(problem, instance=plan)
    by_hand = run_shop(loop, later).order
    frame = drsls.backtest(problem, later, {"_mine": loop})
    assert np.allclose(frame.order[frame.policy == "_mine"], by_hand) and by_hand.max() == pytest.approx(90)
    assert "_mine" in [text.get_text() for text in plots.plot_backtest(problem, frame).legends[0].get_texts()]


def test_a_sweep_into_u0_and_one_of_a_single_design():
    frame = drsls.sweep(one_stock(horizon=4, u0=[[100], [100]], constraints=[]), {"u0.order": [100, 160]})
    assert frame.objective[0] < frame.objective[1] and len(plots.plot_sweep(frame[:1]).axes) == 1


@pytest.mark.slow
def test_the_report_claims_a_win_over_base_stock_only_beyond_chance():
    def verdict(history):
        return review_plan(one_stock(history, cost=BACKLOG, constraints=[]), "", None).verdict

    assert "keeps up with" in verdict(demand(200, seed=1))  # where it is cheaper by luck alone
    assert "costs less than" in verdict(demand(400, memory=0.85))
