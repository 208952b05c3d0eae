"""The sampled bound in a loop: each row is allowed so many standard errors that all hold together.

There is no time to run drawn plants at every step, so the model's error is taken to first order.
"""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from ..bounds.drawn_curves import curve_factors
from ..bounds.drawn_plants import Evidence, least_beta, separate_windows, source_of_draws, too_short, windows
from ..bounds.figures import NO_CLAIM, betas, within_lags
from ..bounds.kappa import sensitivities
from ..bounds.sampled_bound import CERTIFICATE_SEED
from ..bounds.tails import TAIL_ASSUMPTION, cvars, extrapolated_cvars, rows_needed, tail_count
from ..design.cautions import heavy_tails
from ..core.task import LIMIT, TERM, Rows
from ..support.arrays import Array
from .design import LoopDesign, Scenarios, Tightening
from .replay import Replay, beside_inputs
from .settings import CALM_ADAPT, CORNERS, MOST_FACTORS, MOST_WINDOWS, RESAMPLES, TAIL_WINDOWS

log = logging.getLogger("drsls_pyomo")


def _error_factors(replay: Replay) -> Array:
    """Changes to the taps, whose effects add as squares to the variance that the model's error causes."""
    problem, model, generator = replay.problem, replay.problem.model, np.random.default_rng(CERTIFICATE_SEED)
    if problem.estimate:
        changes = problem.estimate.uncertainty.factors()
        if problem.view:
            unmeasured = ((0, 0), (0, 0), (0, changes.shape[2] - len(model.places)))
            changes = np.concatenate([changes, np.pad(curve_factors(problem), unmeasured)])
    else:
        corners = model.corners(model.random_picks(CORNERS, generator, problem.scale), problem.scale)
        changes = np.pad(corners, ((0, 0), (0, 0), (0, replay.plant.B.shape[1] - model.B.shape[1]))) / np.sqrt(CORNERS)
    A, B, F = np.split(changes, [model.A.shape[1], len(model.places)], axis=2)
    factors = replay.plant.spread_out(np.concatenate([A, beside_inputs(B, F, model.lags)], axis=2))
    if len(factors) > MOST_FACTORS:  # as few as give the same covariance
        triangle = np.asarray(np.linalg.qr(factors.reshape(len(factors), -1), mode="r"))
        factors = triangle.reshape(-1, *factors.shape[1:])
    return factors


class _Margins:
    def __init__(self, replay: Replay, rows: Rows, Phi: Array) -> None:
        problem, generator = replay.problem, np.random.default_rng(CERTIFICATE_SEED)
        self._replay, self._rows, self._on_rows = replay, rows, rows.slopes @ Phi
        freedom = max(separate_windows(problem) - 1, 2)
        self.level = float(stdtrit(freedom, 1 - (1 - problem.confidence) / (1 + len(problem.constraints))))
        self.evidence = Evidence.of(problem, windows(problem, MOST_WINDOWS))
        self._picks = self.evidence.resample(RESAMPLES, generator)
        self.for_tails = windows(problem, max(TAIL_WINDOWS * rows_needed(least_beta(problem)), MOST_WINDOWS))
        self._betas = np.array(betas(problem))[rows.owners + 1]
        # A limit on many steps at once is broken by the worst of them, which lies that much further out.
        steps = [len(np.unique(rows.stages[rows.owners == owner])) for owner in rows.owners]
        self._far_betas = self._betas / steps

    def assumption(self, rate: float, source: str) -> str:
        return (
            f"{Replay.words_for_innovations(rate)} are like those in {len(self.evidence.samples)} windows of {source}"
        )

    def _tail(self, kept: Array, every: Array, beta: float, allowed: float) -> float:
        """What an exponential tail, and the doubt about its scale, add to a row beyond its usual allowance."""
        count = tail_count(len(every))
        if beta >= count / len(every):
            return 0.0
        threshold, extrapolated = np.sort(every)[-count - 1], float(extrapolated_cvars(every, beta))
        # The scale is a mean of `count` exponential excesses, and the threshold is off by about as much as the scale.
        rise = 1 + np.log(count / len(every) / beta)
        error = (extrapolated - threshold) * np.hypot(1, 1 / rise) / np.sqrt(count)
        widening = 1 + self.level / np.sqrt(count)  # a scale that came out low understates its error
        doubt = self.level * error * widening
        return max(extrapolated + doubt - float(cvars(kept, beta)) - allowed, 0.0)

    def scenarios(self, rate: float, mode: int) -> Scenarios:
        replay, rows, picks = self._replay, self._rows, self._picks
        innovations = replay.innovations(self.evidence.samples, rate, mode)
        scatter = self._on_rows @ innovations
        errors = np.array([cvars(values[picks], beta).std() for values, beta in zip(scatter, self._betas, strict=True)])
        for_size = np.abs(scatter)[:, picks].mean(axis=2).std(axis=1)  # of a term that the plan brings to 0
        allowance = self.level * np.where(rows.roles == TERM, np.maximum(errors, for_size), errors)
        tails, every = np.zeros(len(rows)), replay.innovations(self.for_tails, rate, mode)
        for row in np.flatnonzero(rows.roles == LIMIT):
            far = {self._betas[row], self._far_betas[row]}
            tails[row] = max(self._tail(scatter[row], self._on_rows[row] @ every, beta, allowance[row]) for beta in far)
        return Scenarios(innovations, allowance[:, None], tails, replay.problem.numeric_kappa)


