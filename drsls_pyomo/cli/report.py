"""Results as text for people."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..bound_table import BOUNDS
from ..support.words import counted
from .text import bullets, grid, paragraphs, table

if TYPE_CHECKING:
    from ..analysis.loop_validation import LoopValidation
    from ..analysis.validation import Validation
    from ..design.result import Result
    from ..sls.bounds.record import Certificate

_SIDES = {"within": "below", "above": "ABOVE", "unclear": "unclear"}  # of a bound, which may itself break the limit


def _bounds(certificates: list["Certificate"]) -> str:
    rows: list[list[Any]] = [["expected cost", *(found.cost for found in certificates)]]
    for i, first in enumerate(certificates[0].constraints):
        values = [
            0.0 if abs(risk.cvar_bound) <= risk.tolerance else risk.cvar_bound
            for risk in (found.constraints[i] for found in certificates)
        ]
        rows.append([f"CVaR({first.beta:g}) of {first.name}", *values])
    legend = "\nA CVaR at or below 0, to round-off, meets its limit." if len(rows) > 1 else ""
    return grid(rows, ["", *(BOUNDS[found.bound].title for found in certificates)]) + legend


def _facts(result: "Result") -> Iterator[tuple[str, Any]]:
    problem = result.lowered
    certificate = result.certificate
    yield "status", result.status
    yield "", textwrap.fill(result.message.removeprefix("infeasible: "), 85)
    if certificate:
        yield "objective", f"{certificate.cost:.6g}, a bound on the expected cost"
        if result.lower_bound is not None:
            yield "SAA floor" if certificate.bound == "sharp" else "lower bound", result.lower_bound
        yield "on the model", f"{certificate.nominal_cost:.6g}, a prediction"
        yield "holding still", f"{result.hold_cost:.6g}, the same for an input that is held"
        if certificate.epsilon is not None:
            for_model = certificate.epsilon_model
            for_sample = certificate.epsilon_sample
            yield "gamma", certificate.gamma
            yield (
                "epsilon",
                f"{certificate.epsilon:.4g} = {for_model:.4g} for model error + {for_sample:.4g} for the sample",
            )
    if result.method == "rr" and (result.kappa or (result.kappa == 0 and result.problem.bound != "sampled")):
        yield "kappa", f"{result.kappa:.4g}" + (", by cross-validation" if result.kappa_table else "")
    if problem.model.depth and problem.trajectories:
        yield "model", f"{counted(problem.model.lags, 'lag')}, after a delay of {list(problem.model.delay)}"
    logged = "" if not problem.trajectories else f"; their mean cost is {problem.cost(problem.samples.y).mean():.6g}"
    yield "data", f"{len(problem.samples)} samples of {problem.horizon} steps{logged}"
    yield "solver", f"{result.solver}, {counted(result.lp_solves, 'LP')}, {result.seconds:.2f} s"


def design(result: "Result", folder: Path | None) -> str:
    problem = result.problem
    certificate = result.certificate
    parts = [grid(_facts(result)), table(result.kappa_table) if result.kappa_table else ""]
    if certificate:
        assumptions = list(certificate.assumptions)
        if problem.fit and certificate.kind == "proof":
            confidence = 100 * problem.fit.confidence
            assumptions.append(f"the fitted error bounds cover the plant, at about {confidence:g} % confidence")
        parts += [
            bullets("Do not rely on it yet, because the model fails a check:", problem.doubts),
            _bounds([certificate, *filter(None, [result.sharp_certificate])]),
            bullets("This holds if:", assumptions),
            f"The controller is in {folder / 'controller.json'}" if folder else "",
        ]
    if diagnosis := result.diagnosis:
        broken = (
            f"{risk['name']}: its CVaR bound is {risk['cvar_bound']:.4g} above the limit"
            for risk in diagnosis.violations
        )
        parts += [
            bullets("The closest controller fails:", broken),
            bullets("Any one of these would help:", diagnosis.remedies),
        ]
    return paragraphs(*parts)


def validation(found: "Validation") -> str:
    from ..analysis.tables import MET

    kind = found.certificate.bound
    figures = (found.cost, *found.constraints)
    columns: dict[str, list[Any]] = {
        "": ["cost", *(f"CVaR of {risk.name}" for risk in found.constraints)],
        "your limit": ["", *(MET[risk.met] for risk in found.constraints)],
        "closed loop": [figure.value for figure in figures],
        f"{100 * found.confidence:g} % interval": [f"{figure.low:.5g} to {figure.high:.5g}" for figure in figures],
        BOUNDS[kind].title: [figure.bound for figure in figures],
        "against that bound": [_SIDES[figure.verdict] for figure in figures],
        "sharp bound": [figure.sharp_bound for figure in figures],
        "worst plant": [figure.worst_plant for figure in figures],
        "logged runs": [figure.logged for figure in figures],
    }
    shown = {title: cells for title, cells in columns.items() if any(cell is not None for cell in cells)}
    note = '"worst plant" is the most that a search of the error set reached, on the logged disturbances'
    return paragraphs(
        textwrap.fill(f"Validated on {found.description}.", 100),
        grid(zip(*shown.values(), strict=True), list(shown)),
        bullets("Notes:", [note] if "worst plant" in shown else []),
    )


def _or_runaway(cost: float) -> float | str:
    return cost if cost < float("inf") else "runs away"


def loop_validation(found: "LoopValidation") -> str:
    from ..analysis import tables

    learning = []
    if learnt := found.learning:
        costs = f"from {learnt.first_cost:.4g} to {learnt.last_cost:.4g} a step"
        learning = [("learning", f"{costs}, with {learnt.model_changes:.2g} new model(s) in a run")]
    statuses = ", ".join(f"{status} {100 * share:.3g} %" for status, share in found.statuses.items())
    return paragraphs(
        textwrap.fill(f"Validated a loop in {found.description}.", 100),
        grid(*tables.limits(found)) if found.constraints else "",
        grid(
            [
                ("cost a step", _or_runaway(found.cost)),
                ("holding still", _or_runaway(found.hold_cost)),
                ("statuses", statuses),
                *learning,
            ]
        ),
        grid(*tables.tracking(found)) if found.loop else "",
        _margins(found),
    )


def _margins(found: "LoopValidation") -> str:
    if not found.stability:
        return ""
    (low, high) = found.stability.gain_margin
    late = found.stability.delay_steps
    return textwrap.fill(
        f"Stability, simulated on the model: the gain margin is {low:.2g} to {high:.2g} times the model's gains, "
        f"and the delay margin is {counted(late, 'step')}.",
        100,
    )


def draft(target: Path, roles: Mapping[str, Any], choices: Sequence[str]) -> str:
    rows = [
        (role.replace("states", "outputs"), ", ".join(map(str, found)) if isinstance(found, list) else found)
        for role, found in roles.items()
        if found
    ]
    return paragraphs(
        f"Wrote {target}, with these roles:",
        grid(rows),
        bullets("It chose:", choices),
        f"Check them, set x_ref and the limits, and then run: drsls inspect {target}",
    )
