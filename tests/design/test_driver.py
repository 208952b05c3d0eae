"""The search's proofs, its behaviour under bad solvers and interruptions, and its explanations."""

import re

import numpy as np
import pytest
from helpers import edited_case, expected, load_case, random_problem

import drsls_pyomo as drsls
from drsls_pyomo.design.envelope import Cut, Envelope
from drsls_pyomo.design.finding import Finding, Verdict
from drsls_pyomo.sls.bounds.kappa import assign_folds
from drsls_pyomo.solvers import factory
from drsls_pyomo.solvers.least_gain import least_gain
from drsls_pyomo.solvers.protocol import Request

INFEASIBLE_SEEDS = (0, 1, 2, 3, 8, 10)  # of the first twelve, with three times their model error


@pytest.fixture
def meddling(monkeypatch):
    """Register HiGHS with a function that runs after each solve, and may replace its outcome."""
    monkeypatch.setattr(factory, "_registered", {})

    def register(meddle):
        calls = []

        class Solver:
            def __init__(self):
                self.highs = drsls.make_solver("highs")

            def solve(self, instance, time_limit=None):
                calls.append(instance)
                outcome = self.highs.solve(instance, time_limit)
                return meddle(instance, len(calls)) or outcome

        drsls.register_solver("meddling", Solver)
        return calls

    return register


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_no_gamma_on_a_fine_grid_beats_the_lower_bound(seed):
    problem = random_problem(seed, horizon=4)
    problem = problem.replace(error_A=3 * problem.model.error_A, error_B=3 * problem.model.error_B)
    least = least_gain(problem.lowered) * problem.model.error
    result = drsls.solve(problem, solver="structured")
    grid = drsls.solve(problem, gammas=least + (0.99 - least) * np.geomspace(1e-5, 1, 20), solver="highs")
    assert result.status == grid.status == ("infeasible" if seed in INFEASIBLE_SEEDS else "optimal")
    if result.controller:
        assert result.objective - result.lower_bound <= 1e-3 * abs(result.objective)
        assert result.lower_bound <= grid.objective + 1e-6 * abs(grid.objective)


def test_the_envelope_lies_below_the_lp_and_touches_it_at_its_cuts():
    problem, gammas = load_case("pieces"), np.geomspace(0.03, 0.6, 13)
    program, error = factory.open_program(problem.lowered, "rr", "highs"), problem.model.error
    solved = [program.solve(Request(gamma), None) for gamma in gammas]
    cuts = [Cut(g, g, one.value, one.radius_dual, one.gain_dual) for g, one in zip(gammas, solved, strict=True)]
    envelope = Envelope(cuts[::4], error, problem.kappa, error * least_gain(problem.lowered), 0.0)
    values = np.array([one.value for one in solved])
    assert (envelope.bound(gammas, gammas) <= values + 1e-7).all()
    assert envelope.bound(gammas[::4], gammas[::4]) == pytest.approx(values[::4])
    assert (envelope.bound(gammas[:-1], gammas[1:]) <= np.minimum(values[:-1], values[1:]) + 1e-7).all()
    assert envelope.minimum(np.inf, 1e-6)[0] <= drsls.solve(problem).objective


@pytest.mark.slow
def test_a_sliver_of_feasible_gamma_is_found(tmp_path):
    """Bisect a limit to the edge of feasibility.

    Every infeasible verdict must stay below every feasible one.
    """

    def at(limit):
        return drsls.solve(drsls.load_problem(edited_case(tmp_path, "varied-starts", ("x1 = 2.5", f"x1 = {limit}"))))

    first = at(0.0)
    edge = first.diagnosis.violations[0]["cvar_bound"]
    low, high = 0.85 * edge, edge + 1e-5
    assert at(low).status == "infeasible" and at(high).status == "optimal"
    for _ in range(6):
        result = at(middle := (low + high) / 2)
        assert result.status in ("optimal", "infeasible")
        low, high = (low, middle) if result.controller else (middle, high)
    best = at(high)
    assert drsls.solve(best.problem, gammas=[best.gamma / 1.1, best.gamma * 1.1]).status == "infeasible"


def test_a_tighter_gap_is_honoured():
    result = drsls.solve(load_case("varied-starts"), gap=1e-5)
    assert result.status == "optimal" and result.objective - result.lower_bound <= 1e-5 * result.objective
    assert result.objective <= expected("varied-starts")["rr_best"]["objective"] * (1 + 1e-5)


def test_an_exact_model_with_no_radius_is_saa():
    result = drsls.solve(load_case("binding").replace(error_A=0, error_B=0, kappa=0))
    assert (result.status, result.gamma, result.lp_solves) == ("optimal", 0, 1)
    assert result.objective == pytest.approx(expected("binding")["saa"], rel=1e-6)


def test_the_model_is_built_once(meddling):
    calls = meddling(lambda instance, count: None)
    assert drsls.solve(load_case("varied-starts"), solver="meddling").status == "optimal"
    assert len(calls) > 1 and all(instance is calls[0] for instance in calls)


@pytest.mark.parametrize("options", [{}, {"gammas": [0.03]}, {"method": "saa"}])
@pytest.mark.slow
def test_a_wrong_answer_is_never_a_success(meddling, options):
    def corrupt(instance, count):
        instance.Feedforward[0, "u1"].value += 5

    meddling(corrupt)
    result = drsls.solve(load_case("binding"), solver="meddling", **options)
    assert (result.status, result.controller, result.objective) == ("error", None, None)


