"""From a log to a Model. docs/theory/models.md has the method.

There are two candidates. A least-squares recursion can hold any linear plant, an unstable one too, but a wandering
load bends its gains. Pairs keep the plant apart from its disturbances, but have only a few forms.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.error_set import BoundedDynamics
from ..core.model import Model
from ..core.uncertainty import CurveFit, Fit, Uncertainty
from ..data.trajectories import Trajectories
from ..errors import InputError
from ..support.arrays import Array, Indices, frozen
from .checks import better_orders, plant_checks, recursion_checks, weak_columns
from .curve_fit import fit_curves, straightened
from .excitation import excitation
from .fit import MAX_REGRESSORS, Identification, estimate
from .jackknife import entry_bounds
from .orders import MOST_LAGS, choose
from .periods import repeating
from .prediction_error import BLOCKS, EXACT
from .predictions import prediction_faults, residuals_over
from .recursion_copy import MATCHED_STEPS, copy_of
from .regressors import Regressors
from .response import SETTLING_MEMORIES, guessed_settling
from .separate import LEAST_STRETCH, MOST_ROWS, SeparatePlant, fitting_rows
from .timing import without_repeats
from .verdict import LogVerdict

MOST_COLUMNS = 60  # the time of a fit grows as outputs x inputs
_CLEARLY_BETTER = 0.9  # of the pairs' held-out error: a recursion that reaches this has found what they cannot hold
_AS_GOOD = 1.02
_SAME_RESPONSE = 0.1  # of an output's largest
_SHOWN_ERRORS = 4.0  # standard errors of a recursion's step response, at its clearest step
_NO_RESIDUAL = 1e-4  # of an output's standard deviation: what a logger's rounding leaves of an exact balance
_POOR_COPY = 0.1
_ROWS_PER_UNKNOWN = 8
_FROM_REST = "the inputs move only as the log begins, so the fit takes the plant to have been at rest before that"


@dataclass(frozen=True, eq=False)
class Wishes:
    """What the user has said of the model. None stands for "auto"."""

    lags: int | None
    delay: tuple[int | None, ...]
    signs: Array  # [output, input or measured disturbance], with NaN where none is stated
    confidence: float
    horizon: int  # over which predictions are compared
    curvable: tuple[int, ...] = ()
    must_curve: bool = False
    recursion_only: bool = False  # for a proof, which speaks of a recursion's own coefficients


def _of_recursion(found: Identification, data: Trajectories) -> Model:
    dynamics = found.dynamics
    fit = found.fit
    n = len(data.states)
    errors = np.split(found.error_bounds(), [dynamics.A.shape[1]], axis=1)
    bounded = BoundedDynamics.around(dynamics, *errors)
    is_balance = np.allclose(dynamics.at_rest_gains()[0], np.eye(n), atol=_NO_RESIDUAL)
    return Model(
        **bounded.arrays,
        delay=dynamics.delay,
        F=fit.disturbance_gain,
        fit=fit,
        uncertainty=found.uncertainty,
        is_exact=bool(is_balance and (fit.residual_std < _NO_RESIDUAL * data.moments[1][:n]).all()),
        **data.layout,
    )


def _of_pairs(plant: SeparatePlant, found: Identification, data: Trajectories, wishes: Wishes) -> Model:
    lags = wishes.lags or max(found.dynamics.lags, 2)  # with one, it would pass for a model that a proof can take
    copy = copy_of(
        plant.system,
        responses := plant.response_replicates(MATCHED_STEPS),
        data,
        found.fit.residual_std * found.uncertainty.optimism,
        lags,
        wishes.lags is not None,
    )
    dynamics = copy.dynamics
    delay = tuple(
        -1 if stated == -1 and not own else own for stated, own in zip(wishes.delay, dynamics.delay, strict=True)
    )
    bounds = entry_bounds(copy.replicates[..., : len(dynamics.places)], plant.freedom, wishes.confidence)
    # The copy's A was fitted by least squares, and its B was not, so it has about half of that fit's optimism.
    optimism = np.maximum(np.sqrt(found.uncertainty.optimism), [one.held_out_error / one.error for one in plant.fits])
    model = Model(
        frozen(dynamics.A),
        frozen(dynamics.B),
        *map(frozen, np.split(bounds, [dynamics.A.shape[1]], axis=1)),
        delay=delay,
        F=copy.F,
        separate=plant.system,
        separate_effects=plant.effects(wishes.confidence),
        uncertainty=Uncertainty(
            copy.replicates, copy.replicates[:0], plant.freedom, optimism, np.diff(responses, axis=1, prepend=0)
        ),
        **data.layout,
    )
    if copy.mismatch > _POOR_COPY:
        fault = f"`solve` designs on a recursion whose response is off by up to {100 * copy.mismatch:.0f} %"
        model = replace(model, warnings=(f"{fault}. A loop uses the plant itself; a larger data.downsample helps",))
    residuals = residuals_over(model.whole, data)
    centred = np.nan_to_num(residuals - np.nanmean(residuals, axis=0))
    colour = (centred[1:] * centred[:-1]).sum(axis=0) / np.maximum((centred**2).sum(axis=0), 1e-300)
    steps = int(np.isfinite(residuals[:, 0]).sum())
    fit = Fit(
        np.nanmean(residuals, axis=0), copy.F, wishes.confidence, steps, BLOCKS, np.nanstd(residuals, axis=0), colour
    )
    return replace(model, fit=fit)


def _recursion_signs(model: Model, steps: int) -> Indices:
    """Of each response at the last step where it is clearly not 0, or 0 if there is none."""
    assert model.uncertainty is not None
    factors = model.uncertainty.factors()
    nudge = 1e-5
    responses = model.step_responses(steps, np.concatenate([0 * factors[:1], nudge * factors]))[..., : model.m]
    errors = np.linalg.norm(responses[1:] - responses[0], axis=0) / nudge
    is_clear = np.abs(responses[0]) > _SHOWN_ERRORS * errors + EXACT * np.abs(responses[0]).max(
        axis=(0, 2), keepdims=True
    )
    last = steps - 1 - is_clear[::-1].argmax(axis=0)
    return np.asarray(np.sign(np.take_along_axis(responses[0], last[None], axis=0)[0]) * is_clear.any(axis=0), np.intp)


def _recursion_wins(plant: SeparatePlant, found: Identification, model: Model, horizon: int) -> bool:
    """By held-out one-step predictions: over more steps, logged feedback would tell a wrong model the future."""
    rows = plant.rows
    n = model.n
    if plant.every > 1 or rows is not found.regressors.data:
        lags = min(
            MOST_LAGS,
            (MAX_REGRESSORS - 1) // len(rows.columns),
            len(rows.values) // (_ROWS_PER_UNKNOWN * len(rows.columns)),
        )
        found = estimate(Regressors(rows, max(lags, 1), (0,) * model.m), found.fit.confidence)
    errors = np.maximum(found.fit.residual_std * found.uncertainty.optimism / rows.moments[1][:n], EXACT)
    ratio = np.exp(np.log(errors / [one.held_out_error for one in plant.fits]).mean())
    if ratio < _CLEARLY_BETTER:
        return True
    spread = rows.moments[1]
    steps = max(MATCHED_STEPS, horizon)
    with np.errstate(all="ignore"):
        ours, theirs = (system.step_response(steps) * spread[n:] for system in (plant.system, model.system))
        do_agree = (np.abs(ours - theirs).max(axis=(0, 2)) <= _SAME_RESPONSE * np.abs(ours).max(axis=(0, 2))).all()
    return bool(do_agree and ratio < _AS_GOOD and plant.every == 1)


def _in_straight_units(data: Trajectories, wishes: Wishes) -> tuple[Trajectories, Identification, CurveFit | None]:
    regressors = choose(data, wishes.horizon, wishes.lags, wishes.delay)
    found = estimate(regressors, wishes.confidence)
    if not (curve_fit := wishes.curvable and fit_curves(regressors, wishes.curvable, wishes.must_curve)):
        return data, found, None
    source = data.source and straightened(data.source, curve_fit.curves)
    data = replace(straightened(data, curve_fit.curves), source=source)
    return data, estimate(choose(data, wishes.horizon, wishes.lags, wishes.delay), wishes.confidence), curve_fit


def one_lag_serves(data: Trajectories, wishes: Wishes) -> bool:
    """Unless more lags or a dead time predict clearly better, and put a gain outside its interval."""
    found = estimate(choose(data, wishes.horizon, 1, tuple(steps or 0 for steps in wishes.delay)), wishes.confidence)
    if not any(better_orders(found, wishes.horizon, lags_chosen=False, delay_chosen=None not in wishes.delay)):
        return True
    fuller = estimate(choose(data, wishes.horizon, None, wishes.delay), wishes.confidence)
    own, other = (_of_recursion(one, data).effects for one in (found, fuller))
    is_outside = np.abs(own.figures - other.figures)[..., 0] > own.half_widths[..., 0]
    return not (is_outside & (own.kinds == other.kinds)).any()


def fit_model(data: Trajectories, wishes: Wishes) -> Model:
    if len(data.columns) > MOST_COLUMNS:
        raise InputError(f"model.fit with {len(data.columns)} columns is past the size limit of {MOST_COLUMNS}")
    data, found, curve_fit = _in_straight_units(data, wishes)
    model = _of_recursion(found, data)
    logged = fitting_rows(data)
    n = len(data.states)
    m = len(data.inputs)
    rows = without_repeats(logged)
    excitations = [excitation(logged, n + u) for u in range(m)]
    settling = guessed_settling(rows)
    steps = 2 * wishes.horizon + model.depth
    with np.errstate(all="ignore"):  # under downsampling, a step is too long to tell what comes at once
        responses = model.system.step_response(steps)[..., :m] * (data.thinning == rows.thinning)
    signs = _recursion_signs(model, steps)
    evidence = LogVerdict(
        rows, excitations, signs, wishes.signs[:, :m], settling, responses * abs(signs), np.zeros(m, dtype=bool)
    )
    is_free = wishes.lags is None and not wishes.recursion_only
    stated = np.isfinite(evidence.stated)
    breaks_signs = (evidence.signs != evidence.stated)[stated].any() or (evidence.untrusted & evidence.is_stated).any()
    is_open_loop = not any(one.answered.any() for one in excitations)
    is_in_doubt = not is_open_loop or any(one.jitters or one.only_follows for one in excitations)
    plant = None
    contradictions = tuple[str, ...]()
    if rows.typical_length >= LEAST_STRETCH and not model.is_exact and (is_free or breaks_signs or is_in_doubt):
        plant = SeparatePlant.fit(data, rows, [steps or 0 for steps in wishes.delay], wishes.signs, is_open_loop)
        shown = plant.shown_signs([not one.only_follows for one in excitations])
        is_opposed = signs * shown < 0
        evidence = replace(evidence, confirmed=np.asarray(shown.any(axis=0)), responses=plant.step_responses()[..., :m])
        needs_pairs = breaks_signs or rows is not logged or (plant.from_rest and shown.any())
        if not needs_pairs and _recursion_wins(plant, found, model, wishes.horizon):
            plant = None
            evidence = replace(evidence, confirmed=evidence.confirmed & ~is_opposed.any(axis=0))
        elif not (is_free or breaks_signs):  # the user's lags stand, but the pairs may know better
            plant = None
            contradictions = _contradictions(data, is_opposed)
            evidence = replace(evidence, signs=signs * (evidence.confirmed | is_open_loop))
    elif breaks_signs:
        raise InputError(f"the fit does not show model.signs, and imposing them needs runs of {LEAST_STRETCH} rows")
    if plant:
        evidence = replace(evidence, signs=shown, sway=plant.sway[:m])
        unshown = np.pad(evidence.untrusted, (0, len(data.disturbances)))
        plant = plant.with_stated_signs(wishes.signs, unshown, settling / SETTLING_MEMORIES)
        model = _of_pairs(plant, found, data, wishes)
        model = replace(model, warnings=(*model.warnings, *[_FROM_REST] * plant.from_rest))
        doubts = []
    else:
        doubts = list(recursion_checks(found, wishes.horizon, wishes.lags is None, None in wishes.delay))
    useless, poor = prediction_faults(model, data, wishes.horizon)
    doubts += [*plant_checks(found, evidence.under_control), *evidence.taken_on_trust, *poor]
    biased = evidence.biased + contradictions
    return replace(
        model,
        curve_fit=curve_fit,
        periods=_periods(plant, model, data),
        warnings=(*model.warnings, *weak_columns(found), *_unexplained(model, data, evidence)),
        doubts=tuple(doubts),
        biased=biased,
        unsigned=evidence.unsigned or (() if biased or evidence.taken_on_trust else useless),
    )


def _unexplained(model: Model, data: Trajectories, evidence: LogVerdict) -> tuple[str, ...]:
    if not model.separate_effects or evidence.biased or evidence.unsigned:  # those say as much already
        return ()
    outputs = model.separate_effects.unexplained(data.moments[1], model.m)
    return tuple(
        f"the log does not show how the inputs move {data.states[output]!r}, so a controller leaves it alone. If they "
        "do move it, run a plant test with `drsls experiment`, or state model.signs"
        for output in outputs
    )


def _contradictions(data: Trajectories, opposed: np.ndarray) -> tuple[str, ...]:
    return tuple(
        f"with these lags, the fit gives {data.inputs[u]!r} the wrong sign on {data.states[output]!r}: the log was "
        'taken under feedback, and a load bends the fit. Set model.lags = "auto" and ambiguity.bound = "sampled"'
        for output, u in np.argwhere(opposed)[:1]
    )


def _periods(plant: SeparatePlant | None, model: Model, data: Trajectories) -> tuple[float, ...]:
    rows = plant.rows if plant else data
    longest = rows.lengths.argmax()
    stretch = slice(rows.starts[longest], rows.starts[longest + 1])
    if plant:
        return repeating(plant.misses[:, stretch], plant.every)
    residuals = residuals_over(model.whole, data)[stretch][-MOST_ROWS:]
    return () if model.is_exact else repeating(residuals[np.isfinite(residuals[:, 0])].T)