def rates_of(adapt: float) -> list[float]:
    """That rate, and the calm setting's if it differs."""
    return sorted({adapt, min(adapt, CALM_ADAPT)}, reverse=True)


def renewed(design: LoopDesign, replay: Replay) -> Tightening | None:
    """The design's, with the innovations of the loop's own record. None if that is too short for some beta."""
    margins, old = _Margins(replay, design.rows, design.Phi), design.tightening
    if too_short(replay.problem, margins.for_tails):
        return None
    outdated = Replay.words_for_innovations(design.adapt), NO_CLAIM
    kept = (assumption for assumption in old.assumptions if not assumption.startswith(outdated))
    return dataclasses.replace(
        old,
        scenarios=tuple(margins.scenarios(rate, mode) for rate in rates_of(design.adapt) for mode in replay.modes),
        assumptions=(*kept, margins.assumption(design.adapt, "the loop's own record")),
        unsupported=(),
    )


def tighten(replay: Replay, rows: Rows, Phi: Array, rates: Sequence[float]) -> Tightening:
    problem, margins = replay.problem, _Margins(replay, rows, Phi)
    unsupported = too_short(problem, margins.for_tails)
    for reason in dict.fromkeys(unsupported.values()):
        log.warning("warning: the loop runs, but no step will be ok: %s", reason)
    for warning in heavy_tails(margins.evidence):
        log.warning("warning: %s", warning)
    assumptions = (
        "this is a statistical bound and no worst-case proof: its figures hold together at about "
        f"{100 * problem.confidence:g} % confidence, with the model's error taken to first order from "
        f"{source_of_draws(problem)}",
        within_lags(problem),
        margins.assumption(rates[0], "the log"),
        *([TAIL_ASSUMPTION] if problem.constraints else []),
        *(f"{NO_CLAIM} {reason}" for reason in dict.fromkeys(unsupported.values())),
    )
    response = Phi * problem.noise_scale
    return Tightening(
        problem.bound,
        tuple(margins.scenarios(rate, mode) for rate in rates for mode in replay.modes),
        sensitivities(problem, response),
        np.abs(rows.slopes @ response).max(axis=1),
        np.zeros_like(rows.slopes),
        margins.level * _error_factors(replay),
        float(np.linalg.norm(response / problem.signal_scale[:, None], 1)),
        problem.confidence,
        assumptions,
        tuple(unsupported),
    )