@pytest.mark.slow
def test_a_crashing_solver_is_an_error_and_not_infeasibility(meddling):
    meddling(lambda instance, count: 1 / 0)
    for bound in ("paper", "sharp"):
        result = drsls.solve(load_case("pieces"), solver="meddling", bound=bound)
        # The open loop needs no solver.
        assert result.status == {"paper": "error", "sharp": "feasible"}[bound]
        assert "ZeroDivisionError" in result.message


def test_a_solver_that_cries_infeasible_is_not_believed(meddling):
    meddling(lambda instance, count: drsls.Outcome("infeasible"))
    for options in ({}, {"gammas": [0.05]}, {"method": "saa"}):
        assert drsls.solve(load_case("pieces"), solver="meddling", **options).status == "error"


@pytest.mark.slow
def test_without_duals_the_search_claims_no_proof(meddling):
    meddling(lambda instance, count: instance.dual.clear())
    result = drsls.solve(load_case("pieces"), solver="meddling")
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert result.objective <= 1.001 * expected("pieces")["rr_best"]["objective"]


@pytest.mark.parametrize("bound", ["paper", "sharp"])
@pytest.mark.parametrize("how", ["interrupted", "time limit"])
@pytest.mark.slow
def test_stopping_returns_the_best_so_far(meddling, how, bound):
    def stop(instance, count):
        if count == 3 and how == "interrupted":
            raise KeyboardInterrupt
        return drsls.Outcome("time_limit") if count == 3 else None

    meddling(stop)
    result = drsls.solve(problem := load_case("paper"), solver="meddling", bound=bound)
    assert result.status == "feasible" and how in result.message
    assert drsls.certify(problem, result.controller, bound).cost == pytest.approx(result.objective)


def test_no_time_at_all_is_an_error():
    result = drsls.solve(load_case("paper"), time_limit=1e-9)
    assert result.status == "error" and "time limit" in result.message


def test_remedies_for_model_error_work(tmp_path):
    problem = load_case("entrywise")
    diagnosis = drsls.solve(problem).diagnosis
    assert (diagnosis.cause, diagnosis.violations[0]["name"]) == ("model error", "x2 ceiling")
    text = " ".join(diagnosis.remedies)
    amount, factor = (float(re.search(pattern, text)[1]) for pattern in (r"by ([\d.]+)", r"to ([\d.]+) times"))
    horizon = re.search(r"horizon to about (\d+)", text)[1]
    for edit in (("x2 = 1.5", f"x2 = {1.5 + amount}"), ("horizon = 10", f"horizon = {horizon}")):
        assert drsls.solve(drsls.load_problem(edited_case(tmp_path, "entrywise", edit))).controller
    tighter = problem.replace(error_A=factor * problem.model.error_A, error_B=factor * problem.model.error_B)
    assert drsls.solve(tighter).controller
    assert "sharp bound" in text


@pytest.mark.parametrize("bound", ["paper", "sharp"])
@pytest.mark.slow
def test_kappa_and_the_nominal_problem_are_told_apart(tmp_path, bound):
    result = drsls.solve(load_case("tracking").replace(kappa=20.0), bound=bound)
    assert (result.status, result.diagnosis.cause) == ("infeasible", "kappa")
    assert result.diagnosis.proven == (bound == "paper")
    assert ("none found" in result.message) == (bound == "sharp")
    assert any("lower kappa" in remedy for remedy in result.diagnosis.remedies)
    impossible = edited_case(tmp_path, "tracking", ("x2 = 1.4", "x2 = -3"))
    result = drsls.solve(drsls.load_problem(impossible), bound=bound)
    assert result.diagnosis.cause == "nominal" and result.diagnosis.proven and result.diagnosis.violations


def test_small_gain_and_bad_gammas_are_explained():
    assert "small-gain" in drsls.solve(load_case("pieces").replace(error_A=0.5)).message
    assert drsls.solve(load_case("tracking"), gammas=[0.001, 0.5]).diagnosis.cause == "gamma"


@pytest.mark.parametrize("bound", ["paper", "sharp"])
@pytest.mark.slow
def test_cross_validated_kappa_holds_on_every_fold(bound):
    result = drsls.solve(load_case("pieces").replace(kappa="cv", error_A=1e-4, error_B=1e-4), bound=bound)
    rows = [row for row in result.kappa_table if row["kappa"] == result.kappa]
    assert len(rows) == 4 and all(row["held_out_cost"] <= row["cost_bound"] for row in rows)
    assert not all(row["holds"] for row in result.kappa_table if row["kappa"] == 0)
    assert result.certificate.kappa == result.kappa > 0


def test_folds_keep_runs_whole():
    runs = np.repeat(np.arange(7), [5, 1, 3, 3, 2, 6, 4])
    folds = assign_folds(runs)
    assert all(len(set(folds[runs == run])) == 1 for run in range(7)) and np.ptp(np.bincount(folds)) <= 1
    assert assign_folds(np.zeros(8, int)).tolist() == [0, 0, 1, 1, 2, 2, 3, 3]
    problem = load_case("pieces")
    with pytest.raises(drsls.InputError, match="at least 4 samples"):
        drsls.solve(problem.replace(kappa="cv", max_samples=3))


@pytest.mark.parametrize("kappa", [0.0, 0.005])
@pytest.mark.slow
def test_a_controller_that_turns_up_in_the_diagnosis_is_returned(monkeypatch, kappa):
    monkeypatch.setattr("drsls_pyomo.design.sharp_design.design", lambda *_: Finding(Verdict.LOCAL))  # finds nothing
    problem = load_case("sluggish").replace(kappa=kappa)
    result = drsls.solve(problem, bound="sharp")
    assert (result.status, result.diagnosis) == ("feasible", None)
    assert drsls.certify(problem, result.controller, "sharp").cost == result.objective < 9.6
