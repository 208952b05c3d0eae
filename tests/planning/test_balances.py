"""Problems stated by their equations, held against closed forms, a second LP and plain simulation."""

import random

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from fuzzing import damaged
from helpers import ROOT, cvar_by_definition
from scipy.optimize import linprog
from scipy.stats import gamma
from stocks import demand, one_stock, two_stocks

import drsls_pyomo as drsls
from drsls_pyomo.spec.equations import parse_balances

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
    history = demand(700, seed=3)
    problem = newsvendor(history, 0)
    quantile = 100 + 8 * (gamma.ppf(0.8, 4) - 4)
    assert drsls.solve(problem).controller.step([0])[0] == pytest.approx(quantile, abs=2.5)
    assert drsls.Loop(problem).step([0])[0] == pytest.approx(quantile, abs=2.5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_robust_newsvendor_agrees_with_the_dual_of_the_worst_case(solver):
    """Over (order, the multiplier of the radius, one bound for each sample): Mohajerin Esfahani and Kuhn, 2018."""
    kappa = 3.0
    problem = newsvendor(demand(61), kappa)
    history = -problem.lowered.residuals[:, 0]
    count = len(history)
    rows = np.vstack([np.column_stack([np.full(count, slope), np.zeros(count), -np.eye(count)]) for slope in (1, -4)])
    bounds = [(None, None), (4, None), *[(None, None)] * count]
    dual = linprog([0, kappa, *[1 / count] * count], rows, np.append(history, -4 * history), bounds=bounds)
    assert drsls.solve(problem, solver=solver).objective == pytest.approx(dual.fun, rel=1e-6)


def test_with_lead_times_the_solvers_agree_and_the_lp_is_exported(tmp_path):
    problem = one_stock(kappa=1, bound="paper", horizon=5)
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
    result, weeks = drsls.solve(problem), -problem.lowered.residuals
    limits = np.array([risk.cvar_bound for risk in result.certificate.constraints])
    for week, day, sign in np.ndindex(3, 7, 2):  # the whole budget on one value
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
    problem = one_stock(kappa=0, actuators=None)
    instance = drsls.build_instance(problem)
    instance.Small = pyo.Constraint(expr=instance.Predicted[1, 0, "order"] <= 150)
    instance.Extra_Cost.expr = -100 * instance.Predicted[1, 0, "order"]
    result = drsls.solve(problem, instance=instance)
    assert result.controller.step([110])[0] == pytest.approx(150)
    assert result.objective == pytest.approx(drsls.certify(problem, result.controller).cost)
    assert result.objective > drsls.solve(problem).objective


@pytest.mark.slow
def test_a_stock_upstream_keeps_its_feedback_and_its_floor():
    result = drsls.solve(two_stocks())
    frame = result.to_frame()
    assert frame.xs("warehouse", level="column")["5%"].min() > -1e-6 and "clip" in " ".join(
        result.certificate.assumptions
    )
    assert frame.loc[(3, "ship"), "95%"] - frame.loc[(3, "ship"), "5%"] > 10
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
    assert -30.5 < frame.xs("stock", level="column")["mean"].diff().min() < -10


def test_a_low_opening_stock_gives_a_design_that_names_what_is_out_of_reach():
    result = drsls.solve(one_stock(x0=[5]))
    assert result.controller.step([5])[0] > 100 and "no input arrives in time" in " ".join(result.warnings)
    assert [risk.covered for risk in result.certificate.constraints if risk.name.startswith("service")].count(
        False
    ) == 2


@pytest.mark.slow
def test_a_stated_kappa_gets_the_sharp_bound_and_the_planned_band_holds_on_new_demand():
    problem = one_stock(demand(200), kappa=1)
    result = drsls.solve(problem)
    assert problem.bound == "sharp" and result.objective < 0.7 * drsls.solve(problem, bound="paper").objective
    band = result.to_frame().xs("stock", level="column")[1:]
    stocks = np.array([simulated(result.controller, week)[1:] for week in demand(1400, 9).to_numpy().reshape(-1, 7)])
    assert 0.03 < ((stocks < band["5%"].to_numpy()) | (stocks > band["95%"].to_numpy())).mean() < 0.18


@pytest.mark.parametrize("bound", ["paper", "sharp", "sampled", "loop"])
def test_a_cost_with_no_lower_bound_is_named(bound):
    problem = one_stock(cost={"above": {"stock": 1}, "final": {"stock": -2}}, kappa=1, constraints=[])
    with pytest.raises(drsls.InputError, match="no lower bound.*cost.final"):
        drsls.Loop(problem) if bound == "loop" else drsls.solve(problem, bound=bound)


@pytest.mark.slow
def test_a_small_item_is_not_lost_beside_a_huge_one():
    def small_stock(size):
        history = pd.DataFrame({"demand": demand(140), "use": size * demand(140, 1)})
        problem = one_stock(
            history,
            model={
                "equations": {"stock": "stock + order[-2] - demand", "bulk": "bulk + refill[-2] - use"},
                "inputs": ["order", "refill"],
            },
            cost={"above": {"stock": 1, "bulk": 1}, "below": {"stock": 9, "bulk": 9}},
            x0=[130, 130 * size],
            u0=[100, 100 * size],
            horizon=5,
            constraints=[],
        )
        return drsls.solve(problem).to_frame().loc[(5, "stock"), "mean"], drsls.Loop(problem).step(problem.x0)[0]

    assert small_stock(10_000) == pytest.approx(small_stock(1), rel=0.03, abs=0.5)


def parsed(text, disturbances=("b",)):
    return parse_balances({"a": text}, {}, ["u"], disturbances)


def test_equations_are_linear_algebra_and_nothing_else():
    found = parsed("0.5*(a + b[-2]) - a/4 + 3 + u")
    assert found.taps[0].tolist() == [[0.25, 1, 0], [0, 0, 0], [0, 0, 0.5]] and found.constants == [3]
    for text in ("a * b", "a + c", "a[1]", "__import__('os')", "a +", "a / 0", "(a", "a ** 2"):
        with pytest.raises(drsls.InputError, match=r"model.equations.a"):
            parsed(f"u + {text}")


def test_a_damaged_equation_is_read_or_refused():
    rng, read = random.Random(0), 0
    for _ in range(3000):
        try:
            found = parsed(damaged("a + 0.9*(u[-2] - demand) / 2", rng), None)
            read += np.isfinite(found.taps).all() or pytest.fail(str(found))
        except drsls.InputError:
            pass
    assert 50 < read < 2950


def test_a_chain_past_the_size_limit_is_refused():
    names = [f"s{i}" for i in range(150)]
    equations = {name: f"{name} + to_{name} - demand" for name in names}
    model = {"equations": equations, "inputs": [f"to_{name}" for name in names]}
    with pytest.raises(drsls.InputError, match="size limit"):
        drsls.make_problem(pd.DataFrame(demand(99)), horizon=14, model=model, cost={"above": {"s0": 1}})
