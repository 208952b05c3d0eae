"""What each kind of bound adds to a plan's rows, worked out once for the loop's gains."""

import numpy as np
from scipy.special import stdtrit

from ..bound_table import BOUNDS
from ..bounds.drawn_plants import Evidence, separate_windows, source_of_draws, windows
from ..bounds.figures import WITHIN_ERROR_BOUNDS, betas, within_lags
from ..bounds.sampled_bound import CERTIFICATE_SEED
from ..bounds.sharp_bound import by_slot, error_feedback, error_map
from ..bounds.tails import cvars
from ..design.crossval import HEADROOM, assign_folds
from ..problem.definition import Problem
from ..support.arrays import Array, Mask
from .blueprint import COST_PIECE, TERM, Protection, Rows, Sample
from .plan_bound import error_sizes
from .surprises import Replay, beside_inputs

_MOST_WINDOWS = 600  # every step sorts this many values for each limit
_RESAMPLES = 200
_CORNERS = 100  # of a given model's error set, which stand for its spread
_MOST_FACTORS = 100


def protect(replay: Replay, rows: Rows, Phi: Array, rate: float) -> Protection:
    with np.errstate(all="ignore"):  # an overflow ends as an infinite bound
        kind = _statistical if BOUNDS[replay.problem.bound].kind == "statistical" else _proof
        return kind(replay, rows, Phi, rate)


def steerable(replay: Replay, rows: Rows, Phi: Array, factors: Array) -> Mask:
    """The rows on which some input's effect is larger than that effect's error.

    Within a dead time that the model does not state, fitted effects are noise, and must not be pulled on hard.
    """
    problem, plant, T = replay.problem, replay.plant, replay.problem.horizon
    impulses = np.diag(np.tile(problem.samples.spreads()[1], T))
    effects = np.abs(rows.slopes @ problem.model.steering(T) @ impulses)
    inputs = np.pad(impulses.reshape(T, problem.m, -1), ((0, 0), (0, plant.m - problem.m), (0, 0)))
    run = plant.roll(np.zeros(1), np.zeros((T, problem.n, len(impulses))), lambda k, _: inputs[k])
    read = plant.recent(np.pad(run, ((plant.depth, 0), (0, 0), (0, 0))))
    errors = [
        error_sizes(row[None] @ Phi, factors, read[:, :, strongest])[0]
        for row, strongest in zip(rows.slopes, effects.argmax(axis=1), strict=True)
    ]
    return np.asarray(effects.max(axis=1) > errors)


def _in_scaled_units(problem: Problem, Phi: Array) -> Array:
    return Phi * np.tile(problem.scale[: problem.n], problem.horizon) / problem.signal_scale[:, None]


def _gain(problem: Problem, Phi: Array) -> float:
    return float(np.linalg.norm(_in_scaled_units(problem, Phi), 1))


def _sensitivities(problem: Problem, rows: Rows, by_row: Array) -> Array:
    """From each row's sensitivity to each disturbance, to the cost's and each CVaR's to kappa."""
    on_cost = by_row[rows.owners == TERM].sum(axis=0) + by_row[rows.owners == COST_PIECE].max(axis=0, initial=0)
    on_limits = [by_row[rows.owners == number].max() for number in range(len(problem.constraints))]
    return np.array([on_cost.max(), *on_limits]) / betas(problem)


def _row_betas(problem: Problem, rows: Rows) -> Array:
    return np.array(betas(problem))[np.maximum(rows.owners + 1, 0)]


def _like_the_log(rate: float) -> str:
    learnt = f", less the load learnt so far (loop.adapt = {rate:g})," if rate else ""
    return f"the residuals to come{learnt}"


def _error_factors(replay: Replay) -> Array:
    """Changes to the taps, whose effects add as squares to the variance that the model's error causes."""
    problem, model, generator = replay.problem, replay.problem.model, np.random.default_rng(CERTIFICATE_SEED)
    if problem.estimate:
        changes = problem.estimate.uncertainty.factors()
    else:
        corners = model.corners(model.random_picks(_CORNERS, generator, problem.scale), problem.scale)
        changes = np.pad(corners, ((0, 0), (0, 0), (0, replay.plant.B.shape[1] - model.B.shape[1]))) / np.sqrt(_CORNERS)
    A, B, F = np.split(changes, [model.A.shape[1], len(model.places)], axis=2)
    factors = replay.plant.spread_out(np.concatenate([A, beside_inputs(B, F, model.lags)], axis=2))
    if len(factors) > _MOST_FACTORS:  # as few as give the same covariance
        triangle = np.asarray(np.linalg.qr(factors.reshape(len(factors), -1), mode="r"))
        factors = triangle.reshape(-1, *factors.shape[1:])
    return factors


