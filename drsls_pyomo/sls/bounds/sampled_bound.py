"""The sampled bound: run the controller on many drawn plants, and take an upper quantile of each figure.

It is a statistical statement and no proof. docs/theory/sampled-bound.md has the method, and how often it holds.
"""

import math

import numpy as np

from ...controller import Controller, RunningLaw
from ...core.actuators import Actuators
from ...core.curves import CurvedDynamics, Curves
from ...spec.lowered import Lowered
from ...support.arrays import Array
from .drawn_curves import noise_factors, rival_evidence
from .drawn_plants import Evidence, draw_changes, least_beta, source_of_draws, too_short
from .figures import NO_CLAIM, Figures, before_the_start, betas, within_kappa, within_lags
from .kappa import sensitivities
from .policy import Response
from .tails import TAIL_ASSUMPTION, cvars

CERTIFICATE_SEED, DESIGN_SEED = 1, 2  # the design never sees the certificate's draws
_LEAST_PLANTS = 400
_PLANTS_IN_TAIL = 10
_MOST_PLANTS = 20_000
# The draws only approximate the estimator's distribution, so they are given half of the allowed chance of a miss.
_SHARE_OF_MISSES = 0.5
# Fewer fresh runs are safe, since their own scatter widens the bound. With these it widens it by a few per cent.
_LEAST_FRESH_RUNS = 200
_FRESH_RUNS_IN_TAIL = 10
_PLANTS_PER_CURVE = 10  # each drawn curve takes a fit of its own
_CHUNK_VALUES = 500_000  # of the runs simulated at once, which then stay in the processor's cache


def miss_rate(problem: Lowered) -> float:
    return _SHARE_OF_MISSES * (1 - problem.confidence)


def plant_count(problem: Lowered) -> int:
    return int(np.clip(round(_PLANTS_IN_TAIL / miss_rate(problem)), _LEAST_PLANTS, _MOST_PLANTS))


def outcomes(evidence: Evidence, controller: Controller, plants: int, seed: int) -> Array:
    """The mean cost and then each CVaR on each drawn plant, with clipping: [plant, figure].

    Each is the worse of two: on a resample of the logged windows, which keep whatever pattern the disturbances have,
    and on fresh ones, which reach further into the tail and which the design cannot have fitted.
    """
    generator = np.random.default_rng(seed)
    if not evidence.problem.view:
        return _outcomes(evidence, controller, plants, generator, Curves())
    rivals = rival_evidence(evidence, plants // _PLANTS_PER_CURVE, seed)
    return np.vstack([_outcomes(one, controller, _PLANTS_PER_CURVE, generator, own) for one, own in rivals])


def _outcomes(
    evidence: Evidence, controller: Controller, plants: int, generator: np.random.Generator, curves: Curves
) -> Array:
    problem = evidence.problem
    stated = evidence.problem.stated
    plant = CurvedDynamics.around(problem.model, curves)
    model = problem.model
    N = len(evidence.samples)
    fresh_runs = max(_LEAST_FRESH_RUNS, math.ceil(_FRESH_RUNS_IN_TAIL / least_beta(problem)))
    changes = draw_changes(problem, plants, generator)
    picks = evidence.resample(plants, generator)
    unknown = _unknown_limits(problem, controller)
    chunk = max(_CHUNK_VALUES // ((N + fresh_runs) * problem.signals.size), 1)
    found = np.empty((plants, 1 + len(problem.constraints)))
    for first in range(0, plants, chunk):
        part = slice(first, first + chunk)
        logged = evidence.disturbances(changes[part])
        taps = model.taps + changes[part]
        noise = np.concatenate([logged, evidence.refreshed(logged, fresh_runs, generator)], axis=-1)
        if curves:
            mean = noise.mean(axis=(1, 3), keepdims=True)
            noise = mean + noise_factors(problem)[:, None] * (noise - mean)
        start = curves.user(_start(evidence, noise), axis=-2)
        run = plant.roll(start, noise, RunningLaw(controller, stated.input_before, unknown), taps)
        y = model.stacked(run).swapaxes(0, 1).reshape(problem.signals.size, -1).T
        for column, (function, beta) in enumerate(zip(stated.functions, betas(problem), strict=True)):
            values = function(y).reshape(len(taps), -1)
            resampled = np.take_along_axis(values, picks[part], axis=1)
            found[part, column] = np.maximum(cvars(resampled, beta), cvars(values[:, N:], beta))
        if problem.numeric_kappa:
            Phi_w = controller.closed_loop(model, problem.past, taps)[..., problem.n : -1]  # where nothing clips
            found[part] += problem.numeric_kappa * sensitivities(problem, Phi_w * problem.noise_scale)
    return np.where(np.isfinite(found), found, np.inf)


def _unknown_limits(problem: Lowered, controller: Controller) -> Actuators | None:
    """The problem's actuators, if the controller was made for others."""
    stated = problem.stated
    return stated.actuators if stated.actuator_limits.to_dict() != controller.actuators.to_dict() else None


def _noisy_start(problem: Lowered) -> bool:
    """A fit that needs several lags points to sensor noise, which the first reading has too."""
    return problem.estimate is not None and problem.model.lags > 1


def _start(evidence: Evidence, noise: Array) -> Array:
    problem = evidence.problem
    past = problem.past[:, :, None]
    if not _noisy_start(problem):
        return past
    past = np.tile(past, (len(noise), 1, 1, noise.shape[-1]))
    unrelated = np.roll(noise[:, 0], noise.shape[-1] // 2, axis=-1)
    past[:, -1, : problem.n] += unrelated - unrelated.mean(axis=-1, keepdims=True)
    return past


def joint_quantiles(found: Array, misses: float) -> Array:
    """The same rank in every figure, high enough that a new draw exceeds any of them with that chance."""
    ordered = np.sort(found, axis=0)
    ranks = [np.searchsorted(column, values) for column, values in zip(ordered.T, found.T, strict=True)]
    highest = np.sort(np.max(ranks, axis=0))
    return np.asarray(ordered[highest[min(math.ceil((1 - misses) * (len(found) + 1)), len(found)) - 1]])


def figures(problem: Lowered, response: Response, gamma: float | None = None) -> Figures:
    assert response.controller is not None
    evidence = Evidence.of(problem)
    plants = plant_count(problem)
    bounds = joint_quantiles(outcomes(evidence, response.controller, plants, CERTIFICATE_SEED), miss_rate(problem))
    assumptions = [
        f"this is a statistical bound and no worst-case proof: its figures hold together at about "
        f"{100 * problem.confidence:g} % confidence, judged on {plants} plants drawn from {source_of_draws(problem)}",
        within_lags(problem),
        "the disturbances to come are like those in the log, of which "
        f"{len(evidence.samples)} windows were resampled. A load that changes too slowly to show in the log is not "
        "covered",
        *(before_the_start(problem) or ["the run starts at x0"]),
    ]
    if problem.constraints:
        assumptions.append(TAIL_ASSUMPTION)
    unsupported = too_short(problem, evidence.samples)
    bounds[1:][[risk.name in unsupported for risk in problem.constraints]] = np.inf
    assumptions += [f"{NO_CLAIM} {reason}" for reason in dict.fromkeys(unsupported.values())]
    if _unknown_limits(problem, response.controller):
        assumptions.append("the controller is told each input that was really applied")
    if problem.numeric_kappa:
        assumptions.append(f"{within_kappa(problem)}; that term covers only runs in which no input clips")
    return Figures(bounds.tolist(), tuple(assumptions), {"confidence": problem.confidence})
