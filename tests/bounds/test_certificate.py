"""The bounds against plain simulation, on random problems, controllers and plants."""

import numpy as np
import pytest
from helpers import (
    bounds_of,
    cvar_by_definition,
    load_case,
    outcomes,
    random_controller,
    random_plant,
    random_problem,
    random_settings,
    step_through,
    true_disturbances,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import drsls_pyomo as drsls
from drsls_pyomo.analysis import distribution_shift, true_response, wasserstein
from drsls_pyomo.sls.bounds.tails import cvar

seeds = given(st.integers(0, 10**6))
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def draw(seed, **options):
    rng = np.random.default_rng(seed)
    problem = random_problem(seed, scale=rng.choice(["none", "std"]), **options)
    factor = rng.choice([1, 4])
    problem = problem.replace(error_A=factor * problem.model.error_A, error_B=factor * problem.model.error_B)
    return problem, random_controller(problem, rng), rng


def replay(problem, controller, A, B, disturbances):
    return np.array([step_through(controller, A, B, problem.x0, w) for w in disturbances])


@quick
@seeds
def test_stepping_equals_the_closed_loop_formula(seed):
    problem, controller, rng = draw(seed)
    A, B = (matrix + 0.1 * rng.normal(size=matrix.shape) for matrix in (problem.model.A, problem.model.B))
    x0, noise = rng.normal(size=problem.n), rng.normal(size=(problem.horizon, problem.n))
    Phi, shift = true_response(controller, A, B)
    assert np.allclose(step_through(controller, A, B, x0, noise), Phi @ np.append(x0, noise) + shift)


@quick
@seeds
def test_exact_shift_is_below_the_theorem_which_is_below_epsilon(seed):
    problem, controller, rng = draw(seed)
    A, B = random_plant(problem, rng, corner=seed % 2)
    logged = true_disturbances(problem, A, B)
    true = np.repeat(logged, 1 + seed % 3, axis=0)
    true = true + 0.01 * (seed % 4) * rng.normal(size=true.shape)
    shift = distribution_shift(problem, controller, A, B, true)
    nominal = problem.model.A, problem.model.B
    predicted = replay(problem, controller, *nominal, true_disturbances(problem, *nominal))
    simulated = wasserstein(
        *(y / problem.lowered.signal_scale for y in (predicted, replay(problem, controller, A, B, true)))
    )
    assert shift.exact == pytest.approx(simulated, abs=1e-7)
    epsilon = drsls.certify(problem.replace(kappa=shift.disturbance_distance), controller, "paper").epsilon
    assert shift.exact <= shift.bound + 1e-8
    assert shift.bound <= epsilon + 1e-8


@quick
@seeds
def test_no_plant_in_the_error_set_beats_the_sharp_bound(seed):
    problem, controller, rng = draw(seed)
    bounds = bounds_of(drsls.certify(problem, controller, "sharp"))
    for trial in range(8):
        A, B = random_plant(problem, rng, corner=trial > 1)
        disturbances = true_disturbances(problem, A, B)
        # Spend the whole of kappa on one entry of one run.
        run, k, s = (rng.integers(size) for size in disturbances.shape)
        disturbances[run, k, s] += rng.choice([-1, 1]) * problem.kappa * len(disturbances) * problem.scale[s]
        assert (outcomes(problem, replay(problem, controller, A, B, disturbances)) <= bounds + 1e-9).all()


@quick
@seeds
def test_sharp_bound_lies_between_the_sample_average_and_the_papers(seed):
    problem, controller, _ = draw(seed)
    saa, sharp, paper = (bounds_of(drsls.certify(problem, controller, kind)) for kind in ("saa", "sharp", "paper"))
    nominal = problem.model.A, problem.model.B
    assert np.allclose(
        saa, outcomes(problem, replay(problem, controller, *nominal, true_disturbances(problem, *nominal)))
    )
    assert (saa <= sharp + 1e-9).all() and (sharp <= paper + 1e-9).all()


@quick
@seeds
def test_entrywise_sharp_bound_does_not_depend_on_units(seed):
    problem = random_problem(seed, errors="entrywise", kappa=0.0)
    rng = np.random.default_rng(seed)
    controller, (n, m, T) = random_controller(problem, rng), (problem.n, problem.m, problem.horizon)
    sx, su = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-2, 2, m)
    sy, model, cost = (
        np.concatenate([np.tile(sx, T + 1), np.tile(su, T)]),
        problem.model,
        dict(random_settings(seed, errors="entrywise")["cost"]),
    )
    for key, factor in (("Q", 1 / sx), ("R", 1 / su), ("x_ref", sx), ("a", 1 / sy)):
        cost |= {key: cost[key] * factor} if key in cost else {}
    A, B = sx[:, None] / sx, sx[:, None] / su
    converted = drsls.make_problem(
        drsls.Trajectories.from_arrays(problem.samples.states * sx, problem.samples.inputs * su),
        horizon=T,
        x0=problem.x0 * sx,
        model={"A": model.A * A, "B": model.B * B, "error_A": model.error_A * A, "error_B": model.error_B * B},
        cost=cost,
        constraints=[{"beta": risk.beta, "c": risk.c / sy, "d": risk.d} for risk in problem.constraints],
        kappa=0.0,
    )
    K = controller.K * np.tile(su, T)[:, None] / np.tile(sx, T + 1)
    same = drsls.Controller(K, controller.offset * np.tile(su, T), A=model.A * A, B=model.B * B, x0=converted.x0)
    before, after = drsls.certify(problem, controller, "sharp"), drsls.certify(converted, same, "sharp")
    assert np.allclose(bounds_of(before), bounds_of(after), rtol=1e-8)


