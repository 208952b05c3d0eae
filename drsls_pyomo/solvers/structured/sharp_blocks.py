"""The blocks of one LP of the sharp design: one for each sample, and one for each slot of w.

With P = N R at the point of expansion, model/sharp_lp.py depends on the norms only through
U = L + P M - P, one row for each distinct L. A piece's margin is delta-bar . U + P E abs(y-hat - y),
and its Lipschitz constants are U R-bar + P. So U is global, and the norms belong to their slots.
"""

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...sls.bounds.linearisation import Linearisation, Norms
from ...sls.bounds.sharp_bound import past_sources
from ...spec.lowered import Lowered
from ...support.arrays import Array
from .basis import Basis
from .blocks import NewtonBlocks

_ROOM, _SHARE_OF_SWING = (0.1, 0.02)  # how far inside its rows the first point lies; the steps stall nearer the edge


def sample_blocks(problem: Lowered, basis: Basis, norms: Norms, influence: Array) -> tuple[NewtonBlocks, int]:
    """g is (v, the margins delta-bar . U, the thresholds); q is each tail, and last the cost's maximum.

    Also returns how many of the t are deviations. The others are the cost's absolute values.
    """
    risks = problem.constraints
    slots = len(norms.error_map)
    logged = problem.samples.y
    functions = [*((risk.c, risk.d) for risk in risks), problem.scaled.cost.pieces]
    slopes, offsets = (np.concatenate(parts) for parts in zip(*functions, strict=True))
    of_norm = np.eye(len(influence))[np.concatenate([*norms.of_pieces[1:], norms.of_pieces[0]]) - slots]
    of_function = np.repeat(np.eye(len(functions)), [len(part) for _, part in functions], axis=0)
    tailed = np.array([risk.beta < 1 for risk in risks] + [False])
    charges = of_norm @ influence @ norms.error_map
    charged = charges.any(axis=0)
    offsets = offsets + past_sources(problem) @ (of_norm @ influence).T
    rows = np.vstack([np.eye(logged.shape[1])[charged], problem.cost.W])
    targets = np.hstack([logged[:, charged], np.tile(problem.cost.r, (len(logged), 1))])
    floors = int(tailed.sum())  # the rows q >= 0
    G = np.hstack([slopes @ basis.steering, of_norm, (of_function * tailed)[:, :-1]])
    blocks = NewtonBlocks(
        F=np.pad(rows @ basis.steering, ((0, 0), (0, len(influence) + len(risks)))),
        G=np.pad(G, ((0, floors), (0, 0))),
        W=np.pad(charges[:, charged], ((0, floors), (0, len(problem.cost.W)))),
        J=np.vstack([of_function, np.eye(len(functions))[tailed]]),
        K=np.zeros((0, G.shape[1])),
        offsets=(rows @ basis.free_runs).T - targets,
        links=np.pad(-(slopes @ basis.free_runs).T - offsets, ((0, 0), (0, floors))),
        plain=np.zeros((len(logged), 0)),
    )
    return blocks, int(charged.sum())


def slot_blocks(
    problem: Lowered, basis: Basis, norms: Norms, point: Linearisation
) -> tuple[NewtonBlocks, Array, Array]:
    """g is (the slot's columns of Theta, its column of U), and q is its column of the norms.

    Also returns a strictly feasible g and (t, q) for each slot, at the centre of the trust region.
    """
    slots = len(norms.error_map)
    width = problem.model.slot_width
    inputs = len(basis.used)
    influence = point.influence[slots:]
    mixing = np.hstack([influence, np.eye(len(influence))])  # from the norms to L + P M
    used = mixing.any(axis=0)  # a variable that nothing holds down would drift off
    mixing = mixing[:, used]
    weights = norms.weights[used]
    directions = norms.directions[weights.any(axis=0)]
    weights = weights[:, weights.any(axis=0)]
    steering = basis.steering[-inputs:]
    count = len(influence)
    each = np.eye(width)

    def by_slot(columns: Array) -> Array:
        return columns.T.reshape(slots, -1)

    shift = point.gains - basis.free_response[-inputs:]
    centre = solve_triangular(steering, shift, lower=True)
    slopes = directions @ basis.steering
    at_centre = np.abs(directions @ basis.free_response + slopes @ centre)
    swing = np.abs(slopes @ solve_triangular(steering, np.eye(inputs), lower=True)) @ point.radius
    live = norms.live

    def bounded(t: Array, room: float) -> tuple[Array, Array]:
        q = (1 + room) * (weights @ t).reshape(len(weights), slots, width).max(axis=2) + 1e-9
        return q, (1 + room) * mixing @ q - influence

    t = at_centre + _ROOM * (at_centre + at_centre.max(axis=1, keepdims=True)) + _SHARE_OF_SWING * swing + 1e-6
    q, U = bounded(t, _ROOM)
    ceiling = bounded(t + swing, 1.0)[1]  # never reached, but it keeps a U that costs nothing from drifting
    trust = np.kron(each, np.vstack([steering, -steering]))
    blocks = NewtonBlocks(
        F=np.pad(np.kron(each, slopes), ((0, 0), (0, count))),
        G=block_diag(np.zeros((width * len(weights), width * inputs)), -np.eye(count)),
        W=np.pad(np.kron(each, weights), ((0, count), (0, 0))),
        J=np.vstack([np.tile(np.eye(len(weights)), (width, 1)), -mixing]),
        K=block_diag(trust, np.eye(count)),
        offsets=by_slot(directions @ basis.free_response),
        links=np.hstack([np.zeros((slots, width * len(weights))), np.where(live, influence, influence + ceiling).T]),
        plain=np.hstack([by_slot(np.vstack([point.radius + shift, point.radius - shift])), np.abs(ceiling).T + 1e-9]),
    )
    return blocks, np.hstack([by_slot(centre), (U * live).T]), np.hstack([by_slot(t), q.T])
