"""From the sales, the stock and the open orders of many items to their orders."""

import csv

import numpy as np
import pandas as pd
import pytest
from helpers import run_json
from stocks import one_stock

import drsls_pyomo as drsls
from drsls_pyomo.cli import main
from drsls_pyomo.planning import item_loops
from drsls_pyomo.planning.pooling import borrowed_profiles
from drsls_pyomo.support.executors import dask_executor

DAYS = pd.date_range("2024-01-01", periods=100, name="date")
WEEK = np.array([0.6, 0.7, 0.8, 1.0, 1.6, 1.5, 0.8])
MODEL = {"equations": {"stock": "stock + order[-lead] - demand"}, "inputs": ["order"]}


def sales_of(count, season=WEEK, days=DAYS):
    means = np.outer(season[days.day_of_week], np.linspace(5, 30, count))
    names = pd.Index([f"{item:03}" for item in range(count)], name="sku")
    return pd.DataFrame(np.random.default_rng(0).poisson(means).astype(float), days, names)


def items_of(sales):
    count = sales.shape[1]
    return pd.DataFrame(
        {"lead": np.resize([1, 2], count), "holding": np.resize([1, 0.5, 2], count), "size": np.resize([1, 3], count)},
        sales.columns,
    )


def long(sales):
    return sales.stack().dropna().rename("demand").reset_index()


def catalogue(sales, rows=None, **changes):
    history = drsls.read_logs(long(sales) if rows is None else rows, time="date", item="sku", disturbances=["demand"])
    settings = {
        "items": items_of(sales),
        "horizon": 5,
        "model": MODEL,
        "cost": {"above": {"stock": "holding"}, "below": {"stock": 9}},
        "actuators": {"lower": {"order": 0}},
    }
    return drsls.make_problem(history, **settings | changes)


def stock_of(sales):
    return sales.mean().round().to_frame("stock")


def test_one_item_alone_gives_what_its_loop_gives():
    sales = sales_of(1)
    on_order = pd.DataFrame({"due": [DAYS[-1] + pd.Timedelta(days=1)], "order": [4.0]})
    limit = [{"name": "service", "beta": 0.2, "per_step": True, "lower": {"stock": 0}}]
    alone = one_stock(
        sales["000"].rename("demand"),
        horizon=5,
        model=MODEL | {"equations": {"stock": "stock + order[-1] - demand"}},
        cost={"above": {"stock": 1}},
        constraints=limit,
        x0=None,
        u0=None,
    )
    expected = drsls.Loop(alone).step([5], open_orders=on_order)[0]
    problem = catalogue(sales, cost={"above": {"stock": "holding"}}, constraints=limit)
    assert expected > 1 and drsls.plan(alone, {"stock": 5}, on_order).order.item() == pytest.approx(expected)
    assert drsls.plan(problem, pd.Series({"000": 5}), on_order.assign(sku="000")).order["000"] == pytest.approx(
        expected
    )


@pytest.mark.slow
def test_the_orders_are_the_same_in_any_order_again_across_the_top_and_on_dask():
    sales = sales_of(6)
    orders = drsls.plan(problem := catalogue(sales), stock_of(sales))
    wide = sales.T.set_axis(DAYS.strftime("%Y-%m-%d"), axis=1).reset_index()
    others = problem, catalogue(sales, long(sales).sample(frac=1, random_state=0)), catalogue(sales, wide)
    for other in others:
        pd.testing.assert_frame_equal(drsls.plan(other, stock_of(sales)[::-1]), orders)
    with dask_executor("local", 2) as executor:
        pd.testing.assert_frame_equal(drsls.plan(problem, stock_of(sales), executor=executor), orders)
    assert set(orders.status) == {"ok"} and orders.order.is_monotonic_increasing is False


def test_a_new_a_dead_a_faulty_and_an_absent_item_are_named_and_stop_no_other():
    sales = sales_of(8)
    clean = drsls.plan(catalogue(sales), stock_of(sales))
    items, stock = items_of(sales).astype(object), stock_of(sales).drop("004").astype(object)
    sales.iloc[:-4, 1], sales.iloc[-30:, 2] = np.nan, 0
    items.loc["003", "lead"], stock.loc["005", "stock"], stock.loc["999", "stock"] = "soon", "many", 3
    orders = drsls.plan(catalogue(sales, items=items), stock)
    notes = {
        "001": "only 4 values",
        "002": "sold nothing since 2024-03-11",
        "003": "'soon'",
        "004": "no row",
        "005": "'many'",
        "999": "no row",
    }
    assert all(note in orders.note[item] and orders.status[item] == "fallback" for item, note in notes.items())
    assert orders.order[["002", "003", "004", "005", "999"]].eq(0).all() and 5 < orders.order["001"] < 80
    assert np.allclose(orders.order[["000", "006", "007"]], clean.order[["000", "006", "007"]], rtol=0.15, atol=2)


