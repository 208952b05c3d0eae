"""Results as text for people."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tabulate import tabulate

from ..bound_table import BOUNDS
from ..problem.definition import Problem
from ..support.files import plain

if TYPE_CHECKING:
    from ..analysis.validation import Validation
    from ..bounds.record import Certificate
    from ..design.result import Result

_BOUND_NAMES = {name: bound.title for name, bound in BOUNDS.items()}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else "none"
    return "" if value is None else str(value)


def _grid(rows: Iterable[Sequence[Any]], headers: Sequence[str] = ()) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    return str(tabulate(cells, headers, "simple" if headers else "plain", disable_numparse=True))


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    return _grid((list(row.values()) for row in rows), [key.replace("_", "\n") for key in rows[0]])


def _bullets(title: str, items: Iterable[str]) -> str:
    lines = [
        textwrap.fill(item, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False)
        for item in items
    ]
    return "\n".join([title, *lines]) if lines else ""


def _paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def _bounds(certificates: list["Certificate"]) -> str:
    rows: list[list[Any]] = [["expected cost", *(found.cost for found in certificates)]]
    for i, risk in enumerate(certificates[0].constraints):
        rows.append(
            [
                f"CVaR({risk.beta:g}) of {risk.name}",
                *(found.constraints[i].cvar_bound for found in certificates),
            ]
        )
    legend = "\nA CVaR at or below 0, to round-off, meets its limit." if len(rows) > 1 else ""
    return _grid(rows, ["", *(_BOUND_NAMES[found.bound] for found in certificates)]) + legend


def design(result: "Result", folder: Path | None) -> str:
    problem, certificate = result.problem, result.certificate
    facts: list[tuple[str, Any]] = [
        ("status", result.status),
        ("", textwrap.fill(result.message.removeprefix("infeasible: "), 85)),
    ]
    if certificate:
        facts.append(("objective", certificate.cost))
        if result.lower_bound is not None:
            facts.append(("SAA floor" if certificate.bound == "sharp" else "lower bound", result.lower_bound))
        if certificate.epsilon is not None:
            parts = (
                f"{certificate.epsilon_model:.4g} for model error + "
                f"{certificate.epsilon_sample:.4g} for the sample"
            )
            facts += [("gamma", certificate.gamma), ("epsilon", f"{certificate.epsilon:.4g} = {parts}")]
    if result.method == "rr" and result.kappa is not None:
        facts.append(
            ("kappa", f"{result.kappa:.4g}" + (", by cross-validation" if result.kappa_table else ""))
        )
    facts.append(
        (
            "data",
            f"{len(problem.samples)} samples of {problem.horizon} steps; "
            f"their mean cost is {problem.cost(problem.samples.y).mean():.6g}",
        )
    )
    facts.append(("solver", f"{result.solver}, {result.lp_solves} LP(s), {result.seconds:.2f} s"))
    parts_of_text = [_grid(facts)]
    if result.kappa_table:
        parts_of_text.append(table(result.kappa_table))
    if certificate:
        fitted = (
            [
                "the fitted error bounds cover the plant, "
                f"at about {100 * problem.fit.confidence:g} % confidence"
            ]
            if problem.fit and result.method == "rr"
            else []
        )
        parts_of_text.append(_bounds([certificate, *filter(None, [result.sharp_certificate])]))
        parts_of_text.append(_bullets("This holds if:", [*certificate.assumptions, *fitted]))
        parts_of_text.append(f"The controller is in {folder / 'controller.json'}" if folder else "")
    if diagnosis := result.diagnosis:
        broken = (
            f"{risk['name']}: its CVaR bound is {risk['cvar_bound']:.4g} above the limit"
            for risk in diagnosis.violations
        )
        parts_of_text += [
            _bullets("The closest controller fails:", broken),
            _bullets("Any one of these would help:", diagnosis.remedies),
        ]
    return _paragraphs(*parts_of_text)


def validation(found: "Validation") -> str:
    kind = found.certificate.bound
    rows = [
        [
            "cost" if figure is found.cost else f"CVaR of {figure.name}",
            figure.value,
            f"{figure.low:.5g} to {figure.high:.5g}",
            figure.bound,
            figure.verdict,
            *([] if kind == "sharp" else [figure.sharp_bound]),
            figure.worst_plant,
            figure.logged,
        ]
        for figure in (found.cost, *found.constraints)
    ]
    headers = ["", "closed loop", f"{100 * found.confidence:g} % interval", _BOUND_NAMES[kind], "verdict"]
    headers += [*([] if kind == "sharp" else ["sharp bound"]), "worst plant", "logged runs"]
    notes = ['"worst plant" is the most that a search of the error set reached, on the logged disturbances']
    return _paragraphs(
        textwrap.fill(f"Validated on {found.description}.", 100),
        _grid(rows, headers),
        _bullets("Notes:", notes),
    )


def description(problem: Problem) -> dict[str, Any]:
    """What was read and fitted, for JSON."""
    data = problem.trajectories
    assert data is not None
    content = {
        "status": "ok",
        "samples": len(problem.samples),
        "held_out": len(problem.held_out or ()),
        "horizon": problem.horizon,
        "rows": len(data.values),
        "runs": len(set(data.runs.tolist())),
        "stretches": len(data.runs),
        "states": data.states,
        "inputs": data.inputs,
        "disturbances": data.disturbances,
        "scale": dict(zip(problem.states + problem.inputs, problem.scale, strict=True)),
        "kappa": problem.kappa,
        "model": problem.model.to_dict(),
        "fit": problem.fit and vars(problem.fit),
        "notes": problem.notes,
        "warnings": problem.warnings,
    }
    return dict(plain(content))


def inspection(problem: Problem) -> str:
    import numpy as np

    data, about, model = problem.trajectories, description(problem), problem.model
    assert data is not None
    roles = ["state"] * problem.n + ["input"] * problem.m + ["disturbance"] * len(data.disturbances)
    columns = [
        [
            name,
            role,
            *(float(measure(values)) for measure in (np.nanmin, np.nanmean, np.nanmax)),
            about["scale"].get(name),
        ]
        for name, role, values in zip(data.columns, roles, data.values.T, strict=True)
    ]
    errors = model.entry_errors
    entries = [
        [
            f"next {name}",
            *(
                f"{value:.5g}" + ("" if errors is None else f" +- {errors[i, j]:.2g}")
                for j, value in enumerate(row)
            ),
        ]
        for i, (name, row) in enumerate(zip(problem.states, np.hstack([model.A, model.B]), strict=True))
    ]
    headers, title = ["", *problem.states, *problem.inputs], "The given model:"
    if errors is None:
        title = f"The given model, with errors of up to {model.error:.4g} in the induced l1 norm:"
    if fit := problem.fit:
        title = (
            f"Fitted on {fit.transitions} steps in {fit.blocks} blocks; "
            f"the bounds hold together at {100 * fit.confidence:g} %:"
        )
        headers += [*data.disturbances, "offset", "residual std", "lag-1 corr."]
        extra = np.column_stack([fit.disturbance_gain, fit.offset, fit.residual_std, fit.autocorrelation])
        entries = [
            [*row, *(f"{value:.3g}" for value in more)] for row, more in zip(entries, extra, strict=True)
        ]
    return _paragraphs(
        "{rows} rows in {runs} run(s) and {stretches} unbroken "
        "stretch(es) give {samples} samples of {horizon} steps".format(**about)
        + (f", and {about['held_out']} held out." if about["held_out"] else "."),
        _grid(columns, ["column", "role", "least", "mean", "most", "scale"]),
        f"{title}\n{_grid(entries, headers)}",
        _bullets("Left out, split or reordered:", problem.notes),
        _bullets("Warnings:", problem.warnings),
    )


def draft(target: Path, roles: Mapping[str, Any], choices: Sequence[str]) -> str:
    rows = [
        (role, ", ".join(map(str, found)) if isinstance(found, list) else found)
        for role, found in roles.items()
        if found
    ]
    return _paragraphs(
        f"Wrote {target}, with these roles:",
        _grid(rows),
        _bullets("It chose:", choices),
        f"Check them, set x0, x_ref and the limits, and then run: drsls solve {target}",
    )
