"""A planning loop on real habits: demand that moves, dates, late deliveries and slips of the finger."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import cvar_by_definition
from stocks import BACKLOG, LOST_SALES, counts, demand, of_the_loop, one_stock, run_shop

import drsls_pyomo as drsls
from drsls_pyomo.cli import main
from drsls_pyomo.planning.forecasts import Forecasts
from drsls_pyomo.planning.radius import Ledger, debt
from drsls_pyomo.planning.scenarios import matched, stationary

WEEKLY = demand(330, season=45)
NEWSVENDOR = 1.755  # the least cost of BACKLOG, in standard deviations of a normal demand over the lead time


def backlog(history, **changes):
    return one_stock(history, **{"cost": BACKLOG, "constraints": []} | changes)


def test_a_season_a_trend_or_a_memory_is_found_only_where_there_is_one():
    def found(series):
        return Forecasts.of(drsls.read_logs(series, disturbances=["demand"]), 3, 3).describe(0)

    assert {found(demand(300, seed)) for seed in range(4)} == {"its level"}
    assert found(WEEKLY) == "its level and a weekly season" and "memory" in found(demand(300, memory=0.7))
    assert "trend" in found(demand(300) + 3 * np.arange(300))


@pytest.mark.slow
@pytest.mark.parametrize("change", [40 * (np.arange(400) >= 210), 0.3 * np.arange(400)], ids=["a shift", "a trend"])
def test_the_forecast_follows(change):
    sales = demand(400) + change
    run = of_the_loop(backlog(sales[:200]), sales[200:])
    steady = of_the_loop(backlog(demand(200)), demand(400)[200:])
    assert run.cost[30:].mean() < 1.25 * steady.cost[30:].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    "before",
    [counts(200, 0), counts(200, 0.1), counts(200, 0) + 10, counts(200, 30) * (np.arange(200) < 40)],
    ids=["a launch", "a slow mover", "a standing order", "a long pause"],
)
def test_demand_that_begins_after_a_quiet_time_is_learnt_and_never_overbought(before):
    sales = counts(120, 30)
    run = run_shop(drsls.Loop(backlog(before, x0=[0], u0=[0])), sales, stock=0.0, transit=(0.0, 0.0))
    assert run.stock.max() < 5 * 30 and run.cost[60:].mean() < 2.5 * NEWSVENDOR * np.sqrt(3 * 30)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [0, 2])
@pytest.mark.parametrize(
    "rules",
    [{"cost": BACKLOG | {"fixed": {"order": 20}}}, {"actuators": {"lower": {"order": 0}, "multiple": {"order": 12}}}],
    ids=["a fixed cost", "packs"],
)
def test_orders_grow_with_a_demand_that_has_outgrown_its_history(rules, mean):
    loop = drsls.Loop(backlog(counts(100, mean), x0=[0], u0=[0], **rules))
    run = run_shop(loop, counts(25, 5000), stock=0.0, transit=(0.0, 0.0))[15:]
    assert run.order.mean() == pytest.approx(5000, rel=0.1) and run.short.mean() < 500
    assert not any("no plan" in alarms for alarms in run.alarms)


def test_a_launch_does_not_come_back_as_a_season():
    weeks = pd.date_range("2021-01-04", periods=100, freq="7D")
    sales = (counts(100, 50) * (np.arange(100) > 50) + (np.arange(100) == 0)).set_axis(weeks)
    ahead = drsls.Loop(backlog(sales, x0=[0], u0=[50])).forecast()
    assert ahead["mean"].between(40, 65).all() and ahead["95%"].max() < 3 * 50


def test_the_zeros_before_a_launch_change_no_order():
    sales = counts(200, 30) * (np.arange(200) >= 160)
    orders = [drsls.plan(backlog(own, u0=[30]), {"stock": 0})["order"].item() for own in (sales, sales[160:])]
    assert orders[0] == pytest.approx(orders[1], abs=1e-4) and 30 < orders[0] < 60


def test_a_deep_backlog_is_ordered_at_once_under_a_fixed_cost():
    problem = backlog(counts(100, 5), cost=BACKLOG | {"fixed": {"order": 20}}, x0=[-9000], u0=[0])
    assert 9000 < drsls.Loop(problem).step([-9000])[0] < 9100


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_slow_mover_holds_no_more_than_a_few_of_its_largest_sales(seed):
    generator = np.random.default_rng(seed)
    sales = counts(200, 0) + generator.geometric(0.2, 200) * (generator.random(200) < 0.08) * (np.arange(200) > 20)
    loop = drsls.Loop(backlog(sales[:80], cost={"above": {"stock": 1}, "below": {"stock": 99}}, x0=[0], u0=[0]))
    assert 0 < run_shop(loop, sales[80:], stock=0.0, transit=(0.0, 0.0)).stock.max() < 4 * sales.max()


@pytest.mark.slow
def test_the_safety_stock_follows_the_days_scatter():
    is_weekend = np.arange(600) % 7 >= 5
    sales = 100 + (demand(600) - 100) * np.where(is_weekend, 1.8, 0.2)
    model = {"equations": {"stock": "stock + order - demand"}, "inputs": ["order"]}
    closing = run_shop(drsls.Loop(one_stock(sales[:350], model=model, u0=None)), sales[350:], transit=()).stock[3:]
    weekdays, weekends = closing[~is_weekend[353:]], closing[is_weekend[353:]]
    assert abs(cvar_by_definition(-weekdays, 0.2)) < 4 and abs(cvar_by_definition(-weekends, 0.2)) < 20
    assert weekends.mean() > 4 * weekdays.mean()


def test_one_bulk_order_is_named_and_spoils_nothing():
    spoilt = WEEKLY[:210].copy()
    spoilt.iloc[100] += 3000
    problems = backlog(WEEKLY[:210]), backlog(spoilt)
    clean, other = (of_the_loop(problem, WEEKLY[210:270]).cost.mean() for problem in problems)
    assert other < 1.2 * clean and str(spoilt.index[100].date()) in problems[1].notes[0] and not problems[0].notes


@pytest.mark.slow
def test_sales_are_not_demand():
    wanted = counts(700)
    history = wanted[:300].clip(upper=5).to_frame().assign(in_stock=wanted[:300] < 5)
    data = drsls.read_logs(history, disturbances=["demand"], available="in_stock")
    problem = backlog(data, model=LOST_SALES, cost={"above": {"stock": 1}, "price": {"lost": 9}}, x0=[6], u0=[5])
    loop = drsls.Loop(problem)
    assert loop.forecast()["mean"].mean() > history.demand.mean() + 0.4
    run_shop(loop, wanted[300:], stock=6, transit=(5, 5), loses=True)
    assert loop.forecast()["mean"].mean() == pytest.approx(5, abs=0.45)


def test_the_same_date_replaces_a_step_and_a_later_one_skips():
    dates = WEEKLY.index[210:]
    loop, other = (drsls.Loop(backlog(WEEKLY[:210])) for _ in range(2))
    first = loop.step([110], time=dates[0])
    assert loop.step([90], time=dates[0]) == pytest.approx(first + 20) and loop.step(
        [110], time=dates[0]
    ) == pytest.approx(first)
    other.step([110], time=str(dates[3].date()))
    assert other.forecast().index[0][0] == dates[3] and len(loop.log()) == 1
    assert other.forecast()["mean"].iloc[0] == pytest.approx(loop.forecast()["mean"].iloc[3], abs=3)
    with pytest.raises(drsls.InputError, match="last step was at"):
        other.step([110], time=dates[1])


def test_a_loop_that_is_told_no_time_notices_that_its_season_is_out():
    run = run_shop(drsls.Loop(backlog(WEEKLY[:210])), WEEKLY[213:290])
    assert {"season"} <= set().union(*run.alarms) and run.cost[30:].mean() < 80


def test_goods_that_are_held_up_are_not_ordered_again():
    loop, dates = drsls.Loop(backlog(WEEKLY[:210])), WEEKLY.index[210:240]
    stock, on_order, stocks = 110.0, {dates[0]: 100.0, dates[1]: 100.0}, []
    for day, today in enumerate(dates):
        orders = pd.DataFrame({"due": list(on_order), "order": list(on_order.values())})
        on_order[today + pd.Timedelta(days=2)] = loop.step([stock], time=today, open_orders=orders)[0]
        stock += sum(on_order.pop(due) for due in list(on_order) if due <= today and not 10 <= day < 14) - WEEKLY[today]
        stocks.append(stock)
    assert min(stocks) < -200 and max(stocks[5:]) < 130


def test_each_list_of_what_is_in_transit_ends_now_and_a_row_with_no_effect_is_named():
    model = {"equations": {"stock": "stock + sea[-4] + air[-2] - demand"}, "inputs": ["sea", "air"]}
    problem = backlog(
        demand(140), model=model, actuators={"lower": {"sea": 0, "air": 0}}, u0={"sea": [100] * 4, "air": [70, 5]}
    )
    run = of_the_loop(problem, demand(143)[140:])
    assert np.allclose(run.stock.diff()[1:].to_numpy() + run.demand[:2], [170, 105])
    assert "open_orders" in backlog(demand(140), u0=[[500], [60], [70]]).notes[0]


def test_a_mistyped_stock_is_believed_only_the_second_time():
    loop = drsls.Loop(backlog(demand(140)))
    run_shop(loop, demand(145)[140:])
    assert loop.step([-5273])[0] < 200 and [alarm.kind for alarm in loop.alarms] == ["rejected"]
    assert loop.step([-5273])[0] > 5000
    assert loop.forecast()["mean"].max() < 130


def test_previews_by_place_and_by_date():
    problem = backlog(WEEKLY[:210], actuators=None)

    def order(told):
        return drsls.Loop(problem).step([110], disturbances=told)[0]

    usual, tomorrow = order(None), drsls.Loop(problem).forecast()["mean"].iloc[1]
    closed = pd.DataFrame({"demand": [0.0]}, WEEKLY.index[[211]])
    assert order({"demand": [np.nan, 0, np.nan]}) == pytest.approx(usual - tomorrow, abs=12)
    assert order(closed) == pytest.approx(order({"demand": [np.nan, 0, np.nan]}))
    assert order(closed.shift(7, "D")) == pytest.approx(usual, abs=1)
    assert order({"demand": [150]}) == pytest.approx(order({"demand": [150] * 7}), abs=1)


def test_the_users_forecast_is_followed_and_ours_stands_in_where_it_is_missing():
    frame = demand(200).to_frame().assign(guess=lambda own: own.demand + np.resize([2, -2], 200))
    frame.iloc[:100, 1] = frame.iloc[-3:, 0] = np.nan
    data = drsls.read_logs(frame, disturbances=["demand"], forecasts={"demand": "guess"}, forecast_lead=3)
    ahead = drsls.Loop(backlog(data)).forecast()
    widths = (ahead["95%"] - ahead["5%"]).to_numpy()
    assert len(data.values) == 197 and np.allclose(ahead["mean"][:3], frame.guess[-3:], atol=0.5)
    assert widths[:3].max() < 10 < 35 < widths[3:].min()


def test_a_series_with_wrong_labels_is_refused():
    with pytest.raises(drsls.InputError, match="no column 'Stock'.*'stock'"):
        drsls.Loop(backlog(demand(140))).step(pd.Series({"Stock": 3}))


def test_under_drsls_run_the_clock_tells_a_recent_history_the_time(tmp_path, monkeypatch, capsys):
    today = pd.Timestamp.now().normalize()
    history = WEEKLY[:210].set_axis(pd.date_range(end=today - pd.Timedelta(days=4), periods=210))
    loop = drsls.Loop(backlog(history))
    loop.save(tmp_path / "loop.json")
    lines = [{"x": [110]}, {"x": [90], "seen": [120], "open_orders": [{"due": "2001-01-01", "order": 7}]}, {"x": "?"}]
    monkeypatch.setattr("sys.stdin", io.StringIO("\n".join(map(json.dumps, lines))))
    assert main(["run", str(tmp_path / "loop.json")]) == 0
    first, second, third = map(json.loads, capsys.readouterr().out.splitlines())
    assert first["u"] == pytest.approx(loop.step([110], time=today)) and second["u"] == pytest.approx(
        loop.step(**lines[1])
    )
    assert (third["u"], third["status"]) == ([0], "error")


def drawn_demand(rng, days):
    level = (
        100 + rng.choice([0, 40, -30]) * (np.arange(days) > rng.integers(days)) + rng.choice([0, 0.1]) * np.arange(days)
    )
    bursts = 60 * np.repeat(rng.random(days // 5) < rng.choice([0, 0.05]), 5)
    outliers = 200 * (rng.random(days) < rng.choice([0, 0.005]))
    return pd.Series(
        level + bursts + outliers + rng.normal(0, 12, days), pd.date_range("2024-01-01", periods=days), name="demand"
    )


@pytest.mark.parametrize("seed", range(20))
def test_the_bound_on_the_cvar_holds_for_the_margin_alone(seed):
    """With a target that never learns, and no cap: CVaR <= (B + tau)(2 / sqrt(k) + (lead + 1) / (beta k))."""
    rng, beta, lead = np.random.default_rng(seed), [0.05, 0.2][seed % 2], seed % 3
    excess = drawn_demand(rng, 600).rolling(lead + 1).sum().dropna().to_numpy() - 100 * (lead + 1)
    ledger, margins = Ledger(), [0.0] * (lead + 1)
    for value in excess:
        ledger = Ledger(np.append(ledger.losses, value - margins.pop(0)))
        margins.append(1e6 * ledger.further_margin(beta, 1e6))
    losses, k = ledger.losses, len(excess)
    tau = max(-min(np.quantile(losses[:steps], 1 - beta, method="lower") for steps in range(1, k + 1)), 0)
    assert cvar_by_definition(losses, beta) <= debt(losses, beta) / k + 1e-9
    assert debt(losses, beta) / k <= (max(excess.max(), 0) + tau) * (2 / k**0.5 + (lead + 1) / (beta * k))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_run_stays_ok_for_long_while_it_breaks_its_limit(seed):
    sales = drawn_demand(np.random.default_rng(seed), 400)
    run = of_the_loop(
        one_stock(sales[:100], actuators={"lower": {"order": 0}, "upper": {"order": [1e4, 112][seed % 2]}}), sales[100:]
    )
    for first in range(10, 240, 10):
        window = run[first : first + 60]
        assert cvar_by_definition(-window.stock, 0.2) < 3 * sales.std() or (window.status != "ok").any()
    assert seed % 2 or cvar_by_definition(-run.stock[5:], 0.2) < 0.5 * sales.std()


def test_too_little_capacity_is_an_alarm_that_names_the_limit():
    loop = drsls.Loop(one_stock(actuators={"lower": {"order": 0}, "upper": {"order": 90}}))
    assert set(run_shop(loop, demand(170)[140:]).status[15:]) == {"relaxed"}
    assert ("limit", "service") in [(alarm.kind, alarm.column) for alarm in loop.alarms]


def test_few_scenarios_have_the_tails_of_many_errors():
    errors = np.random.default_rng(0).gamma(2, 1, (3000, 5)) - 2
    wanted = cvar_by_definition(errors[:, :3].sum(axis=1), 0.1)
    assert cvar_by_definition(matched(errors, np.ones(5), 40)[:, :3].sum(axis=1), 0.1) == pytest.approx(
        wanted, rel=0.06
    )
    alike = stationary(errors[..., None], 120, 3)[..., 0]
    assert [cvar_by_definition(alike[:, k : k + 3].sum(axis=1), 0.1) for k in range(3)] == pytest.approx(
        [wanted] * 3, rel=0.08
    )
