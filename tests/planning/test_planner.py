"""The plan's LP: against value iteration, a second solver, finite differences and plain simulation."""

import copy
import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.signal import lfilter
from scipy.stats import poisson
from stocks import BACKLOG, LOST_SALES, counts, demand, of_the_loop, one_stock, run_shop, two_stocks

import drsls_pyomo as drsls

ORDERS = {"lower": {"order": 0}}


def shop(**changes):
    settings = {
        "model": LOST_SALES,
        "cost": {"above": {"stock": 1}, "price": {"lost": 4}},
        "x0": [6],
        "u0": [5],
        "constraints": [],
    }
    return one_stock(changes.pop("history", counts(400)), **settings | changes)


def best_lost_sales_policy(mean=5, shortage=4, most=26):
    """By relative value iteration, for a lead time of 2: the order for what is on the shelf and what comes next."""
    chances = poisson.pmf(np.arange(40), mean)
    left = np.maximum(np.arange(most)[:, None] - np.arange(40), 0)
    costs = (left + shortage * np.maximum(np.arange(40) - np.arange(most)[:, None], 0)) @ chances
    values = np.zeros((most, 12))
    for _ in range(150):
        following = values[np.minimum(left[:, None] + np.arange(12)[:, None], most - 1)]
        options = costs[:, None, None] + np.einsum("sndo,d->sno", following, chances)
        values = options.min(axis=2) - options.min()
    return options.argmin(axis=2)


@pytest.mark.slow
def test_lost_sales_are_within_three_per_cent_of_value_iteration():
    sales, table = counts(1700), best_lost_sales_policy()

    def best(past):
        return [table[round(past.stock.iloc[-1] + past.order.iloc[-3]), round(past.order.iloc[-2])]]

    problem = shop(history=sales[:700], actuators=ORDERS | {"multiple": {"order": 1}})
    cost = drsls.backtest(problem, sales[700:], {"best": best}).groupby("policy").cost.mean()
    assert cost["best"] == pytest.approx(4.4, abs=0.25) and cost["loop"] < 1.03 * cost["best"]


