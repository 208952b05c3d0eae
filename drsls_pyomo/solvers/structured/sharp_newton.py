"""One LP of the sharp design as an operator, with a Newton system of the order of Theta and U.

The "head" of the unknowns is Theta, U, the thresholds, the excesses and the Lipschitz constants; the blocks'
own follow it. The rows are the sample blocks, the slot blocks, and last the rows on the head's scalars and U,
which begin with the CVaR limits. docs/theory/solvers.md derives the elimination.
"""

import numpy as np
from scipy.linalg import blas

from ...sls.bounds.linearisation import Linearisation, Norms
from ...support.arrays import Array, Indices
from ..protocol import Request
from .cholesky import Cholesky
from .normal_matrix import RowByRow
from .sharp_blocks import sample_blocks, slot_blocks
from .slices import consecutive

# Far out on the central path, in units of the signals and of the objective. From a start near the boundary,
# the first thirty steps are short.
_FIRST_SLACK = 10
_FIRST_GAP = 300
_ROOM, _LEAST_ROOM = 0.1, 1e-3  # how far each variable starts above what its rows need


class SharpLP:
    correctors = 2

    def __init__(self, normal: RowByRow, norms: Norms, point: Linearisation, request: Request, deadline: float) -> None:
        basis = normal.basis
        problem = normal.basis.problem
        slots = len(norms.error_map)
        N = len(problem.samples)
        C = len(problem.constraints)
        self.problem = problem
        self.basis = basis
        self.normal = normal
        self.samples, self.deviations = sample_blocks(problem, basis, norms, point.influence[slots:])
        self.slots, self._first_interface, self._first_own = slot_blocks(problem, basis, norms, point)
        live = norms.live
        inputs = len(basis.used)
        head = consecutive(basis.size, int(live.sum()), C, C, (C + 1) * bool(problem.numeric_kappa))
        self.gains, self.U, self.thresholds, self.excesses, self.lipschitz = head
        self.order, self.others = self.lipschitz.stop, slice(self.gains.stop, self.lipschitz.stop)

        # A sample's interface is v, then a margin for each L and each threshold. The "direct" unknowns, U and
        # the thresholds, each enter one of those entries, times one number of that sample's.
        self._v, self._direct = slice(inputs), slice(self.U.start, self.thresholds.stop)
        norm, slot = np.nonzero(live)
        self._entry = inputs + np.concatenate([norm, len(live) + np.arange(C)])
        self._factors = np.vstack([point.mismatch.T[slot], np.ones((C, N))]).T.copy()
        self._spread = (self._entry[:, None] == np.arange(inputs, inputs + len(live) + C)).astype(float)

        # Which unknown each entry of a slot's interface is; `order` stands for a constant 0.
        theta = np.pad(basis.numbering[:, 1:], ((0, 0), (0, problem.n)), constant_values=-1)
        theta[theta < 0] = self.order
        U = np.full(live.shape, self.order)
        U[live] = np.arange(self.U.start, self.U.stop)
        self._index = np.hstack([theta.T.reshape(slots, -1), U.T])

        self._last_rows(norms, point, U)
        self.c = np.zeros(self.order + N * self.samples.own + slots * self.slots.own)
        on_head, sample_own, _ = self._parts(self.c)
        on_head[self.excesses] = request.price
        on_head[self.lipschitz][-1:] = problem.numeric_kappa  # the cost's constant is the last
        sample_own[:, self.deviations : len(self.samples.F)] = sample_own[:, -1] = 1 / N
        self._tails = slice(len(self.samples.F), -1)
        self._cholesky = Cholesky(self.order, basis.subspace, deadline)
        self.unit = 0.1 * basis.signal_size * problem.cost.lipschitz

    def _last_rows(self, norms: Norms, point: Linearisation, U: Indices) -> None:
        """Set b, and `_rows`: the CVaR limits less their tails, excess >= 0, and the Lipschitz bounds."""
        risks = self.problem.constraints
        kappa = self.problem.numeric_kappa
        slots = len(norms.error_map)
        C = len(risks)
        beta = np.array([risk.beta for risk in risks])
        self._tail_weights = 1 / (beta * len(self.problem.samples))
        self.cvar_rows, floor_rows = consecutive(C, C)
        first = np.zeros((floor_rows.stop, self.order + 1))
        first[self.cvar_rows, self.thresholds] = -np.diag((beta < 1).astype(float))
        first[self.cvar_rows, self.excesses] = -np.diag([risk.lipschitz or 1.0 for risk in risks])
        first[floor_rows, self.excesses] = -np.eye(C)  # excess >= 0
        rows = [first]
        limits = [np.zeros(len(first))]
        if kappa:
            weights = self.problem.noise_weights(slots)
            first[self.cvar_rows, self.lipschitz] = np.eye(C, C + 1) * kappa / beta[:, None]
            for column, pieces in enumerate([*norms.of_pieces[1:], norms.of_pieces[0]], start=self.lipschitz.start):
                rows.append(-np.eye(1, self.order + 1, column))  # the constant is >= 0
                limits.append(np.zeros(1))
                for norm in np.unique(pieces):  # and >= each entry of U R-bar + P
                    reach = norms.reach[norm]
                    block = np.zeros((reach, self.order + 1))
                    block[:, U[norm - slots, :reach]] = (point.resolvent * weights)[:reach, :reach].T
                    block[:, column] = -1
                    rows.append(block)
                    limits.append(-(point.influence[norm] * weights)[:reach])
        self._rows = np.vstack(rows)[:, self.others]
        self.b = np.concatenate([self.samples.b.ravel(), self.slots.b.ravel(), *limits])

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """The head, each sample's own unknowns, and each slot's."""
        head, samples, slots = np.split(x, [self.order, self.order + self.samples.count * self.samples.own])
        return head, samples.reshape(self.samples.count, -1), slots.reshape(self.slots.count, -1)

    def _row_parts(self, y: Array) -> tuple[Array, Array, Array]:
        samples, slots, last = np.split(y, np.cumsum([self.samples.b.size, self.slots.b.size]))
        return samples.reshape(self.samples.b.shape), slots.reshape(self.slots.b.shape), last

    def multipliers(self, y: Array) -> Array:
        """Of each limit's rows, summed over the samples."""
        count = sum(len(risk.d) for risk in self.problem.constraints)
        return np.asarray(self._row_parts(y)[0][:, 2 * len(self.samples.F) :][:, :count].sum(axis=0))

    def _interfaces(self, head: Array) -> tuple[Array, Array]:
        v = (self.basis.unpack(head) @ self.basis.regressors).T
        direct = self._factors @ (head[self._direct, None] * self._spread)
        return np.hstack([v, direct]), np.append(head, 0)[self._index]

    def _from_samples(self, on_samples: Array) -> Array:
        """The adjoint of the samples' interfaces, for an array indexed [..., sample, entry]."""
        head = np.zeros((*on_samples.shape[:-2], self.order))
        head[..., self.gains] = self.basis.pack((self.basis.regressors @ on_samples[..., self._v]).swapaxes(-1, -2))
        head[..., self._direct] = np.einsum("ik,...ik->...k", self._factors, on_samples[..., self._entry])
        return head

    def _gather(self, on_samples: Array, on_slots: Array) -> Array:
        """The adjoint of `_interfaces`."""
        head = self._from_samples(on_samples) + np.bincount(self._index.ravel(), on_slots.ravel(), self.order + 1)[:-1]
        head[self.gains] = self.basis.projected(head[self.gains])
        return head

    def start(self) -> tuple[Array, Array, Array]:
        """A feasible x, built from the inside out, with generous slacks and multipliers that centre them."""
        x = np.zeros(len(self.c))
        size = self.basis.signal_size
        head, own, slot_own = self._parts(x)
        known = self._index < self.order
        head[self._index[known]], slot_own[:] = self._first_interface[known], self._first_own
        blocks = self.samples
        g = self._interfaces(head)[0]
        atoms = len(self.samples.F)
        z = np.abs(g @ blocks.F.T - blocks.b[:, :atoms])
        own[:, :atoms] = z + z.mean(axis=0) + _ROOM * (z + size * np.abs(blocks.F).max(axis=1).clip(_LEAST_ROOM, 1))
        needs = (blocks.forward(g, own) - blocks.b)[:, 2 * atoms :]
        for function, members in enumerate(blocks.J.T > 0):
            level = needs[:, members].max(axis=1)
            own[:, atoms + function] = level + np.abs(needs[:, members]).mean() + _LEAST_ROOM * size
        for columns in (self.lipschitz, self.excesses):
            over = self._row_parts(self.forward(x) - self.b)[2]
            for column in range(columns.start, columns.stop):
                slopes = self._rows[:, column - self.others.start]
                needed = over[slopes < 0] / -slopes[slopes < 0]
                head[column] = needed.max() + 2 * _ROOM * np.abs(needed).max() + _LEAST_ROOM * size
        s = np.maximum(self.b - self.forward(x), 0) + _FIRST_SLACK * size
        return x, s, _FIRST_GAP * (abs(self.c @ x) + self.unit) / len(s) / s

    def forward(self, x: Array) -> Array:
        head, own, slot_own = self._parts(x)
        g, slot_g = self._interfaces(head)
        last = self._rows @ head[self.others]
        last[self.cvar_rows] += self._tail_weights * own[:, self._tails].sum(axis=0)
        return np.concatenate(
            [self.samples.forward(g, own).ravel(), self.slots.forward(slot_g, slot_own).ravel(), last]
        )

    def backward(self, y: Array) -> Array:
        on_samples, on_slots, last = self._row_parts(y)
        (g, own) = self.samples.backward(on_samples)
        (slot_g, slot_own) = self.slots.backward(on_slots)
        head = self._gather(g, slot_g)
        head[self.others] += last @ self._rows
        own[:, self._tails] += self._tail_weights * last[self.cvar_rows]
        return np.concatenate([head, own.ravel(), slot_own.ravel()])

    def factor(self, weights: Array) -> None:
        on_samples, on_slots, self._last_weights = self._row_parts(weights)
        self._hessians, self._slot_hessians = self.samples.factor(on_samples), self.slots.factor(on_slots)
        # The CVaR rows sum the samples' tails, which follow the head and give way to a force.
        tail = self._tail_weights
        tails = self.cvar_rows
        limits = tail[:, None] * self._from_samples(self.samples.follows[:, tails].swapaxes(0, 1))
        limits[:, self.others] += self._rows[self.cvar_rows]
        give = np.outer(tail, tail) * self.samples.compliance[:, tails, tails].sum(axis=0)
        self._whiten = np.linalg.inv(np.linalg.cholesky(np.diag(1 / self._last_weights[self.cvar_rows]) + give))
        self._limits = self._whiten @ limits
        self._cholesky.factor(self._fill)

    def _fill(self, matrix: Array) -> None:
        hessians = self._hessians
        v = self._v
        normal = self.normal
        normal.fill(matrix, lambda samples: normal.arranged(hessians[samples, v, v]), None, 0)
        matrix[self.others] = 0
        direct = matrix[self._direct]
        for entry in np.unique(self._entry):
            own = self._entry == entry
            factors = self._factors[:, own].T
            direct[own, self.gains] = factors @ normal.pull_back(hessians[:, entry, v])
            direct[own, self._direct] = factors @ (hessians[:, entry].take(self._entry, axis=1) * self._factors)
        for index, hessian in zip(self._index, self._slot_hessians, strict=True):
            known = index < self.order
            matrix[np.ix_(index[known], index[known])] += hessian[np.ix_(known, known)]
        rest = slice(self.cvar_rows.stop, None)
        matrix[self.others, self.others] += (self._rows[rest].T * self._last_weights[rest]) @ self._rows[rest]
        if len(self._limits):
            blas.dsyrk(1.0, self._limits.T, beta=1.0, c=matrix.T, lower=False, overwrite_c=True)

    def solve(self, rhs: Array) -> Array:
        head, own, slot_own = self._parts(rhs)
        (on_samples, drift) = self.samples.reduce(own)
        (on_slots, _) = self.slots.reduce(slot_own)
        carried = self._whiten @ (self._tail_weights * drift[:, :-1].sum(axis=0))
        head = self._cholesky.solve(head + self._gather(on_samples, on_slots) - carried @ self._limits)
        own = own.copy()
        own[:, self._tails] -= self._tail_weights * ((self._limits @ head + carried) @ self._whiten)
        g, slot_g = self._interfaces(head)
        return np.concatenate(
            [head, self.samples.recover(own, g).ravel(), self.slots.recover(slot_own, slot_g).ravel()]
        )