def test_both_bounds_in_closed_form():
    """x+ = 0.5 x + u for one step, logged at u = 1 and run at u = 3."""
    problem = drsls.make_problem(
        drsls.Trajectories.from_arrays([[[2.0], [2.25]]], [[[1.0]]]),
        horizon=1,
        x0=[2.0],
        model={"A": [[0.5]], "B": [[1.0]], "error_A": 0.2, "error_B": 0.1},
        cost={"Q": [[1.0]]},
        constraints=[{"beta": 0.5, "upper": {"x1": 5.0}}],
        kappa=0.05,
    )
    controller = drsls.Controller([[0.0, 0.0]], [3.0], A=[[0.5]], B=[[1.0]], x0=[2.0])
    paper, sharp = (drsls.certify(problem, controller, kind) for kind in ("paper", "sharp"))
    assert (paper.gain, paper.deviation, paper.gamma) == pytest.approx((1, 4, 0.2))
    assert (paper.epsilon_model, paper.epsilon_sample) == pytest.approx((1, 0.0625))
    assert bounds_of(paper) == pytest.approx([6.25 + 1.0625, -0.75 + 2.125])
    assert bounds_of(sharp) == pytest.approx([6.25 + 0.2 + 0.05, -0.75 + 0.2 + 0.1])
    assert sharp.certified and not paper.certified


def test_past_the_small_gain_condition_the_paper_certifies_nothing():
    problem = load_case("pieces").replace(error_A=1.0)
    certificate = drsls.certify(problem, random_controller(problem, np.random.default_rng(0)), "paper")
    assert certificate.cost == np.inf and not certificate.certified


@pytest.mark.parametrize("beta", [0.01, 0.1, 0.25, 0.3, 0.999, 1.0])
def test_cvar_meets_its_definition(beta):
    values = np.random.default_rng(0).normal(size=10)
    assert cvar(values, beta) == pytest.approx(cvar_by_definition(values, beta))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_designed_controllers_keep_their_certificate_on_corner_plants(seed):
    problem, rng = (random_problem(seed, scale=["none", "std"][seed % 2], horizon=4), np.random.default_rng(seed))
    paper, sharp = (drsls.solve(problem, bound=bound) for bound in ("paper", "sharp"))
    assert sharp.controller is not None
    assert paper.status != "error" and sharp.objective <= (paper.objective or np.inf) + 1e-9
    for result in filter(lambda result: result.controller, (paper, sharp)):
        for _ in range(10):
            A, B = random_plant(problem, rng, corner=True)
            y = replay(problem, result.controller, A, B, true_disturbances(problem, A, B))
            assert (outcomes(problem, y) <= bounds_of(result.certificate) + 1e-9).all()
