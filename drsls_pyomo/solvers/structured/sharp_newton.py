"""One LP of the sharp design as an operator, with a Newton system of the order of Theta and U.

Unknowns: Theta, U, the thresholds, the excesses, the Lipschitz constants, and then the blocks' own.
Rows: the sample blocks, the slot blocks, the CVaR limits, and the rows on the scalars and U alone.
"""

import numpy as np
from scipy.linalg import blas

from ...bounds.linearisation import Linearisation, Norms
from ...bounds.sharp_bound import slot_width
from ...problem.definition import Problem
from ...support.arrays import Array
from ..protocol import Request
from .basis import Basis
from .cholesky import Cholesky
from .sharp_blocks import sample_blocks, slot_blocks


class SharpLP:
    correctors = 2

    def __init__(
        self, problem: Problem, basis: Basis, norms: Norms, point: Linearisation, request: Request
    ) -> None:
        slots, N, C = len(norms.error_map), len(problem.samples), len(problem.constraints)
        self.problem, self.basis = problem, basis
        self.samples, self.deviations = sample_blocks(problem, basis, norms, point.influence[slots:])
        self.slots, self._first_interface, self._first_own = slot_blocks(problem, basis, norms, point)
        live = norms.live
        # Each leading unknown enters one entry of a sample's interface, times one number of that sample's.
        (entry, regressor), (norm, slot) = np.nonzero(basis.causal), np.nonzero(live)
        inputs = len(basis.causal)
        self._entry = np.concatenate([entry, inputs + norm, inputs + len(live) + np.arange(C)])
        self._factors = np.vstack(
            [basis.regressors[regressor], point.mismatch.T[slot], np.ones((C, N))]
        ).T.copy()
        self._spread = (self._entry[:, None] == np.arange(inputs + len(live) + C)).astype(float)
        self.seen = len(self._entry)
        self.order = self.seen + C + (C + 1) * bool(problem.numeric_kappa)
        # Which unknown each entry of a slot's interface is; `order` stands for a constant 0.
        theta = np.full((inputs, 1 + problem.n * problem.horizon), self.order)
        U = np.full(live.shape, self.order)
        theta[entry, regressor], U[live] = np.arange(basis.size), basis.size + np.arange(len(norm))
        self._index = np.hstack([theta[:, 1:].T.reshape(slots, slot_width(problem) * inputs), U.T])
        self._scalar_rows(norms, point, U)
        self.c = np.zeros(self.order + N * self.samples.own + slots * self.slots.own)
        head, sample_own, _ = self._parts(self.c)
        head[self.seen : self.seen + C] = request.price
        head[self.seen + C :][-1:] = problem.numeric_kappa
        sample_own[:, self.deviations : len(self.samples.F)] = sample_own[:, -1] = 1 / N
        self._tails = slice(len(self.samples.F), -1)
        self._cholesky = Cholesky(self.order)
        self.unit = 0.1 * basis.signal_size * problem.cost.lipschitz

    def _scalar_rows(self, norms: Norms, point: Linearisation, U: np.ndarray) -> None:
        """Set b, and `_rows`: the CVaR limits less their tails, excess >= 0, and the Lipschitz bounds."""
        risks, kappa, slots = self.problem.constraints, self.problem.numeric_kappa, len(norms.error_map)
        C, own, beta = len(risks), np.arange(len(risks)), np.array([risk.beta for risk in risks])
        self._tail_weights = 1 / (beta * len(self.problem.samples))
        first = np.zeros((2 * C, self.order + 1))
        first[own, self.seen - C + own], first[C + own, self.seen + own] = -1.0 * (beta < 1), -1
        first[own, self.seen + own] = [-(risk.lipschitz or 1) for risk in risks]
        rows, limits = [first], [np.zeros(2 * C)]
        if kappa:
            first[own, self.seen + C + own] = kappa / beta
            for function, pieces in enumerate([*norms.of_pieces[1:], norms.of_pieces[0]]):
                column = self.seen + C + function
                rows.append(-np.eye(1, self.order + 1, column))
                limits.append(np.zeros(1))
                for norm in np.unique(pieces):
                    reach = norms.reach[norm]
                    block = np.zeros((reach, self.order + 1))
                    block[:, U[norm - slots, :reach]] = point.resolvent[:reach, :reach].T
                    block[:, column] = -1
                    rows.append(block)
                    limits.append(-point.influence[norm, :reach])
        self._rows = np.vstack(rows)[:, self.basis.size : self.order]
        self.b = np.concatenate([self.samples.b.ravel(), self.slots.b.ravel(), *limits])

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        middle = self.order + self.samples.count * self.samples.own
        return (
            x[: self.order],
            x[self.order : middle].reshape(self.samples.count, -1),
            x[middle:].reshape(self.slots.count, -1),
        )

    def _row_parts(self, y: Array) -> tuple[Array, Array, Array]:
        first, second = self.samples.b.size, self.samples.b.size + self.slots.b.size
        return (
            y[:first].reshape(self.samples.b.shape),
            y[first:second].reshape(self.slots.b.shape),
            y[second:],
        )

    def _interfaces(self, head: Array) -> tuple[Array, Array]:
        return self._factors @ (head[: self.seen, None] * self._spread), np.append(head, 0)[self._index]

    def _gather(self, on_samples: Array, on_slots: Array) -> Array:
        """The adjoint of `_interfaces`."""
        head = np.bincount(self._index.ravel(), on_slots.ravel(), self.order + 1)[:-1].astype(float)
        head[: self.seen] += np.einsum("ik,ik->k", self._factors, on_samples[:, self._entry])
        return head

    def start(self) -> tuple[Array, Array, Array]:
        """A feasible x, built from the inside out, with generous slacks and multipliers that centre them."""
        x, size, C = np.zeros(len(self.c)), self.basis.signal_size, len(self._tail_weights)
        head, own, slot_own = self._parts(x)
        known = self._index < self.order
        head[self._index[known]], slot_own[:] = self._first_interface[known], self._first_own
        blocks, g, atoms = self.samples, self._interfaces(head)[0], len(self.samples.F)
        z = np.abs(g @ blocks.F.T - blocks.b[:, :atoms])
        own[:, :atoms] = 1.1 * z + z.mean(axis=0) + 0.1 * size * np.abs(blocks.F).max(axis=1).clip(1e-3, 1)
        needs = (blocks.forward(g, own) - blocks.b)[:, 2 * atoms :]
        for function, members in enumerate(blocks.J.T > 0):
            level = needs[:, members].max(axis=1)
            own[:, atoms + function] = level + np.abs(needs[:, members]).mean() + 1e-3 * size
        for columns in (np.arange(self.seen + C, self.order), np.arange(self.seen, self.seen + C)):
            over = self._row_parts(self.forward(x) - self.b)[2]
            for column in columns:
                slopes = self._rows[:, column - self.basis.size]
                needed = over[slopes < 0] / -slopes[slopes < 0]
                head[column] = needed.max() + 0.2 * np.abs(needed).max() + 1e-3 * size
        # Far out on the central path: from a start near the boundary the first thirty steps are short.
        s = np.maximum(self.b - self.forward(x), 0) + 10 * size
        return x, s, 300 * (abs(self.c @ x) + self.unit) / len(s) / s

    def forward(self, x: Array) -> Array:
        head, own, slot_own = self._parts(x)
        g, slot_g = self._interfaces(head)
        last = self._rows @ head[self.basis.size :]
        last[: len(self._tail_weights)] += self._tail_weights * own[:, self._tails].sum(axis=0)
        return np.concatenate(
            [self.samples.forward(g, own).ravel(), self.slots.forward(slot_g, slot_own).ravel(), last]
        )

    def backward(self, y: Array) -> Array:
        on_samples, on_slots, last = self._row_parts(y)
        (g, own), (slot_g, slot_own) = self.samples.backward(on_samples), self.slots.backward(on_slots)
        head = self._gather(g, slot_g)
        head[self.basis.size :] += last @ self._rows
        own[:, self._tails] += self._tail_weights * last[: len(self._tail_weights)]
        return np.concatenate([head, own.ravel(), slot_own.ravel()])

    def factor(self, weights: Array) -> None:
        on_samples, on_slots, last = self._row_parts(weights)
        hessians, slot_hessians = self.samples.factor(on_samples), self.slots.factor(on_slots)
        size, tail = self.basis.size, self._tail_weights
        C = len(tail)
        limits = np.zeros((C, self.order))
        limits[:, size:] = self._rows[:C]
        limits[:, : self.seen] += tail[:, None] * np.einsum(
            "ick,ik->ck", self.samples.follows[:, :C][:, :, self._entry], self._factors
        )
        slack = np.diag(1 / last[:C]) + np.outer(tail, tail) * self.samples.compliance[:, :C, :C].sum(axis=0)
        self._whiten = np.linalg.inv(np.linalg.cholesky(slack))
        self._limits = self._whiten @ limits

        def fill(matrix: Array) -> None:
            matrix[self.seen :] = 0
            ends = np.searchsorted(self._entry, np.arange(self._spread.shape[1] + 1))
            for entry, (first, end) in enumerate(zip(ends[:-1], ends[1:], strict=True)):
                weighted = hessians[:, entry].take(self._entry[:end], axis=1)
                weighted *= self._factors[:, :end]
                matrix[first:end, :end] = self._factors[:, first:end].T @ weighted
            for index, hessian in zip(self._index, slot_hessians, strict=True):
                known = index < self.order
                matrix[np.ix_(index[known], index[known])] += hessian[np.ix_(known, known)]
            matrix[size:, size:] += (self._rows[C:].T * last[C:]) @ self._rows[C:]
            if C:
                blas.dsyrk(1.0, self._limits.T, beta=1.0, c=matrix.T, lower=False, overwrite_c=True)

        self._cholesky.factor(fill)

    def solve(self, rhs: Array) -> Array:
        head, own, slot_own = self._parts(rhs)
        (on_samples, drift), (on_slots, _) = self.samples.reduce(own), self.slots.reduce(slot_own)
        carried = self._whiten @ (self._tail_weights * drift[:, :-1].sum(axis=0))
        head = self._cholesky.solve(head + self._gather(on_samples, on_slots) - carried @ self._limits)
        own = own.copy()
        own[:, self._tails] -= self._tail_weights * ((self._limits @ head + carried) @ self._whiten)
        g, slot_g = self._interfaces(head)
        return np.concatenate(
            [head, self.samples.recover(own, g).ravel(), self.slots.recover(slot_own, slot_g).ravel()]
        )
