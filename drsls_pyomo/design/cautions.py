"""Warnings about a certified controller: what its certificate does not say, and a user has to know."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..controller import Controller
from ..sls.bounds.certificate import certify
from ..sls.bounds.drawn_plants import Evidence, separate_windows
from ..sls.bounds.figures import betas
from ..sls.bounds.policy import holding, nominal_cost, policy_response
from ..sls.bounds.record import Certificate
from ..sls.bounds.tails import cvar, tail_warnings
from ..spec.lowered import Lowered
from ..support.arrays import Array
from ..support.words import listed

_HUGE_GAIN = 300.0  # standard deviations of an input, for one of a state
_UNLIKE_UNITS = 100.0  # the ratio of two columns' spreads, in scaled units
_FEW_WINDOWS = 10
_START_NOISES, _START_SHARE = 5.0, 0.25  # how far from x0 a start is still near: in residuals, or in spreads


def hold_cost(problem: Lowered) -> float:
    """The nominal cost of holding the input still."""
    with np.errstate(all="ignore"):
        return nominal_cost(problem, policy_response(problem, holding(problem)))


def start_tolerance(problem: Lowered) -> Array:
    noise = problem.residuals.reshape(-1, problem.n).std(axis=0)
    return np.maximum(_START_NOISES * noise, _START_SHARE * problem.samples.spreads()[0])


def unlike_units(problem: Lowered) -> Iterator[str]:
    """The proofs add up l1 norms over the columns, so the largest unit sets every margin."""
    spreads = np.concatenate(problem.scaled.samples.spreads())
    names = problem.states + problem.inputs
    if (ratio := spreads.max() / spreads.min()) > _UNLIKE_UNITS:
        yield (
            f"{names[spreads.argmax()]!r} varies {ratio:.3g} times as much as {names[spreads.argmin()]!r}, and the "
            'bound adds them up as they are, which can make it very loose. Set data.scale = "std", and state '
            "kappa and any norm errors in those units"
        )


def _against_holding(problem: Lowered, found: Certificate, held_still: float) -> Iterator[str]:
    with np.errstate(all="ignore"):
        y = policy_response(problem, holding(problem)).predicted
        if any(cvar(risk(y), risk.beta) > 0 for risk in problem.scaled.constraints if risk.table):
            return  # holding still breaks a limit, so it is no alternative
    if found.nominal_cost >= held_still * (1 - 1e-6 * np.sign(held_still)):
        yield (
            f"the design is no better than holding the input still: its nominal cost is {found.nominal_cost:.4g}, "
            f"against {held_still:.4g}. Check the model with `drsls inspect`, "
            "and that the horizon spans the plant's response"
        )
    elif found.bound == "sampled" and found.cost >= held_still:
        yield (
            f"the log cannot show that the design is better than holding the input still: its bound is "
            f"{found.cost:.4g}, against a nominal {held_still:.4g}"
        )


def cautions(problem: Lowered, controller: Controller, found: Certificate, held_still: float) -> Iterator[str]:
    if problem.unreached:
        names = listed([risk.name for risk in problem.unreached])
        yield f"from this start no input arrives in time to keep {names}. The plan keeps the limits from then on"
    yield from _against_holding(problem, found, held_still)
    states, inputs = problem.samples.spreads()
    gains = np.abs(controller.K) * np.tile(states, problem.horizon + 1) / np.tile(inputs, problem.horizon)[:, None]
    if gains.max() > _HUGE_GAIN:
        yield (
            f"the gains reach {np.abs(controller.K).flat[gains.argmax()]:.3g}, so a little sensor noise will drive the "
            "input far past anything that was certified. Raise ambiguity.kappa above 0, set "
            "feedback.time_invariant = true, or add cost.move"
        )
    if found.bound == "sampled" and (count := separate_windows(problem)) < _FEW_WINDOWS:
        yield f"the log holds only {count} separate windows, too few to tell the sampling error; log for longer"
    if found.bound == "sampled":
        yield from tail_warnings(Evidence.of(problem).noise_by_row, problem.states, betas(problem)[1:])
    if problem.held_out is not None and found.kind != "average":
        yield from _broken_on_held_out(problem, controller, found)


def _broken_on_held_out(problem: Lowered, controller: Controller, found: Certificate) -> Iterator[str]:
    assert problem.held_out is not None
    if found.kind == "statistical" and (problem.actuators or problem.view):
        return  # the replay below neither clips nor curves
    replayed = certify(dataclasses.replace(problem, samples=problem.held_out), controller, "saa")
    figures = [("the cost", replayed.cost, found.cost)] + [
        (f"the CVaR of {own.name!r}", other.cvar_bound, own.cvar_bound + own.tolerance)
        for own, other in zip(found.constraints, replayed.constraints, strict=True)
    ]
    for name, value, bound in figures:
        if value > bound + 1e-9 * abs(bound):
            yield (
                f"the {len(problem.held_out)} held-out windows break the certificate: {name} comes to {value:.4g} on "
                f"them, above its bound of {bound:.4g}. The drawn samples miss some disturbances; raise "
                "data.max_samples or ambiguity.kappa"
            )
