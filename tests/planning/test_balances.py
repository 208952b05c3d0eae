"""Problems stated by their equations, held against closed forms, a second LP and plain simulation."""

import random

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from fuzzing import damaged
from helpers import ROOT, cvar_by_definition
from scipy.optimize import linprog
from stocks import demand, one_stock, two_stocks

import drsls_pyomo as drsls
from drsls_pyomo.problem.equations import parse_equation

SOLVERS = ("highs", "glpk", "structured")


def newsvendor(history, kappa, **changes):
    settings = {
        "horizon": 1,
        "x0": [0],
        "model": {"equations": {"left": "left + order - demand"}, "inputs": ["order"]},
        "cost": {"above": {"left": 1}, "below": {"left": 4}},
        "kappa": kappa,
    }
    return drsls.make_problem(history, **settings | changes)


def test_a_newsvendor_orders_the_closed_form_quantile():
    history = demand(61)
    result = drsls.solve(newsvendor(history, 0))
    quantile = np.quantile(history, 0.8, method="inverted_cdf")
    assert result.controller.step([0])[0] == pytest.approx(quantile, abs=1e-4)
    assert result.objective == pytest.approx(np.maximum(quantile - history, 4 * (history - quantile)).mean())


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_robust_newsvendor_agrees_with_the_dual_of_the_worst_case(solver):
    """Over (order, the multiplier of the radius, one bound for each sample): Mohajerin Esfahani and Kuhn, 2018."""
    history, kappa = demand(61), 3.0
    count = len(history)
    rows = np.vstack([np.column_stack([np.full(count, slope), np.zeros(count), -np.eye(count)]) for slope in (1, -4)])
    bounds = [(None, None), (4, None), *[(None, None)] * count]
    dual = linprog([0, kappa, *[1 / count] * count], rows, np.append(history, -4 * history), bounds=bounds)
    assert drsls.solve(newsvendor(history, kappa), solver=solver).objective == pytest.approx(dual.fun, rel=1e-6)


def test_with_lead_times_the_solvers_agree_and_the_lp_is_exported(tmp_path):
    problem = one_stock(kappa=1)
    table = drsls.compare(problem, SOLVERS)
    assert (table.status == "optimal").all() and table.disagreement.max() < 1e-6
    drsls.export(problem, tmp_path / "stock.lp", gamma=0)
    assert (tmp_path / "stock.lp").stat().st_size > 1000


def simulated(controller, demands, stock=110, transit=(100, 100)):
    controller.reset()
    stocks, orders = [stock], list(transit)
    for today in demands:
        orders.append(controller.step([stocks[-1]])[0])
        stocks.append(stocks[-1] + orders[-3] - today)
    return np.array(stocks)


@pytest.mark.parametrize("bound", ["paper", "sharp"])
def test_no_demand_within_kappa_beats_the_proof(bound):
    history, kappa = demand(70), 1.5
    problem = one_stock(history, kappa=kappa, bound=bound, actuators=None)
    result, weeks = drsls.solve(problem), history.to_numpy().reshape(-1, 7)
    limits = np.array([risk.cvar_bound for risk in result.certificate.constraints])
    for week, day, sign in np.ndindex(len(weeks), 7, 2):  # the whole budget on one value
        moved = weeks.copy()
        moved[week, day] += (2 * sign - 1) * kappa * len(weeks)
        stocks = np.array([simulated(result.controller, own) for own in moved])
        assert np.maximum(stocks, -2 * stocks)[:, 1:].sum(axis=1).mean() <= result.objective + 1e-6
        assert (np.array([cvar_by_definition(-own, 0.2) for own in stocks.T[1:]]) <= limits + 1e-6).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_shadow_prices_are_finite_differences(solver):
    def solved(level):
        limit = {"name": "service", "beta": 0.2, "per_step": True, "lower": {"stock": level}}
        return drsls.solve(one_stock(kappa=0.2, constraints=[limit], scale="std"), solver=solver)

    slope = (solved(10.001).objective - solved(9.999).objective) / 0.002
    assert slope > 1 and solved(10).shadow_prices["service"] == pytest.approx(slope, rel=0.02)


def test_the_planned_run_has_the_users_names_and_no_order_is_arbitrary():
    frame = drsls.solve(one_stock(kappa=0)).to_frame()
    assert frame.loc[(0, "stock"), "mean"] == 110 and frame.xs("order", level="column")["95%"].max() < 300