def _statistical(replay: Replay, rows: Rows, Phi: Array, rate: float) -> Protection:
    """Each row is allowed so many standard errors, for the sample and for the model, that all hold together."""
    problem = replay.problem
    samples, on_rows, row_betas = (windows(problem, _MOST_WINDOWS), rows.slopes @ Phi, _row_betas(problem, rows))
    freedom = max(separate_windows(problem) - 1, 2)
    level = float(stdtrit(freedom, 1 - (1 - problem.confidence) / (1 + len(problem.constraints))))
    picks = Evidence.of(problem, samples).resample(_RESAMPLES, np.random.default_rng(CERTIFICATE_SEED))
    found = []
    for mode in replay.modes:
        surprises = replay.surprises(samples, rate, mode)
        spreads = on_rows @ surprises
        errors = np.array([cvars(values[picks], beta).std() for values, beta in zip(spreads, row_betas, strict=True)])
        for_size = np.abs(spreads)[:, picks].mean(axis=2).std(axis=1)  # of a term that the plan brings to 0
        errors = np.where(rows.owners == TERM, np.maximum(errors, for_size), errors)
        found.append(Sample(surprises, level * errors[:, None], problem.numeric_kappa))
    assumptions = (
        "this is a statistical bound and no worst-case proof: its figures hold together at about "
        f"{100 * problem.confidence:g} % confidence, with the model's error taken to first order from "
        f"{source_of_draws(problem)}",
        within_lags(problem),
        f"{_like_the_log(rate)} are like those in {len(samples)} windows of the log",
    )
    by_row = np.abs(rows.slopes * problem.signal_scale @ _in_scaled_units(problem, Phi))
    return Protection(
        problem.bound,
        tuple(found),
        _sensitivities(problem, rows, by_row),
        np.zeros_like(rows.slopes),
        level * _error_factors(replay),
        _gain(problem, Phi),
        problem.confidence,
        assumptions,
    )


def _cross_validated_kappa(problem: Problem, rows: Rows, values: Array, sensitivities: Array) -> float:
    """The least kappa with which the other folds cover each fold, on a plan that rides every limit."""
    folds, needs = assign_folds(problem.samples.runs), [0.0]
    for held in (folds == fold for fold in np.unique(folds)):
        size = np.abs(values[rows.owners == TERM]).sum(axis=0)
        gaps = [size[held].mean() - size[~held].mean()]
        for number, risk in enumerate(problem.constraints):
            own = values[rows.owners == number]
            worst = (own - cvars(own[:, ~held], risk.beta)[:, None]).max(axis=0)
            gaps.append(cvars(worst[held], risk.beta) - cvars(worst[~held], risk.beta))
        needs += [gap / slope for gap, slope in zip(gaps, sensitivities, strict=True) if slope > 0]
    return float(f"{HEADROOM * max(needs):.3g}")


def _proof(replay: Replay, rows: Rows, Phi: Array, rate: float) -> Protection:
    """The sharp bound, which assumes no more than the paper's and is never looser.

    The load holds the model's error at the anchor, so only the distance from there is charged for.
    """
    problem, samples, scale = replay.problem, replay.problem.samples, replay.problem.signal_scale
    Phi_w = _in_scaled_units(problem, Phi)
    spreading = by_slot(problem, np.abs(rows.slopes * scale @ Phi_w)) @ error_feedback(problem, Phi_w)[1]
    weights, sensitivities = spreading @ error_map(problem) / scale, _sensitivities(problem, rows, spreading)
    logged_distances = (samples.y - replay.anchors(samples, rate)[:, problem.signals.channels]).T
    found = []
    for mode in replay.modes:
        surprises = replay.surprises(samples, rate, mode)
        kappa = problem.kappa
        if isinstance(kappa, str):
            kappa = _cross_validated_kappa(problem, rows, rows.slopes @ Phi @ surprises, sensitivities)
        found.append(Sample(surprises, weights @ np.abs(Phi @ surprises - logged_distances), float(kappa)))
    assumptions = (
        WITHIN_ERROR_BOUNDS,
        f"{_like_the_log(rate)} are distributed within kappa of the logged ones (1-Wasserstein distance, l1 norm "
        "over the horizon, scaled units)",
        "the states are measured exactly"
        + (", and no later input of the plan is clipped" if problem.actuators else ""),
    )
    no_factors = np.zeros((0, *replay.plant.taps.shape))
    return Protection("sharp", tuple(found), sensitivities, weights, no_factors, _gain(problem, Phi), None, assumptions)