def test_a_season_is_borrowed_only_where_it_predicts_better():
    sales = sales_of(20)
    sales["019"] = sales_of(20, WEEK[::-1] ** 2)["019"]
    borrowed = [own is not None for (own,) in borrowed_profiles(catalogue(sales).history)]
    assert borrowed == [True] * 19 + [False]
    assert not any(own is not None for (own,) in borrowed_profiles(catalogue(sales_of(20, np.ones(7))).history))
    profile = borrowed_profiles(catalogue(sales_of(20)).history)[0][0]
    assert np.allclose(profile, WEEK, atol=0.06)


def truck(level):
    return [{"name": "truck", "hard": True, "shared": True, "weights": {"order": "size"}, "at_most": level}]


@pytest.mark.parametrize("actuators", [{}, {"multiple": {"order": 4}}])
def test_a_shared_limit_holds_and_has_a_shadow_price(actuators):
    sales = sales_of(6)
    sizes, rules = items_of(sales)["size"], {"lower": {"order": 0}} | actuators
    free, fitted = (
        drsls.plan(catalogue(sales, constraints=truck(level), actuators=rules), stock_of(sales)) for level in (1e5, 250)
    )
    assert 230 < fitted.order @ sizes <= 250 + 1e-6 < 350 < free.order @ sizes and "without the shared" in " ".join(
        fitted.note
    )
    assert fitted.attrs["shadow_prices"]["truck"] < -1 and free.attrs["shadow_prices"] == {"truck": 0}
    assert not actuators or (fitted.order % 4 == 0).all()


@pytest.mark.slow
def test_under_a_shared_limit_planning_together_beats_cutting_each_order_to_fit():
    sales = sales_of(8, days=pd.date_range("2024-01-01", periods=121, name="date"))
    level = 1.15 * sales.mean() @ items_of(sales)["size"]
    problem = catalogue(sales[:100], constraints=truck(level), horizon=8)
    apart = {
        name: drsls.Loop(
            one_stock(
                sales[name][:100].rename("demand"),
                model=MODEL | {"equations": {"stock": f"stock + order[-{own.lead:.0f}] - demand"}},
                cost={"above": {"stock": own.holding}, "below": {"stock": 9}},
                constraints=[],
                x0=None,
                u0=None,
            )
        )
        for name, own in items_of(sales).iterrows()
    }

    def separate(past):
        return apart[past.attrs["item"]].step([past.stock.iloc[-1]], applied=[past.order.iloc[-2]])

    frame = drsls.backtest(problem, long(sales[100:]), {"cut to fit": separate})
    loads = (frame.order * frame.sku.map(items_of(sales)["size"])).groupby([frame.policy, frame.step]).sum()
    cost = frame.groupby("policy").cost.sum()
    assert loads.max() <= level * (1 + 1e-8) and not frame["breaks.truck"].any() and "clipped" in set(frame.status)
    assert cost["loop"] < 0.9 * cost["cut to fit"]


def test_too_many_items_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(item_loops, "MAX_ITEMS", 3)
    with pytest.raises(drsls.InputError, match="4 items are past the size limit"):
        drsls.plan(catalogue(sales_of(4)), stock_of(sales_of(4)))


@pytest.mark.slow
def test_the_example_from_its_files_to_the_orders_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "catalogue", "."]) == 0
    command = capsys.readouterr().out.split("drsls ")[1].split()
    for name in tmp_path.glob("*.csv"):
        name.write_text(name.read_text().replace("00112", "=1+1"))
    assert main(command) == 0 and "2 items to look at" in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "orders.csv").read_text().splitlines()))
    assert [rows[0]["sku"], rows[-1]["sku"]] == ["00101", "'=1+1"] and float(rows[0]["order"]) % 6 == 0
    assert main([*command, "--out", "catalogue_sales.csv"]) == 2 and "one of the files" in capsys.readouterr().err
    code, reply = run_json(capsys, "report", "problem.toml")
    assert code == 0 and "of a tuned base stock's cost" in reply["findings"][0]
    assert "items that need a look" in (tmp_path / "report.html").read_text()
