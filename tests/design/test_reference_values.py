"""Every solver against values from an independent implementation, and the search against its scan."""

import itertools

import pytest
from helpers import SMALL_CASES, expected, load_case

import drsls_pyomo as drsls

pytestmark = pytest.mark.slow


def on_solvers(*too_slow):
    """GLPK takes ten seconds and more on some cases, so those go through only one of the two tests below."""
    pairs = itertools.product(SMALL_CASES, ["highs", "glpk", "structured"])
    return pytest.mark.parametrize(("name", "solver"), [(n, s) for n, s in pairs if s != "glpk" or n not in too_slow])


@on_solvers("infeasible", "paper")
def test_each_lp_value(name, solver):
    problem, reference = load_case(name), expected(name)
    assert drsls.solve(problem, method="saa", solver=solver).objective == pytest.approx(reference["saa"], rel=1e-5)
    wanted = {float(gamma): value for gamma, value in reference["rr_at_gamma"].items()}
    result = drsls.solve(problem, gammas=list(wanted), solver=solver)
    rows = {row["gamma"]: row for row in result.table if row["stage"] == "paper"}
    for gamma, value in wanted.items():
        assert rows[gamma]["status"] == ("infeasible" if value is None else "optimal")
        assert rows[gamma]["objective"] == (None if value is None else pytest.approx(value, rel=1e-5))
    values = [value for value in wanted.values() if value is not None]
    assert result.objective == (pytest.approx(min(values), rel=1e-5) if values else None)
    assert result.status == ("optimal" if values else "infeasible")


@pytest.mark.parametrize("name", ["chain-medium", "chain-large"])
def test_structured_solver_on_the_chains(name):
    for gamma, value in expected(name)["rr_at_gamma"].items():
        result = drsls.solve(load_case(name), gammas=[float(gamma)], solver="structured")
        assert result.objective == pytest.approx(value, rel=1e-5)


@on_solvers("entrywise", "paper-variance", "sluggish", "varied-starts")
def test_search_proves_its_gap_in_few_lps(name, solver):
    result, best = drsls.solve(load_case(name), solver=solver), expected(name)["rr_best"]
    assert sum(row["stage"] == "paper" for row in result.table) <= 20
    if best is None:
        assert result.status == "infeasible" and result.controller is None and result.diagnosis.proven
        return
    assert result.status == "optimal" and result.lp_solves <= 20
    assert result.lower_bound <= best["objective"] * (1 + 1e-6)
    assert result.lower_bound <= result.objective <= min(best["objective"], result.lower_bound) * 1.001
    assert all(risk.cvar_bound <= 1e-6 for risk in result.certificate.constraints)


def test_the_papers_optimum_is_the_logging_controller():
    result = drsls.solve(load_case("paper"))
    assert result.certificate.deviation < 1e-2
    assert result.gamma == pytest.approx(0.19, abs=0.005)


SHARP = {
    "sluggish": 9.531,
    "binding": 11.834,
    "entrywise": 10.179,
    "tracking": 0.559,
    "varied-starts": 3.843,
    "paper": 0.972,
}


@pytest.mark.parametrize(("name", "solver"), [*itertools.product(SHARP, ["structured", "highs"]), ("binding", "glpk")])
def test_sharp_design(name, solver):
    result, reference = drsls.solve(load_case(name), bound="sharp", solver=solver), expected(name)
    assert result.status == "feasible"
    assert result.lower_bound == pytest.approx(reference["saa"], rel=1e-5)
    assert reference["saa"] < result.objective <= 1.002 * SHARP[name]
    assert all(risk.cvar_bound <= 1e-6 for risk in result.certificate.constraints)
    assert reference["rr_best"] is None or result.objective <= reference["rr_best"]["objective"]
