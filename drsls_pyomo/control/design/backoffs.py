"""A loop's back-offs, from its estimator's innovations over the log, under the problem's bound."""

import dataclasses

import numpy as np

from ...bound_table import BOUNDS
from ...core.schedule import LARGEST
from ...core.task import Task
from ...errors import InputError
from ...sls.bounds.certificate import square_note
from ...sls.bounds.drawn_plants import source_of_draws
from ...sls.bounds.figures import EXACT_MODEL, NO_CLAIM, WITHIN_ERROR_BOUNDS, within_lags
from ...sls.bounds.kappa import sensitivities
from ...sls.bounds.tails import TAIL_ASSUMPTION, tail_warnings
from ...spec.lowered import Lowered
from ...support.arrays import Array, Indices
from ..runtime.design import Backoffs, LoopDesign
from .proof_backoffs import SharpTerms
from .reach import Reach
from .replay import Replay
from .sampled_backoffs import INNOVATIONS, SampledWindows, error_factors


def window_starts(problem: Lowered, replay: Replay) -> Indices:
    """From all over the log, overlapping unless the user said which ones count."""
    assert problem.statement and problem.samples.rows is not None
    if problem.statement.strided or problem.statement.capped:
        return problem.samples.rows
    return replay.data.window_starts(replay.horizon, 1, replay.depth)[0]


def no_backoffs(task: Task, reach: Reach, columns: int) -> Backoffs:
    rows = task.rows
    is_limit = task.rows.owners >= 0
    return Backoffs(
        "saa",
        scenarios=(),
        sensitivities=np.zeros(1 + len(task.limits)),
        row_sensitivities=np.zeros(len(rows)),
        distance_weights=np.zeros_like(rows.slopes),
        error_factors=np.zeros((0, task.signals.n, columns)),
        gain=0.0,
        confidence=None,
        assumptions=(),
        unsupported=(),
        covered=reach.covered[is_limit],
        earlier=~reach.steerable[is_limit],
        sources=reach.sources[is_limit] - (~is_limit).sum(),
        groups=reach.groups[is_limit] - (~is_limit).sum(),
    )


def size_backoffs(
    problem: Lowered, task: Task, replay: Replay, Phi: Array, reach: Reach, rate: float
) -> tuple[Backoffs, Array, list[str]]:
    """The back-offs, the response to what their scenarios hold, and any warnings. `Phi` answers the innovations."""
    assert problem.statement is not None
    rows = task.rows
    n = problem.n
    doubts = (f"the model is right in spite of a failed check: {doubt}" for doubt in problem.doubts)
    common = (*square_note(problem), *doubts)
    # In w, the residual of the model's equations, lies what kappa measures.
    to_residuals = (
        problem.model.lifted(problem.horizon)[0][:, n : problem.signals.first_input] @ replay.forecast.on_innovations
    )
    on_residuals = np.asarray(np.linalg.solve(to_residuals.T, Phi.T).T, float)
    response = on_residuals * problem.noise_scale
    plain = dataclasses.replace(
        no_backoffs(task, reach, len(replay.estimator.centre)),
        bound=problem.bound,
        sensitivities=sensitivities(problem, response),
        row_sensitivities=np.abs(rows.slopes @ response * problem.noise_weights()).max(axis=1),
        gain=float(np.linalg.norm(response * problem.noise_shares / problem.signal_scale[:, None], 1)),
        assumptions=common,
    )
    if BOUNDS[problem.bound].kind == "proof":
        return _proven(problem, task, replay, plain, on_residuals, to_residuals, rate), on_residuals, []
    windows = SampledWindows(
        replay, window_starts(problem, replay), rows, task.limits, reach.covered, problem.confidence
    )
    unsupported = windows.unsupported(is_cut=problem.statement.strided or problem.statement.capped)
    reasons = list(dict.fromkeys(unsupported.values()))
    assumptions = (
        "this is a statistical bound and no worst-case proof: its figures hold together at about "
        f"{100 * problem.confidence:g} % confidence, with the model's error taken to first order from "
        f"{source_of_draws(problem)}",
        within_lags(problem),
        windows.assumption("the log"),
        *[TAIL_ASSUMPTION] * bool(task.limits),
        *(f"{NO_CLAIM} {reason}" for reason in reasons),
    )
    sampled = dataclasses.replace(
        plain,
        scenarios=tuple(windows.scenarios(Phi, mode, problem.numeric_kappa) for mode in replay.modes),
        error_factors=windows.level * error_factors(problem, replay.estimator),
        confidence=problem.confidence,
        assumptions=assumptions + common,
        unsupported=tuple(unsupported),
    )
    warnings = [f"the loop runs, but no step will be ok: {reason}" for reason in reasons]
    betas = [limit.beta for limit in task.limits]
    noise = replay.of_outputs(replay.modes[-1])[replay.rows + 1]
    return sampled, Phi, [*warnings, *tail_warnings(noise.T, problem.states, betas)]


def _proven(
    problem: Lowered, task: Task, replay: Replay, plain: Backoffs, Phi: Array, to_residuals: Array, rate: float
) -> Backoffs:
    terms = SharpTerms(problem, task.rows, Phi)
    if not np.isfinite(terms.sensitivities).all() or terms.distance_weights.max() > LARGEST:
        raise InputError(
            'the error bounds are so wide that no plan has a finite bound; try ambiguity.bound = "sampled"'
        )
    assumptions = (
        EXACT_MODEL if problem.model.is_exact else WITHIN_ERROR_BOUNDS,
        "the residuals to come" + f", less the disturbance estimate (loop.adapt = {rate:g})," * bool(rate) + " are "
        "distributed within kappa of the logged ones, each taken on the true plant (1-Wasserstein distance, l1 norm "
        "over the horizon, scaled units)",
        "the states are measured exactly" + ", and no later input of the plan is clipped" * bool(problem.actuators),
    )
    return dataclasses.replace(
        plain,
        bound="sharp",
        scenarios=tuple(terms.scenarios(replay, to_residuals, rate, mode) for mode in replay.modes),
        sensitivities=terms.sensitivities,
        row_sensitivities=terms.row_sensitivities,
        distance_weights=terms.distance_weights,
        assumptions=assumptions + plain.assumptions,
    )


def renewed(design: LoopDesign, replay: Replay) -> LoopDesign | None:
    """With back-offs from the innovations of the loop's own record. None if that is too short for some beta."""
    old = design.backoffs
    starts = replay.data.window_starts(replay.horizon, 1, replay.depth)[0]
    assert old.confidence is not None
    covered = np.pad(old.covered, (design.limit_rows.start, 0), constant_values=True)
    windows = SampledWindows(replay, starts, design.rows, design.limits, covered, old.confidence)
    if windows.unsupported(is_cut=False):
        return None
    kept = (one for one in old.assumptions if not one.startswith((INNOVATIONS, NO_CLAIM, "the residuals to come")))
    Phi = response_to_innovations(design.forecast.on_innovations, design.steering, design.gains)
    backoffs = dataclasses.replace(
        old,
        scenarios=tuple(windows.scenarios(Phi, mode, old.scenarios[0].kappa) for mode in replay.modes),
        assumptions=(*kept, windows.assumption("the loop's own record")),
        unsupported=(),
    )
    return dataclasses.replace(design, backoffs=backoffs, Phi=Phi)


def response_to_innovations(on_innovations: Array, steering: Array, gains: Array) -> Array:
    """Phi: from the stacked innovations to y, under the gains."""
    n = len(steering) - len(on_innovations) - len(gains)
    return np.asarray(np.pad(on_innovations, ((n, len(gains)), (0, 0))) + steering @ gains)
