"""From a Problem to Pyomo data and a concrete instance, and from a solved instance back to a policy."""

import hashlib
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..bounds.policy import Policy
from ..core.terms import Signals
from ..errors import InputError
from ..problem.definition import Problem
from ..problem.sizes import SMALLEST, check_pyomo_size
from ..support.arrays import Array
from .components import Block
from .paper_lp import abstract_model

Data = dict[str, dict[Any, Any]]  # Pyomo's dictionary format, less its outer namespace
Label = tuple[int, str]


class Labels:
    """The model's index labels, in the order of y and of w."""

    def __init__(self, signals: Signals) -> None:
        T = signals.horizon
        self.states = [f"x{i + 1}" for i in range(signals.n)]
        self.inputs = [f"u{i + 1}" for i in range(signals.m)]
        self.noises: list[Label] = list(product(range(T), self.states))
        self.controls: list[Label] = list(product(range(T), self.inputs))
        self.signals: list[Label] = list(product(range(T + 1), self.states)) + self.controls


def _key(*parts: Any) -> tuple[Any, ...]:
    return tuple(item for part in parts for item in (part if isinstance(part, tuple) else (part,)))


def matrix_data(matrix: Array, rows: Sequence[Any], columns: Sequence[Any], flush: bool = True) -> dict[Any, float]:
    """Python floats by index. `flush` zeroes what HiGHS would drop, so that every solver sees one LP."""
    values = np.where(np.abs(matrix) > SMALLEST, matrix, 0) if flush else matrix
    row_keys, column_keys = [_key(row) for row in rows], [_key(column) for column in columns]
    return dict(zip((row + column for row in row_keys for column in column_keys), values.ravel().tolist(), strict=True))


def sparse_data(
    matrix: Array, rows: Sequence[Any], columns: Sequence[Any]
) -> tuple[dict[Any, list[Any]], dict[Any, float]]:
    """Each row's support, and the entries in it."""
    support: dict[Any, list[Any]] = {row: [] for row in rows}
    entries = {}
    for i, j in np.argwhere(np.abs(matrix) > SMALLEST).tolist():
        support[rows[i]].append(columns[j])
        entries[_key(rows[i], columns[j])] = float(matrix[i, j])
    return support, entries


def _piece_data(kind: str, groups: Sequence[tuple[Array, Array]], signals: list[Label]) -> Data:
    pieces = [(group, piece) for group, (_, offsets) in enumerate(groups) for piece in range(len(offsets))]
    slopes = np.vstack([np.zeros((0, len(signals))), *(slope for slope, _ in groups)])
    support, entries = sparse_data(slopes, pieces, signals)
    offsets = [float(offset) for _, group in groups for offset in group]
    return {
        f"{kind.upper()}_PIECES": {None: pieces},
        f"{kind.upper()}_SUPPORT": support,
        f"{kind}_slope": entries,
        f"{kind}_offset": dict(zip(pieces, offsets, strict=True)),
    }


def _dynamics_data(scaled: Problem, labels: Labels) -> Data:
    model, channels = scaled.model, labels.states + labels.inputs
    older, newest = np.split(model.taps, [model.depth * len(channels)], axis=1)
    data = {
        "nominal_a": matrix_data(newest[:, : model.n], labels.states, labels.states),
        "nominal_b": matrix_data(newest[:, model.n :], labels.states, labels.inputs),
    }
    if model.depth:
        taps = sparse_data(older, labels.states, list(product(range(model.depth, 0, -1), channels)))[1]
        effect = -model.lifted(scaled.horizon)[1] @ scaled.past[:-1].ravel()
        past = dict(zip(labels.noises, effect.tolist(), strict=True))
        data |= {"OLDER_TAPS": {None: list(taps)}, "older_tap": taps, "past_effect": past}
    return data


def _structure_data(problem: Problem, labels: Labels) -> Data:
    feedback = problem.feedback
    data: Data = {"time_invariant": {None: 1}} if feedback.time_invariant else {}
    if feedback.memory is not None:
        data["memory"] = {None: feedback.memory}
    if feedback.allowed is not None:
        data["UNREAD"] = {None: [(labels.inputs[u], labels.states[s]) for u, s in np.argwhere(~feedback.allowed)]}
    return data


