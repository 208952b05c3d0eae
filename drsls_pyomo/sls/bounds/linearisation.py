"""The sharp bound to first order about one controller: the data of one LP of the sharp design.

Every term of the bound is built from "norms" N[v, h]: a weighted absolute sum of the response to the
noise in slot h, at its largest over that slot. The first norms are the rows of M = E abs(Phi_w), and
the others are the L of the cost's and the constraints' pieces. All is in scaled units.
"""

from dataclasses import dataclass

import numpy as np

from ...spec.lowered import Lowered
from ...support.arrays import Array, Indices, Mask, distinct_directions
from .policy import Policy, policy_response
from .sharp_bound import error_map, propagate


@dataclass(frozen=True, eq=False)
class Norms:
    """What does not change from one LP to the next."""

    # N[v, h] = max over the columns j of slot h of weights[v] . abs(directions Phi_w[:, j])
    directions: Array
    weights: Array
    of_pieces: list[Indices]  # the norm of each piece, for the cost and then for each constraint
    error_map: Array
    slot_steps: Indices
    direction_steps: Indices  # the last step that each direction reads

    @property
    def reach(self) -> Indices:
        """How many slots each norm can be nonzero on."""
        steps = ((self.weights > 0) * self.direction_steps).max(axis=1)
        return np.searchsorted(self.slot_steps, steps)

    @property
    def live(self) -> Mask:
        """For each L, the slots that it reaches."""
        slots = len(self.error_map)
        return np.arange(slots) < self.reach[slots:, None]

    @property
    def entries(self) -> int:
        """How many entries the L have in all."""
        return int(self.live.sum())


def find_norms(problem: Lowered) -> Norms:
    """Rows that differ only by a factor share a direction, and equal norms (a box's two sides) are one."""
    scaled = problem.scaled
    E = error_map(problem)
    steps = problem.signals.steps
    slopes = [scaled.cost.pieces[0], *(risk.weight * risk.c for risk in scaled.constraints)]
    # Nothing at k = 0 responds to w.
    rows = np.vstack([np.eye(len(steps)), scaled.cost.W, *slopes]) * (steps > 0)
    directions, factors = distinct_directions(rows)
    spread = np.abs(factors)
    on_signals, on_rows, on_pieces = np.split(spread, [len(steps), len(steps) + len(scaled.cost.W)])
    on_pieces[: len(slopes[0])] += on_rows.sum(axis=0)
    distinct, norm = np.unique(on_pieces, axis=0, return_inverse=True)
    weights = np.vstack([E @ on_signals, distinct])
    used = weights.any(axis=0)
    return Norms(
        directions[used],
        weights[:, used],
        np.split(len(E) + norm.ravel(), np.cumsum([len(part) for part in slopes])[:-1]),
        E,
        np.arange(len(E)) * problem.model.slot_width // problem.n,
        ((directions[used] != 0) * steps).max(axis=1, initial=0),
    )


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The values, written with a bar in the docs, at which the products in the bound are expanded."""

    norms: Array  # N
    mismatch: Array  # delta, samples x slots
    influence: Array  # N R
    resolvent: Array  # R
    gains: Array  # the centre of the trust region on Phi_u
    radius: Array  # its half-width, entry by entry


def linearise(problem: Lowered, norms: Norms, policy: Policy, radius: Array) -> Linearisation:
    response = policy_response(problem, policy)
    spread = propagate(problem, response)
    columns = norms.weights @ np.abs(norms.directions @ response.Phi_w)
    values = columns.reshape(len(columns), -1, problem.model.slot_width).max(axis=2)
    return Linearisation(values, spread.mismatch, values @ spread.resolvent, spread.resolvent, policy.gains, radius)
