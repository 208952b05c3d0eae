"""Histories as people save them give the clean file's result, or a question."""

import numpy as np
import pandas as pd
import pytest
from stocks import BACKLOG, counts, demand, of_the_loop, one_stock

import drsls_pyomo as drsls

MONTHS = pd.date_range("2020-01-01", periods=30, freq="MS")
MONDAYS = pd.date_range("2023-01-02", periods=30, freq="7D")
HOURS = pd.date_range("2023-01-13", periods=31, freq="h")
VALUES = np.round(10 * demand(30).to_numpy())


@pytest.fixture
def read(tmp_path):
    def through_a_file(columns, saved=None, **keys):
        pd.DataFrame(columns).to_csv(tmp_path / "sales.csv", index=False, **saved or {})
        return drsls.read_logs(tmp_path / "sales.csv", **{"time": "date", "disturbances": ["demand"]} | keys)

    return through_a_file


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        *((MONTHS, MONTHS.strftime(form)) for form in ("%Y-%m", "%b-%y", "%m/%Y", "%B %Y", "%Y%m")),
        (
            pd.date_range("2012-01-01", periods=30, freq="QS"),
            pd.period_range("2012Q1", periods=30, freq="Q").strftime("%Y-Q%q"),
        ),
        (MONDAYS, MONDAYS.strftime("%G-W%V")),
        (MONDAYS, MONDAYS.strftime("%A, %B %d, %Y")),
        (MONDAYS, (MONDAYS - pd.Timestamp("1899-12-30")).days),
        (HOURS[:-1], HOURS[:-1].strftime("%d.%m.%Y %H:%M") + " - " + HOURS[1:].strftime("%d.%m.%Y %H:%M")),
    ],
    ids=lambda value: str(value[0]),
)
def test_labels_of_periods(read, times, labels):
    history = read({"date": labels, "demand": VALUES})
    assert list(history.times) == list(times) and np.array_equal(history.values[:, 0], VALUES)


@pytest.mark.parametrize(
    ("written", "saved"),
    [
        (lambda value: f"${value:,.2f}", {}),
        (lambda value: f"{value:,.0f}", {}),
        (lambda value: f"{value:,.0f}".replace(",", "."), {"sep": ";"}),
        (lambda value: f"{value:.2f} €".replace(".", ","), {"sep": ";", "encoding": "cp1252"}),
    ],
)
def test_amounts(read, written, saved):
    assert np.array_equal(read({"date": MONDAYS, "demand": list(map(written, VALUES))}, saved).values[:, 0], VALUES)


def test_an_accountants_dashes_and_brackets(read):
    net = np.resize([2, 0, -1, 3, 0], 30)
    cells = [f"({-value})" if value < 0 else str(value or "-") for value in net]
    assert np.array_equal(read({"date": MONDAYS, "demand": cells}).values[:, 0], net)


def test_a_clock_in_two_columns_and_months_across_the_top(read):
    columns = {"year": MONTHS.year, "month": MONTHS.month, "demand": VALUES}
    wide = {"item": ["demand", "returns"]} | {
        f"{month:%Y-%m-%d}": [value, 1] for month, value in zip(MONTHS, VALUES, strict=True)
    }
    for history in (read(columns, time=["year", "month"]), read(wide, time=None)):
        assert list(history.times) == list(MONTHS) and np.array_equal(history.values[:, 0], VALUES)


@pytest.mark.parametrize("keys", [{"step": "7d"}, {"downsample": 7}])
def test_days_become_weeks_only_once_the_user_says_how(read, keys):
    sales = demand(70)
    columns = {"date": sales.index, "demand": sales.to_numpy()}
    with pytest.raises(drsls.InputError, match="add up.*data.aggregate"):
        read(columns, **keys)
    assert np.allclose(read(columns, aggregate="sum", **keys).values[:, 0], sales.to_numpy().reshape(-1, 7).sum(axis=1))


def test_receipts_add_up_to_days(read):
    rng = np.random.default_rng(0)
    stamps = pd.Timestamp("2023-01-02") + pd.to_timedelta(rng.integers(0, 20 * 86400, 900), unit="s")
    receipts = pd.DataFrame({"date": stamps, "demand": rng.integers(1, 9, 900)})
    with pytest.raises(drsls.InputError, match="data.aggregate"):
        read(receipts, step="1d")
    by_day = receipts.groupby(stamps.normalize()).demand.sum()
    assert np.array_equal(read(receipts, step="1d", aggregate="sum").values[:, 0], by_day)


def test_days_with_no_row_are_asked_about(read):
    sales = counts(200, 0.8)
    rows = sales[sales > 0].rename_axis("date").reset_index()
    with pytest.raises(drsls.InputError, match="data.missing"):
        read(rows)
    assert read(rows, missing="zero").values.mean() == pytest.approx(sales.mean(), abs=0.02)


def test_dates_are_found_without_being_named_in_any_order_or_as_periods():
    sales = demand(40)
    newest_first = sales.rename_axis("date").reset_index()[::-1]
    for source in (newest_first, sales.to_period("D")):
        history = drsls.read_logs(source, disturbances=["demand"])
        assert list(history.times) == list(sales.index) and np.array_equal(history.values[:, 0], sales)


@pytest.mark.parametrize("open_days", [5, 6])
def test_a_closed_day_is_no_step_and_the_season_keeps_to_the_weekday(open_days):
    sales = demand(280, season=50)
    sales = sales[sales.index.day_of_week < open_days]
    problem = one_stock(sales[:160], cost=BACKLOG, constraints=[])
    run = of_the_loop(problem, sales[162:])
    assert list(run.time) == list(sales.index[162:]) and run.cost[5:].mean() < 75 and "trading day" in problem.notes[0]


@pytest.mark.slow
def test_a_daily_season_keeps_to_local_time():
    hours = pd.date_range("2023-03-05", periods=24 * 25, freq="h", tz="Europe/Berlin")
    sales = pd.Series(
        100 + 60 * np.sin(2 * np.pi * hours.hour / 24) + np.random.default_rng(0).normal(0, 3, len(hours)),
        hours,
        name="demand",
    )
    run = of_the_loop(one_stock(sales[: 24 * 20], cost=BACKLOG, constraints=[]), sales[24 * 20 :])
    assert run.cost[30:].mean() < 14
