"""From a Lowered to Pyomo data and a concrete instance, and from a solved instance back to a policy."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...core.terms import Signals
from ...errors import InputError
from ...spec.base import Problem
from ...spec.lowered import Lowered
from ...spec.sizes import SMALLEST, check_pyomo_size
from ...support.arrays import Array
from ..bounds.linearisation import Norms, find_norms
from ..bounds.policy import Policy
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
        self.channels = self.states + self.inputs
        self.noises: list[Label] = list(product(range(T), self.states))
        self.controls: list[Label] = list(product(range(T), self.inputs))
        self.signals: list[Label] = list(product(range(T + 1), self.states)) + self.controls


def _key(*parts: Any) -> tuple[Any, ...]:
    return tuple(item for part in parts for item in (part if isinstance(part, tuple) else (part,)))


def matrix_data(matrix: Array, rows: Sequence[Any], columns: Sequence[Any], flush: bool = True) -> dict[Any, float]:
    """Python floats by index. `flush` zeroes what HiGHS would drop, so that every solver sees one LP."""
    values = np.where(np.abs(matrix) > SMALLEST, matrix, 0) if flush else matrix
    row_keys = [_key(row) for row in rows]
    column_keys = [_key(column) for column in columns]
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


def piece_data(kind: str, groups: Sequence[tuple[Array, Array]], signals: list[Label]) -> Data:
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


def _dynamics_data(scaled: Lowered, labels: Labels) -> Data:
    model = scaled.model
    channels = labels.states + labels.inputs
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


def _structure_data(problem: Lowered, labels: Labels) -> Data:
    feedback = problem.feedback
    data: Data = {"time_invariant": {None: 1}} if feedback.time_invariant else {}
    if feedback.memory is not None:
        data["memory"] = {None: feedback.memory}
    if feedback.reads is not None:
        data["UNREAD"] = {None: [(labels.inputs[u], labels.states[s]) for u, s in np.argwhere(~feedback.reads)]}
    return data


def closed_loop_data(problem: Lowered, cost_pieces: tuple[Array, Array]) -> Data:
    """The data that all the LPs share. `cost_pieces`, if it has any, becomes the last term of the cost."""
    check_pyomo_size(problem)
    scaled = problem.scaled
    labels = Labels(problem.signals)
    samples = list(range(len(problem.samples)))
    mean = scaled.residuals.mean(axis=0)
    terms = [(np.array([row, -row]), np.array([-r, r])) for row, r in zip(scaled.cost.W, scaled.cost.r, strict=True)]
    terms += [cost_pieces] if len(cost_pieces[1]) else []
    risks = dict(enumerate(scaled.constraints))
    channels = labels.states + labels.inputs
    return {
        "horizon": {None: problem.horizon},
        "STATES": {None: labels.states},
        "INPUTS": {None: labels.inputs},
        "SAMPLES": {None: samples},
        **_dynamics_data(scaled, labels),
        **_structure_data(problem, labels),
        "start": dict(zip(labels.states, scaled.x0.tolist(), strict=True)),
        "logged": matrix_data(scaled.samples.y, samples, labels.signals, flush=False),
        "mean_residual": dict(zip(labels.noises, mean.tolist(), strict=True)),
        "residual": matrix_data(scaled.residuals - mean, samples, labels.noises),
        "scale": dict(zip(channels, problem.scale.tolist(), strict=True)),
        "COST_TERMS": {None: list(range(len(terms)))},
        **piece_data("cost", terms, labels.signals),
        "cost_lipschitz": {None: scaled.cost.lipschitz},
        "RISKS": {None: list(risks)},
        **piece_data("risk", [(risk.c, risk.d) for risk in risks.values()], labels.signals),
        "risk_lipschitz": {r: risk.lipschitz for r, risk in risks.items()},
        "beta": {r: risk.beta for r, risk in risks.items()},
    }


def norm_data(problem: Lowered, norms: Norms) -> Data:
    labels = Labels(problem.signals)
    reach = norms.reach.tolist()
    slots, directions, every = (list(range(len(part))) for part in (norms.error_map, norms.directions, norms.weights))
    sets = {
        "SLOTS": slots,
        "NORMS": every,
        "PIECE_NORMS": every[len(slots) :],
        "DIRECTIONS": directions,
        "PROJECTIONS": [(d, j, s) for d in directions for j, s in labels.noises if j < norms.direction_steps[d]],
        "NORM_SLOTS": [(v, h) for v in every for h in range(reach[v])],
        "FUNCTIONS": list(range(-1, len(problem.constraints))),
        "FUNCTION_SLOTS": [
            (f - 1, v, h)
            for f, of in enumerate(norms.of_pieces)
            for v in sorted(set(of.tolist()))
            for h in range(reach[v])
        ],
    }
    data: Data = {name: {None: members} for name, members in sets.items()}
    data["DIRECTION_SUPPORT"], data["direction"] = sparse_data(norms.directions, directions, labels.signals)
    data["NORM_SUPPORT"], data["weight"] = sparse_data(norms.weights, every, directions)
    data["noise_weight"] = dict(enumerate(problem.noise_weights(len(slots)).tolist()))
    data["slot"] = {noise: j // problem.model.slot_width for j, noise in enumerate(labels.noises)}
    return data | {"reach": dict(enumerate(reach))}


def as_an_lp(problem: Problem, method: str) -> tuple[Lowered, bool]:
    """The problem under the bound that its LP holds, and whether that is the sharp one.

    With an exact model the sharp bound needs no search: it is the paper's LP with other premiums.
    """
    if method == "rr" and not problem.model.error and problem.lowered.named(problem.bound) in ("sharp", "scenario"):
        return problem.under(problem.bound), True
    return problem.under("saa" if method == "saa" else "paper"), False


def paper_data(problem: Lowered, method: str, gamma: float, is_sharp: bool) -> Data:
    if not 0 <= gamma < 1:
        raise InputError(f"gamma must lie in [0, 1), not {gamma}")
    data = closed_loop_data(problem, (problem.scaled.cost.a, problem.scaled.cost.b))
    if method == "rr":
        scalars = {"gamma": float(gamma), "kappa": problem.noise_radius, "model_error": problem.scaled.model.error}
        scalars["past_deviation"] = problem.past_deviation
        data["noise_share"] = dict(zip(data["STATES"][None], problem.noise_shares.tolist(), strict=False))
        if is_sharp:
            data |= norm_data(problem, find_norms(problem))
            scalars["kappa"] = problem.numeric_kappa
        data |= {name: {None: value} for name, value in scalars.items()}
    return data


def fingerprint(problem: Lowered, method: str, is_sharp: bool) -> str:
    """Tells whether an instance was built from this problem."""
    scaled = problem.scaled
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
    kappa = problem.kappa if isinstance(problem.kappa, str) else float(problem.kappa)
    settings = f"{method} {kappa} {is_sharp}"
    return hashlib.sha256(b"".join(part.tobytes() for part in parts) + settings.encode()).hexdigest()


def created(plain: Block, model: Block, data: Data, labels: dict[str, str]) -> Block:
    """An instance of the user's `model`, or else of the `plain` one. Its rules may use the user's names for columns."""
    if model is not None and (
        not isinstance(model, pyo.AbstractModel) or set(plain.component_map()) - set(model.component_map())
    ):
        raise InputError("model must be the abstract_model of the same method, with any components of your own")
    model = plain if model is None else model.clone()
    model.labels = labels
    instance = model.create_instance({None: data})
    instance.built_from = _Shared(data, frozenset(plain.component_map()))
    return instance


@dataclass(frozen=True)
class _Shared:
    data: Data
    components: frozenset[str]  # that are not the user's

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Shared":
        return self  # among the clones of an instance


def paper_instance(problem: Lowered, method: str, gamma: float, model: Block = None, is_sharp: bool = False) -> Block:
    channels = Labels(problem.signals).channels
    labels = {
        name: label
        for name, label in zip(problem.states + problem.inputs, channels, strict=True)
        if name not in channels
    }
    plain = abstract_model(method)
    instance = created(plain, model, paper_data(problem, method, gamma, is_sharp), labels)
    instance.problem_fingerprint = fingerprint(problem, method, is_sharp)
    instance.is_sharp = is_sharp
    instance.built_objective = _objective_text(instance) if model is None or _keeps_objective(model, plain) else ""
    return instance


def _keeps_objective(model: Block, plain: Block) -> bool:
    objectives = [one for one in model.component_objects(pyo.Objective) if one.active]
    return [one.name for one in objectives] == ["Objective"] and objectives[0].doc == plain.Objective.doc


def _objective_text(instance: Block) -> str:
    return str([(str(one.expr), one.sense) for one in instance.component_data_objects(pyo.Objective, active=True)])


def has_own_objective(instance: Block) -> bool:
    return _objective_text(instance) != getattr(instance, "built_objective", None)


def read_policy(instance: Block, problem: Lowered) -> Policy:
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
