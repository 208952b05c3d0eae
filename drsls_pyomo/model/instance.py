"""From a Problem to Pyomo data and a concrete instance, and from a solved instance back to a policy."""

import hashlib
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ..bounds.policy import Policy
from ..errors import InputError
from ..problem.definition import Problem
from ..problem.sizes import SMALLEST, check_pyomo_size
from ..support.arrays import Array
from .paper_lp import abstract_model

Data = dict[str, dict[Any, Any]]  # Pyomo's dictionary format, less its outer namespace
Label = tuple[int, str]


class Labels:
    """The model's index labels, in the order of y and of w."""

    def __init__(self, problem: Problem) -> None:
        T = problem.horizon
        self.states = [f"x{i + 1}" for i in range(problem.n)]
        self.inputs = [f"u{i + 1}" for i in range(problem.m)]
        self.noises: list[Label] = list(product(range(T), self.states))
        self.controls: list[Label] = list(product(range(T), self.inputs))
        self.signals: list[Label] = list(product(range(T + 1), self.states)) + self.controls


def _key(*parts: Any) -> tuple[Any, ...]:
    return tuple(item for part in parts for item in (part if isinstance(part, tuple) else (part,)))


def matrix_data(
    matrix: Array, rows: Sequence[Any], columns: Sequence[Any], flush: bool = True
) -> dict[Any, float]:
    """Python floats by index. `flush` zeroes what HiGHS would drop, so that every solver sees one LP."""
    values = np.where(np.abs(matrix) > SMALLEST, matrix, 0) if flush else matrix
    row_keys, column_keys = [_key(row) for row in rows], [_key(column) for column in columns]
    return dict(
        zip(
            (row + column for row in row_keys for column in column_keys), values.ravel().tolist(), strict=True
        )
    )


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


def closed_loop_data(problem: Problem, cost_pieces: tuple[Array, Array]) -> Data:
    """The data that all the LPs share. `cost_pieces`, if it has any, becomes the last term of the cost."""
    check_pyomo_size(problem)
    scaled, labels = problem.scaled, Labels(problem)
    samples, mean = list(range(len(problem.samples))), scaled.residuals.mean(axis=0)
    terms = [
        (np.array([row, -row]), np.array([-r, r]))
        for row, r in zip(scaled.cost.W, scaled.cost.r, strict=True)
    ]
    terms += [cost_pieces] if len(cost_pieces[1]) else []
    risks = dict(enumerate(scaled.constraints))
    return {
        "horizon": {None: problem.horizon},
        "STATES": {None: labels.states},
        "INPUTS": {None: labels.inputs},
        "SAMPLES": {None: samples},
        "nominal_a": matrix_data(scaled.model.A, labels.states, labels.states),
        "nominal_b": matrix_data(scaled.model.B, labels.states, labels.inputs),
        "start": dict(zip(labels.states, scaled.x0.tolist(), strict=True)),
        "logged": matrix_data(scaled.samples.y, samples, labels.signals, flush=False),
        "mean_residual": dict(zip(labels.noises, mean.tolist(), strict=True)),
        "residual": matrix_data(scaled.residuals - mean, samples, labels.noises),
        "scale": dict(zip(labels.states + labels.inputs, problem.scale.tolist(), strict=True)),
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
    data = closed_loop_data(problem, (problem.scaled.cost.a, problem.scaled.cost.b))
    if method == "rr":
        scalars = {
            "gamma": float(gamma),
            "kappa": problem.numeric_kappa,
            "model_error": problem.scaled.model.error,
        }
        data |= {name: {None: value} for name, value in scalars.items()}
    return data


def fingerprint(problem: Problem, method: str) -> str:
    """Tells whether an instance was built from this problem."""
    scaled = problem.scaled
    parts = [
        scaled.x0,
        scaled.samples.y,
        problem.scale,
        *vars(scaled.model).values(),
        *vars(scaled.cost).values(),
    ]
    parts += [
        np.column_stack([risk.c, risk.d, np.full(len(risk.d), risk.beta)]) for risk in scaled.constraints
    ]
    settings = f"{method} {problem.kappa if isinstance(problem.kappa, str) else float(problem.kappa)}"
    return hashlib.sha256(b"".join(part.tobytes() for part in parts) + settings.encode()).hexdigest()


def build_instance(problem: Problem, method: str = "rr", gamma: float = 0.5) -> Any:
    """The concrete LP. Add constraints to it, then pass it to `solve` as `instance`."""
    instance = abstract_model(method).create_instance({None: paper_data(problem, method, gamma)})
    instance.problem_fingerprint = fingerprint(problem, method)
    return instance


def read_policy(instance: Any, problem: Problem) -> Policy:
    """A variable that no row mentions has no value, and is as good at 0 as anywhere."""
    labels = Labels(problem)
    feedforward = [instance.Feedforward[control].value or 0.0 for control in labels.controls]
    gains = [
        [(instance.Response[k, u, j, s].value or 0.0) if j < k else 0.0 for j, s in labels.noises]
        for k, u in labels.controls
    ]
    return Policy(np.array(feedforward), np.array(gains))