PERISHABLE = {
    "flows": {
        "old_sold": "min(demand, old)",
        "new_sold": "min(demand - old_sold, order[-1])",
        "lost": "demand - old_sold - new_sold",
        "waste": "old - old_sold",
    },
    "equations": {"old": "order[-1] - new_sold"},
    "inputs": ["order"],
}
KINDS = {
    "lost sales": lambda: shop(horizon=5),
    "a limit": lambda: one_stock(horizon=5),
    "a chain": lambda: two_stocks(horizon=5),
    "perishable": lambda: shop(
        model=PERISHABLE, horizon=4, cost={"above": {"old": 1}, "price": {"lost": 9, "waste": 5}}
    ),
    "packs": lambda: shop(horizon=6, actuators=ORDERS | {"multiple": {"order": 12}}),
    "a fixed cost": lambda: one_stock(horizon=5, cost=BACKLOG | {"fixed": {"order": 150}}, constraints=[]),
    "days": lambda: shop(actuators=ORDERS | {"days": {"order": ["Tue", "Fri"]}}),
    "all together": lambda: shop(
        cost={"above": {"stock": 1}, "price": {"lost": 9}, "fixed": {"order": 10}},
        actuators=ORDERS | {"days": {"order": ["Tue", "Fri"]}, "multiple": {"order": 8}},
        constraints=[{"name": "service", "beta": 0.5, "per_step": True, "upper": {"lost": 2}}],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_highs_and_glpk_agree_and_a_saved_loop_goes_on_as_it_would(kind, tmp_path):
    problem = KINDS[kind]()
    table = drsls.compare(problem, ["highs", "glpk"], method="plan")
    assert (table.status == "optimal").all() and table.disagreement.max() < 1e-6
    assert np.allclose(table.proven_bound, table.objective)
    loop = drsls.Loop(problem)
    assert drsls.Loop(problem, solver="glpk").step(problem.x0) == pytest.approx(loop.step(problem.x0), abs=1e-3)
    loop.save(tmp_path / "loop.json")
    twins = drsls.Loop.load(tmp_path / "loop.json"), copy.deepcopy(loop)
    for reading in (0.9 * problem.x0, 0.7 * problem.x0):
        expected = loop.step(reading)
        assert all(twin.step(reading) == pytest.approx(expected, abs=1e-3) for twin in twins)
    pd.testing.assert_frame_equal(twins[0].log(), loop.log(), atol=1e-3)


@pytest.mark.slow
def test_orders_keep_their_packs_and_days_and_the_plan_obeys_the_exact_equations():
    problem = KINDS["all together"]()
    run = of_the_loop(problem, counts(421)[400:])
    ordered = run[run.order > 0]
    assert (
        set(ordered.time.dt.day_name()) <= {"Tuesday", "Friday"} and (ordered.order % 8 == 0).all() and len(ordered) > 3
    )
    loop = drsls.Loop(problem)
    planned = loop.to_frame()["mean"].unstack()
    arriving = np.append([5, 5], planned.order)[: len(planned) - 1]
    assert np.allclose(planned.stock.diff()[1:], arriving - planned.sold[:-1]) and loop.to_frame()["5%"].min() >= 0


def test_shadow_prices_and_duals_are_finite_differences():
    def limited(level):
        limit = {"name": "service", "beta": 0.2, "per_step": True, "lower": {"stock": level}}
        return one_stock(constraints=[limit], x0=[200])

    def objective(level, most=1e4):
        plan = drsls.build_plan(problem := limited(level))
        plan.Capacity = pyo.Constraint(expr=plan.Input[2, "order"] <= most)
        loop = drsls.Loop(problem, instance=plan)
        return pyo.value(plan.Goal), loop.shadow_prices["service"], plan.dual[plan.Capacity]

    value, price, _ = objective(10)
    assert price > 1 and price == pytest.approx((objective(10.01)[0] - value) / 0.01, rel=1e-3)
    value, _, dual = objective(10, 60)
    assert dual < -0.1 and dual == pytest.approx((objective(10, 60.01)[0] - value) / 0.01, rel=1e-3)


@pytest.mark.parametrize("start", [{"x0": [0]}, {"u0": [0]}])
def test_an_empty_shelf_gives_a_plan_that_names_the_limit(start):
    problem = one_stock(**start)
    loop = drsls.Loop(problem)
    assert loop.step(problem.x0)[0] > 100 and loop.status == "relaxed"
    assert [(alarm.kind, alarm.column) for alarm in loop.alarms] == [("limit", "service")]


@pytest.mark.slow
def test_an_order_that_a_preview_allows_only_on_mondays_covers_the_week():
    limits = [
        {"name": "service", "beta": 0.2, "per_step": True, "lower": {"stock": 0}},
        {"name": "truck", "hard": True, "upper": {"order": 2000}},
    ]
    model = {"equations": {"stock": "stock + order - demand"}, "inputs": ["order"]}
    sales = demand(560)
    loop = drsls.Loop(one_stock(sales[:210], model=model, horizon=9, constraints=limits, u0=None))

    def told(day):
        return {"limits": {"truck": {"upper": {"order": 2000.0 * ((day + np.arange(9)) % 7 == 0)}}}}

    run = run_shop(loop, sales[210:], told, transit=())
    assert run.stock[6::7].nsmallest(10).mean() > -10 and run.order[run.index % 7 > 0].max() == 0
    assert (run.status == "ok").mean() > 0.9


@pytest.mark.slow
def test_the_horizon_grows_to_a_pack_of_a_slow_mover():
    sales = counts(330, 0.5)
    problem = one_stock(
        sales[:250], cost=BACKLOG, actuators=ORDERS | {"levels": {"order": [0, 24]}}, x0=[4], u0=[0], constraints=[]
    )
    run = of_the_loop(problem, sales[250:])
    assert "steps ahead" in problem.notes[0] and (run.stock < 0).mean() < 0.2 and run.cost.mean() < 14


def dispatch(load, **model):
    model = {"equations": {"surplus": "make - load"}, "inputs": ["make"]} | model
    cost = {"above": {"surplus": 1}, "below": {"surplus": 9}}
    return drsls.make_problem(load, horizon=4, model=model, cost=cost, x0=[0], u0=[1000])


def smooth_load(hours):
    swing = lfilter([10], [1, -1.5, 0.6], np.random.default_rng(0).normal(size=hours))
    return pd.Series(1000 + swing, pd.date_range("2024-01-01", periods=hours, freq="h"), name="load")


def test_a_load_that_is_seen_first_is_met_exactly():
    load = smooth_load(320)
    assert of_the_loop(dispatch(load[:300], seen_first=["load"]), load[300:]).surplus.abs().max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_on_random_balances_a_loop_that_is_told_the_truth_does_no_worse(seed):
    rng = np.random.default_rng(seed)
    kept, lead, lag = rng.choice([0, 0.8, 1]), rng.integers(3), rng.integers(2)
    taken = f"{rng.uniform(0.5, 2):.2f} * load" + f"[-{lag}]" * int(lag)
    made = f"{rng.uniform(0.5, 2):.2f} * make" + f"[-{lead}]" * bool(lead)
    load = smooth_load(420)
    frame = load.to_frame().assign(truth=load)
    model = {"equations": {"surplus": f"{kept} * surplus + {made} - {taken}"}}
    untold = dispatch(load[:300], **model)
    data = drsls.read_logs(
        frame[:300], disturbances=["load"], forecasts={"load": "truth"}, forecast_lead=rng.choice([1, 4])
    )
    runs = of_the_loop(untold, load[300:]), of_the_loop(dispatch(data, **model), frame[300:])
    assert runs[1].cost[5:].mean() < 1.05 * runs[0].cost[5:].mean()


def test_a_battery_buys_when_the_uncertain_price_is_low():
    hours = pd.date_range("2024-01-01", periods=24 * 11, freq="h")
    spot = pd.Series(
        np.where(hours.hour < 12, 20, 80) + np.random.default_rng(0).normal(0, 5, len(hours)), hours, name="spot"
    )
    problem = drsls.make_problem(
        spot[:240],
        horizon=16,
        model={
            "flows": {"paid": "spot * (buy - sell)"},
            "equations": {"charge": "charge + 0.9 * buy - sell"},
            "inputs": ["buy", "sell"],
        },
        cost={"price": {"paid": 1}},
        actuators={"lower": {"buy": 0, "sell": 0}, "upper": {"buy": 4, "sell": 4}},
        constraints=[{"name": "cell", "hard": True, "lower": {"charge": 0}, "upper": {"charge": 9}}],
        x0=[0],
    )
    run = of_the_loop(problem, spot[240:])
    assert run.cost.sum() == pytest.approx(10 * 20 - 9 * 80, rel=0.2) and not run["breaks.cell"].any()
    assert np.allclose(run.cost, run.spot * (run.buy - run.sell))


@pytest.mark.slow
def test_rows_on_each_scenario_hold_a_peak_down():
    hours = np.arange(24 * 28)
    load = pd.Series(
        500 + 150 * np.sin(2 * np.pi * hours / 24) + np.random.default_rng(0).normal(0, 10, len(hours)), name="load"
    )
    load.index = pd.date_range("2024-01-01", periods=len(hours), freq="h")
    problem = drsls.make_problem(
        load[:-24],
        horizon=18,
        x0=[500, 300],
        u0=[0],
        cost={"price": {"grid": 0.05}},
        model={"equations": {"grid": "load + charge", "energy": "energy + charge"}, "inputs": ["charge"]},
        actuators={"lower": {"charge": -100}, "upper": {"charge": 100}},
        constraints=[{"name": "size", "hard": True, "lower": {"energy": 0}, "upper": {"energy": 600}}],
    )
    plan = drsls.build_plan(problem)
    plan.so_far = pyo.Param(mutable=True, initialize=0)
    plan.Peak = pyo.Var(plan.SAMPLES)
    plan.Over = pyo.Constraint(plan.SAMPLES, range(1, 19), rule=lambda m, i, k: m.Peak[i] >= m.Predicted[i, k, "grid"])
    plan.Over_Past = pyo.Constraint(plan.SAMPLES, rule=lambda m, i: m.Peak[i] >= m.so_far)
    plan.Extra_Cost = 7 * sum(plan.Peak.values()) / len(plan.SAMPLES)
    loop, x, peak = drsls.Loop(problem, instance=plan), [500, 300], 0
    for now in load[-24:]:
        charge = loop.step(x)[0]
        x = [now + charge, x[1] + charge]
        plan.so_far = peak = max(peak, x[0])
    assert peak < 620 < 640 < load[-24:].max()


NEWEST_FIRST = PERISHABLE | {
    "flows": {
        "new_sold": "min(demand, order[-1])",
        "old_sold": "min(demand - new_sold, old)",
        "lost": "demand - old_sold - new_sold",
        "waste": "old - old_sold",
    }
}


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"constraints": [{"name": "floor", "beta": 0.1, "lower": {"stock": 3}}]}, "'floor'.*'sold'"),
        ({"model": NEWEST_FIRST, "cost": {"price": {"lost": 9, "waste": 7}}}, "would get '.*_sold' wrong"),
        ({"actuators": {"multiple": {"order": 4}, "levels": {"order": [0, 4]}}}, "multiple.*levels"),
        ({"actuators": {"days": {"order": ["Funday"]}}}, "actuators.days.order"),
        ({"loop": {"learn": True}}, "loop.learn"),
        ({"model": LOST_SALES | {"seen_first": ["price"]}}, "seen_first"),
    ],
)
def test_what_the_lp_would_get_wrong_is_refused_by_name(changes, named):
    with pytest.raises(drsls.InputError, match=named):
        drsls.Loop(shop(**changes))


