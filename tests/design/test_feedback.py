"""Structured gains: against an independent implementation, and the structured solver against the Pyomo model."""

import numpy as np
import pytest
from helpers import edited_case, load_case, random_settings

import drsls_pyomo as drsls
from drsls_pyomo import plots
from drsls_pyomo.design import driver, paper_design
from drsls_pyomo.design.journal import OutOfTimeError
from drsls_pyomo.solvers.least_gain import least_gain
from drsls_pyomo.solvers.structured import atoms, normal_matrix

TABLES = ("time_invariant = true", "memory = 2", "reads = {}", "time_invariant = true\nmemory = 4\nreads = {}")
REFERENCE = {  # gamma, reads, and J under each of those tables
    "sluggish": (0.07, '{ u1 = ["x2"] }', (14.401226, 14.387364, 14.382949, 14.401616)),
    "varied-starts": (0.03, '{ u1 = ["x1"], u2 = ["x2", "x3"] }', (4.062675, 4.032698, 4.098615, 4.131247)),
    "chain-medium": (
        0.025,
        '{ u1 = ["x1", "x2"], u2 = ["x2", "x3", "x4"] }',
        (14.211955, 14.128226, 14.037418, 14.288632),
    ),
}
STRUCTURES = [
    {"time_invariant": True},
    {"memory": 1},
    {"reads": {"u1": ["x1"]}},
    {"time_invariant": True, "memory": 2, "reads": {"u1": ["x1"]}},
    {"memory": 0},
]


def with_table(folder, name, table):
    return drsls.load_problem(edited_case(folder, name, ("[cost]", f"[feedback]\n{table}\n[cost]")))


@pytest.mark.parametrize("column", range(len(TABLES)))
@pytest.mark.parametrize(
    ("name", "solver"),
    [(name, solver) for name in REFERENCE for solver in ("structured", "highs", "glpk") if "chain" not in name]
    + [("chain-medium", "structured"), ("chain-medium", "highs")],
)
@pytest.mark.slow
def test_reference_values(tmp_path, name, solver, column):
    gamma, reads, values = REFERENCE[name]
    problem = with_table(tmp_path, name, TABLES[column].format(reads))
    assert drsls.solve(problem, gammas=[gamma], solver=solver).objective == pytest.approx(values[column], rel=1e-5)


@pytest.mark.parametrize("options", [{"method": "saa"}, {}, {"bound": "sharp"}, {"bound": "sampled"}], ids=str)
def test_the_returned_controller_has_the_structure(tmp_path, options):
    result = drsls.solve(with_table(tmp_path, "varied-starts", TABLES[3].format('{ u1 = ["x1"] }')), **options)
    n, m, T = result.problem.n, result.problem.m, result.problem.horizon
    gains = result.controller.Phi[n * (T + 1) :, n:].reshape(T, m, T, n)
    assert np.allclose(gains[1:, :, 1:], gains[:-1, :, :-1], atol=1e-8)
    assert np.allclose(gains[5:, :, 0], 0, atol=1e-8) and np.allclose(gains[:, 0, :, 1:], 0, atol=1e-8)
    assert np.abs(gains[:, 1, :, 1:]).max() > 1e-3
    has_floor = options.get("bound") != "sampled"
    assert ("among controllers with time-invariant gains" in result.message) == has_floor


@pytest.mark.parametrize("growth", [0.9, 2.2])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow
def test_structured_agrees_with_highs_on_stable_and_unstable_plants(seed, growth):
    problem = drsls.make_problem(**random_settings(seed, growth=growth, horizon=6), feedback=STRUCTURES[seed % 5])
    problem = problem.replace(error_A=0.1 * problem.model.error_A, error_B=0.1 * problem.model.error_B)
    gamma = min(1.3 * least_gain(problem.lowered) * problem.model.error + 1e-3, 0.99)
    for method, gammas in (("saa", None), ("rr", [gamma])):
        table = drsls.compare(problem, ["structured", "highs"], method=method, gammas=gammas)
        assert set(table["status"]) in ({"optimal"}, {"infeasible"}) and not table["disagreement"].max() > 1e-5


def test_a_large_problem_that_is_cut_short_keeps_its_time_invariant_controller(monkeypatch):
    def design(runner, settings, original=paper_design.design):
        if not runner.problem.feedback.time_invariant:
            raise OutOfTimeError
        return original(runner, settings)

    monkeypatch.setattr(driver, "LARGE_GAINS", 10)
    monkeypatch.setattr(paper_design, "design", design)
    result = drsls.solve(problem := load_case("sluggish"))
    assert (result.status, result.lower_bound) == ("feasible", None)
    assert drsls.certify(problem, result.controller).certified


def test_size_limits_count_the_free_gains(tmp_path):
    assert load_case("chain-long").horizon == 96
    with pytest.raises(drsls.InputError, match=r"free feedback gains.*\[feedback\]"):
        drsls.load_problem(edited_case(tmp_path, "chain-long", ("time_invariant = true", "")))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("memory = -1", "feedback.memory"),
        ('reads = { x1 = ["x1"] }', "is an output"),
        ('reads = { u1 = ["x9"] }', "x9"),
    ],
)
def test_bad_tables_name_their_key(tmp_path, table, message):
    with pytest.raises(drsls.InputError, match=message):
        with_table(tmp_path, "sluggish", table)


def test_the_plot_shows_the_pattern(tmp_path):
    controller = drsls.solve(with_table(tmp_path, "sluggish", 'reads = { u1 = ["x2"] }'), method="saa").controller
    silent = ~plots.plot_response(controller).axes[0].images[0].get_array().mask
    T = controller.horizon
    assert silent[2 * T :, :T].sum() == T * (T - 1) // 2 > silent[2 * T :, T:].sum()


@pytest.mark.parametrize("table", TABLES[:2])
def test_samples_in_chunks_on_two_threads_give_the_same_answer(tmp_path, monkeypatch, table):
    for name, value in (("_CHUNK_VALUES", 2000), ("_KEPT_VALUES", 0), ("_CORNER_STEP", 3)):
        monkeypatch.setattr(normal_matrix, name, value)
    monkeypatch.setattr(atoms, "_WORTH_MERGING", 0)
    result = drsls.solve(with_table(tmp_path, "sluggish", table), gammas=[0.07], solver="structured")
    assert result.objective == pytest.approx(REFERENCE["sluggish"][2][TABLES.index(table)], rel=1e-6)