def test_an_edited_instance_gives_a_controller_or_the_reason_why_not():
    problem = one_stock(kappa=0)
    instance = drsls.build_instance(problem)
    instance.Small = pyo.Constraint(expr=instance.Predicted[1, 0, "order"] <= 150)
    instance.Extra_Cost.expr = -100 * instance.Predicted[1, 0, "order"]
    result = drsls.solve(problem, instance=instance)
    assert result.controller.step([110])[0] == pytest.approx(150)
    assert result.objective == pytest.approx(drsls.certify(problem, result.controller).cost)
    assert result.objective > drsls.solve(problem).objective


def test_a_hard_limit_holds_on_a_state_that_no_disturbance_reaches():
    frame = drsls.solve(two_stocks(kappa=0.5, bound="sharp")).to_frame().xs("warehouse", level="column")
    assert frame["5%"].min() > -1e-5 and np.allclose(frame["5%"], frame["95%"], atol=1e-6)
    with pytest.raises(drsls.InputError, match="cannot be hard"):
        two_stocks(constraints=[{"name": "never short", "hard": True, "lower": {"store": 0}}])


def test_a_final_value_keeps_a_store_from_emptying_itself():
    lake = drsls.load_problem(ROOT / "models" / "reservoir.toml").replace(kappa=0, bound="paper")
    ends = [
        drsls.solve(lake.replace(cost={"price": {"release": -40}, "final": {"level": value}})).to_frame()
        for value in (0, -50)
    ]
    assert ends[0].loc[(12, "level"), "mean"] < 400 < 600 < ends[1].loc[(12, "level"), "mean"]


def test_a_rate_limits_an_output():
    ramp = {"name": "ramp", "beta": 1, "per_step": True, "rate": {"stock": 30}}
    frame = drsls.solve(one_stock(kappa=0, x0=[300], constraints=[ramp])).to_frame()
    assert -30.001 < frame.xs("stock", level="column")["mean"].diff().min() < -10


def test_a_season_or_a_memory_is_found_only_where_there_is_one():
    def found(**kind):
        return [one_stock(demand(364, seed, **kind)).history.forecasters[0] for seed in range(10)]

    assert sum(one.unknowns > 1 for one in found()) <= 1
    assert all(one.periods.tolist() == [7] for one in found(season=30))
    assert all(one.coefficients[0] == pytest.approx(0.7, abs=0.15) for one in found(memory=0.7))


def test_the_users_own_forecast_is_followed_and_its_errors_are_the_samples():
    frame = demand(100).to_frame().assign(guess=lambda own: own.demand + np.resize([2, -2], 100))
    frame.iloc[-7:, 0] = np.nan
    problem = one_stock(drsls.read_logs(frame, disturbances=["demand"], forecasts={"demand": "guess"}))
    assert np.allclose(problem.history.expected[:, 0], frame.guess[-7:]) and np.allclose(abs(problem.history.errors), 2)


def test_equations_are_linear_algebra_and_nothing_else():
    found = parse_equation("0.5*(a + b[-2]) - a/4 + 3", "key", ["a", "b"], False)
    assert found == {("a", 0): 0.25, ("b", 2): 0.5, None: 3}
    for text in ("a * b", "a + c", "a[1]", "__import__('os')", "a +", "a / 0", "(a"):
        with pytest.raises(drsls.InputError, match=r"(?s)key.*\^"):
            parse_equation(text, "key", ["a", "b"], False)


def test_a_damaged_equation_is_read_or_refused():
    rng, read = random.Random(0), 0
    for _ in range(3000):
        try:
            found = parse_equation(damaged("stock + 0.9*(order[-2] - demand) / 2", rng), "key", [], True)
            read += np.isfinite(list(found.values())).all() or pytest.fail(str(found))
        except drsls.InputError:
            pass
    assert 50 < read < 2950


def test_a_chain_past_the_size_limit_is_refused():
    names = [f"s{i}" for i in range(150)]
    equations = {name: f"{name} + to_{name} - demand" for name in names}
    model = {"equations": equations, "inputs": [f"to_{name}" for name in names]}
    with pytest.raises(drsls.InputError, match="size limit"):
        drsls.make_problem(pd.DataFrame(demand(99)), horizon=14, model=model, cost={"above": {"s0": 1}})