def test_one_horizon_refuses_what_only_a_loop_can_keep():
    with pytest.raises(drsls.InputError, match="model.flows needs the loop"):
        drsls.solve(shop())


def test_a_step_that_runs_out_of_time_hands_out_a_sound_order_and_says_so():
    loop = drsls.Loop(shop(actuators=ORDERS | {"multiple": {"order": 12}}, loop={"time_limit": 1e-9}))
    order = loop.step([0])[0]
    assert order in (12, 24) or (order == 0 and loop.plan.inputs.sum() > 0)
    assert loop.status == "fallback" and "may not be the best" in loop.alarms[0].message


def test_rows_that_conflict_are_named_and_a_solver_that_raises_is_outlived():
    plan = drsls.build_plan(problem := one_stock())
    plan.Much = pyo.Constraint(expr=plan.Input[0, "order"] >= 150)
    plan.Little = pyo.Constraint(expr=plan.Input[0, "order"] <= 50)
    loop = drsls.Loop(problem, instance=plan)
    assert np.isfinite(loop.step([110])).all() and "'Much' and 'Little'" in loop.alarms[0].message
    calls = itertools.count()

    class Away:
        def solve(self, instance, time_limit=None):
            return drsls.make_solver("highs").solve(instance) if not next(calls) else 1 / 0

    drsls.register_solver("away", Away)
    loop = drsls.Loop(one_stock(horizon=4), solver="away")
    assert 0 < loop.step([110])[0] < 200 and (loop.status, loop.alarms[0].kind) == ("fallback", "no plan")


def test_the_certificate_is_that_of_the_scenarios_within_kappa():
    """With holding alone, the bound on the first limit that an order settles binds, and kappa adds kappa / beta."""
    orders = [drsls.Loop(one_stock(kappa=kappa, x0=[150])) for kappa in (0, 2)]
    assert orders[1].step([150])[0] - orders[0].step([150])[0] == pytest.approx(2 / 0.2, abs=1e-4)
    found = orders[1].certificate()
    settled = [risk for risk in found.constraints if risk.covered][-1]
    assert found.certified and found.kappa == 2 and settled.cvar_bound == pytest.approx(0, abs=1e-6)