def closed_loop_data(problem: Problem, cost_pieces: tuple[Array, Array]) -> Data:
    """The data that all the LPs share. `cost_pieces`, if it has any, becomes the last term of the cost."""
    check_pyomo_size(problem)
    scaled, labels = problem.scaled, Labels(problem.signals)
    samples, mean = list(range(len(problem.samples))), scaled.residuals.mean(axis=0)
    terms = [(np.array([row, -row]), np.array([-r, r])) for row, r in zip(scaled.cost.W, scaled.cost.r, strict=True)]
    terms += [cost_pieces] if len(cost_pieces[1]) else []
    risks = dict(enumerate(scaled.constraints))
    names, channels = problem.states + problem.inputs, labels.states + labels.inputs
    return {
        "horizon": {None: problem.horizon},
        "STATES": {None: labels.states},
        "INPUTS": {None: labels.inputs},
        "SAMPLES": {None: samples},
        **_dynamics_data(scaled, labels),
        **_structure_data(problem, labels),
        "label": {name: label for name, label in zip(names, channels, strict=True) if name not in channels},
        "start": dict(zip(labels.states, scaled.x0.tolist(), strict=True)),
        "logged": matrix_data(scaled.samples.y, samples, labels.signals, flush=False),
        "mean_residual": dict(zip(labels.noises, mean.tolist(), strict=True)),
        "residual": matrix_data(scaled.residuals - mean, samples, labels.noises),
        "scale": dict(zip(channels, problem.scale.tolist(), strict=True)),
        "COST_TERMS": {None: list(range(len(terms)))},
        **_piece_data("cost", terms, labels.signals),
        "cost_lipschitz": {None: scaled.cost.lipschitz},
        "RISKS": {None: list(risks)},
        **_piece_data("risk", [(risk.c, risk.d) for risk in risks.values()], labels.signals),
        "risk_lipschitz": {r: risk.lipschitz for r, risk in risks.items()},
        "beta": {r: risk.beta for r, risk in risks.items()},
    }


def paper_data(problem: Problem, method: str, gamma: float) -> Data:
    if not 0 <= gamma < 1:
        raise InputError(f"gamma must lie in [0, 1), not {gamma}")
    problem = problem.under("saa" if method == "saa" else "paper")
    data = closed_loop_data(problem, (problem.scaled.cost.a, problem.scaled.cost.b))
    if method == "rr":
        scalars = {"gamma": float(gamma), "kappa": problem.noise_radius, "model_error": problem.scaled.model.error}
        scalars["past_deviation"] = problem.past_deviation
        data["noise_share"] = dict(zip(data["STATES"][None], problem.noise_shares.tolist(), strict=False))
        data |= {name: {None: value} for name, value in scalars.items()}
    return data


def fingerprint(problem: Problem, method: str) -> str:
    """Tells whether an instance was built from this problem."""
    scaled = problem.under("saa" if method == "saa" else "paper").scaled
    parts = [
        scaled.past,
        np.array(scaled.model.delay),
        problem.feedback.numbering(problem.n, problem.m, problem.horizon),
        scaled.samples.y,
        scaled.residuals,
        problem.scale,
        *scaled.model.arrays.values(),
        *vars(scaled.cost).values(),
    ]
    parts += [np.column_stack([risk.c, risk.d, np.full(len(risk.d), risk.beta)]) for risk in scaled.constraints]
    settings = f"{method} {problem.kappa if isinstance(problem.kappa, str) else float(problem.kappa)}"
    return hashlib.sha256(b"".join(part.tobytes() for part in parts) + settings.encode()).hexdigest()


def build_instance(problem: Problem, method: str = "rr", gamma: float = 0.5) -> Block:
    """The concrete LP. Add to it or edit it, then pass it to `solve` as `instance`.

    `Predicted[i, k, name]` is a column at step k of sample i, in the user's units. `Extra_Cost` is added to the cost.

    Args:
        problem: With a number for kappa.
        method: "rr" for the paper's doubly robust LP, or "saa".
        gamma: The first value of the mutable parameter of that name.

    Example:
        >>> instance = drsls.build_instance(problem)
        >>> instance.gentle_start = pyo.Constraint(expr=instance.Predicted[0, 0, "u1"] <= 1)
        >>> drsls.solve(problem, instance=instance).status
        'optimal'
    """
    instance = abstract_model(method).create_instance({None: paper_data(problem, method, gamma)})
    instance.problem_fingerprint = fingerprint(problem, method)
    instance.built_objective = _objective_text(instance)
    return instance


def _objective_text(instance: Block) -> str:
    return str([(str(one.expr), one.sense) for one in instance.component_data_objects(pyo.Objective, active=True)])


def has_own_objective(instance: Block) -> bool:
    return _objective_text(instance) != getattr(instance, "built_objective", None)


def read_policy(instance: Block, problem: Problem) -> Policy:
    """A variable that no row mentions has no value, and is as good at 0 as anywhere."""
    labels = Labels(problem.signals)
    feedforward = [instance.Feedforward[control].value or 0.0 for control in labels.controls]
    gains = [
        [(instance.Response[k, u, j, s].value or 0.0) if j < k else 0.0 for j, s in labels.noises]
        for k, u in labels.controls
    ]
    gains_as_stated = problem.feedback.imposed(np.array(gains), problem.horizon)
    return Policy(np.array(feedforward), gains_as_stated, _multipliers(instance))


def _multipliers(instance: Block) -> Array | None:
    """Of each limit's rows, summed over the samples. None where the solver gave no duals."""
    if not hasattr(instance, "Tail_Bound") or not len(instance.dual):
        return None
    found = dict.fromkeys(instance.RISK_PIECES, 0.0)
    for (_, risk, piece), row in instance.Tail_Bound.items():
        found[risk, piece] += abs(instance.dual.get(row, 0.0))
    return np.array(list(found.values()))
