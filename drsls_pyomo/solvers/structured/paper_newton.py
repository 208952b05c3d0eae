"""The RR or SAA LP as an operator, with a Newton system of the order of the free gains.

Unknowns: Theta, then the scalars (thresholds, excesses, G, epsilon), then the epigraph variables.
Rows: z - t and -z - t for the absolutes, the pieces of the maxima, then the coupling rows (CVaR
limits, excesses >= 0, radius, gain cap, column sums). Each t is in at most one coupling row, so
that once the t are eliminated each coupling row is a rank-one update.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...problem.definition import Problem
from ...support.arrays import Array
from ..protocol import Request
from .atoms import Absolutes, Maxima
from .basis import Basis
from .cholesky import Cholesky
from .kronecker import KroneckerSum


class StructuredLP:
    def __init__(
        self, problem: Problem, robust: bool, basis: Basis, kronecker: KroneckerSum, request: Request
    ) -> None:
        self.problem, self.basis, self.kronecker, self.request = problem, basis, kronecker, request
        cost, logged, risks = problem.cost, problem.samples.y.T, problem.constraints
        error, kappa = (problem.model.error, problem.numeric_kappa) if robust else (0.0, 0.0)
        self.odds = request.gamma / (1 - request.gamma) if robust else 0.0
        self.gain_charge = kappa * (1 + self.odds)
        self.cap = (request.gamma + request.width) / error if error else None
        self.with_gain = bool(error or kappa)
        # An epigraph variable that nothing pushes down would drift off, so those are left out.
        self.deviations = len(logged) if self.odds else 0
        priced = len(cost.W) if request.cost_weight else 0
        rows = np.vstack([np.eye(self.deviations, len(logged)), cost.W[:priced]])
        targets = np.vstack(
            [logged[: self.deviations], np.repeat(cost.r[:priced, None], logged.shape[1], axis=1)]
        )
        groups = [(risk.c, risk.d) for risk in risks] + [(cost.a, cost.b)] * bool(
            len(cost.a) and request.cost_weight
        )
        self.absolutes = Absolutes(basis, kronecker.pairs, rows, targets, self.with_gain)
        self.maxima = Maxima(
            basis, kronecker.pairs, groups, np.array([risk.beta < 1 for risk in risks], dtype=bool)
        )
        self.order = basis.size + 2 * len(risks) + 2
        self.thresholds = slice(basis.size, basis.size + len(risks))
        self.radius_row, self.cap_row = 2 * len(risks), 2 * len(risks) + 1
        self._couple()
        self._cholesky = Cholesky(self.order)
        self.unit = basis.signal_size * (0.1 * cost.lipschitz if request.cost_weight else request.price)
        factoring = self.order**3 / 3 + self.order**2 * logged.shape[1]
        solving = 600 * len(self.b) + 40 * self.order**2
        self.correctors = int(np.clip(factoring / solving, 1, 3))

    def _couple(self) -> None:
        """Set b, c and the coupling rows: `on_scalars` z + `on_epigraphs` t <= their part of b."""
        absolutes, maxima, request = self.absolutes, self.maxima, self.request
        risks, N = self.problem.constraints, len(self.problem.samples)
        C, beta = len(risks), np.array([risk.beta for risk in risks])
        theta, own = np.array([risk.lipschitz or 1.0 for risk in risks]), np.arange(len(risks))
        sums = absolutes.fixed_sums if self.with_gain else np.zeros(1)
        rows = np.zeros((2 * C + 2 + len(sums), 2 * C + 2))
        rows[own, own], rows[own, C + own], rows[C + own, C + own] = -1.0 * maxima.tailed, -theta, -1
        rows[own, -1] = [risk.lipschitz / risk.beta for risk in risks]
        rows[self.radius_row, -2:] = self.gain_charge, -1
        rows[self.cap_row, -2] = self.cap is not None or not self.with_gain  # otherwise the row reads 0 <= 1
        rows[self.cap_row + 1 :, -2] = -1
        self.on_scalars, self.tail_weights = rows, 1 / (N * beta)
        deviations, tails = self.deviations * N, C * N
        count = absolutes.count + maxima.shape[0] * N
        where = np.r_[:deviations, absolutes.per_run : absolutes.count + tails]
        row = np.concatenate(
            [np.full(deviations, self.radius_row), self.cap_row + 1 + absolutes.columns, np.repeat(own, N)]
        )
        weight = np.concatenate(
            [
                np.full(deviations, self.odds / N),
                np.ones(len(absolutes.columns)),
                np.repeat(self.tail_weights, N),
            ]
        )
        self.on_epigraphs = sparse.csr_array((weight, (row, where)), shape=(len(rows), count))
        self._transposed, self._squared = self.on_epigraphs.T, self.on_epigraphs.power(2)
        limits = np.concatenate([np.zeros(self.cap_row), [1.0 if self.cap is None else self.cap], -sums])
        self.b = np.concatenate([-absolutes.offsets, absolutes.offsets, -maxima.offsets.ravel(), limits])
        self.c = np.zeros(self.order + count)
        self.c[self.thresholds.stop : self.order - 2] = request.price
        self.c[self.order - 1] = request.cost_weight * self.problem.cost.lipschitz
        self.c[self.order :] = request.cost_weight / N
        self.c[self.order + where] = 0

    def row_parts(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        count, end = self.absolutes.count, len(rows) - len(self.on_scalars)
        return (
            rows[:count],
            rows[count : 2 * count],
            rows[2 * count : end].reshape(self.maxima.offsets.shape),
            rows[end:],
        )

    def epigraph_parts(self, t: Array) -> tuple[Array, Array]:
        return t[: self.absolutes.count], t[self.absolutes.count :].reshape(self.maxima.shape)

    def start(self) -> tuple[Array, Array, Array]:
        """Guess the coupling multipliers, then put every epigraph variable on the central path for them."""
        absolutes, maxima, C = self.absolutes, self.maxima, self.maxima.risks
        x, s, y = np.zeros(len(self.c)), np.empty(len(self.b)), np.empty(len(self.b))
        multipliers, theta = self.row_parts(y)[3], -np.diag(self.on_scalars[:C, C : 2 * C])
        multipliers[:C], multipliers[C : 2 * C] = 0.5 * self.request.price / theta, 0.5 * self.request.price
        charge = self.c[self.order - 1] + multipliers[:C] @ self.on_scalars[:C, -1]
        multipliers[self.radius_row], multipliers[self.cap_row :] = charge, 0
        sizes = (
            np.concatenate([np.abs(absolutes.offsets), np.zeros(maxima.shape).ravel()])
            + self.basis.signal_size
        )
        total = float((self.c[self.order :] + self._transposed @ multipliers) @ sizes)
        gain = float(np.abs(self.basis.free_response).sum(axis=0).max())
        gain = min(self.cap or gain, 100 * gain)
        multipliers[self.cap_row] = total / (self.cap or gain)
        columns = len(multipliers) - self.cap_row - 1
        multipliers[self.cap_row + 1 :] = (total / gain + charge * self.gain_charge) / columns
        mu = 10 * total / len(s)
        room_abs, room_max = self.epigraph_parts(mu / (self.c[self.order :] + self._transposed @ multipliers))
        t_abs, t_max = self.epigraph_parts(x[self.order :])
        t_abs[:] = room_abs + np.hypot(room_abs, absolutes.offsets)
        for g, (first, size) in enumerate(zip(maxima.firsts, maxima.sizes, strict=True)):
            t_max[g] = maxima.offsets[first : first + size].max(axis=0) + size * room_max[g]
        plus, minus, pieces, coupling = self.row_parts(s)
        plus[:], minus[:], pieces[:] = (
            t_abs - absolutes.offsets,
            t_abs + absolutes.offsets,
            t_max[maxima.group] - maxima.offsets,
        )
        coupling[:] = mu / multipliers
        np.maximum(s, 1e-14 * np.abs(self.b), out=s)
        x[self.order - 2] = gain if self.with_gain else 0.5
        x[self.order - 1] = self.row_parts(self.forward(x))[3][self.radius_row] + coupling[self.radius_row]
        # Some coupling rows start violated. A slack of the violation's size keeps the first steps long.
        coupling += np.abs(self.row_parts(self.forward(x) - self.b)[3])
        end = len(y) - len(multipliers)
        y[:end] = mu / s[:end]
        return x, s, y

    def forward(self, x: Array) -> Array:
        theta, t = self.basis.unpack(x), x[self.order :]
        t_abs, t_max = self.epigraph_parts(t)
        result = np.empty(len(self.b))
        plus, minus, pieces, coupling = self.row_parts(result)
        z = self.absolutes.values(theta)
        np.subtract(z, t_abs, out=plus)
        np.subtract(np.negative(z, out=z), t_abs, out=minus)
        np.subtract(self.maxima.values(theta, x[self.thresholds]), t_max[self.maxima.group], out=pieces)
        coupling[:] = self.on_scalars @ x[self.basis.size : self.order] + self.on_epigraphs @ t
        return result

    def _gradient(self, on_absolutes: Array, on_pieces: Array) -> Array:
        theta, thresholds = self.maxima.gradient(on_pieces)
        result = np.zeros(self.order)
        result[: self.basis.size] = (theta + self.absolutes.gradient(on_absolutes))[self.basis.causal]
        result[self.thresholds] = thresholds
        return result

    def backward(self, y: Array) -> Array:
        plus, minus, pieces, coupling = self.row_parts(y)
        head = self._gradient(plus - minus, pieces)
        head[self.basis.size :] += coupling @ self.on_scalars
        t = self._transposed @ coupling
        t_abs, t_max = self.epigraph_parts(t)
        t_abs -= plus
        t_abs -= minus
        t_max -= self.maxima.members @ pieces
        return np.concatenate([head, t])

    def factor(self, weights: Array) -> None:
        plus, minus, pieces, coupling = self.row_parts(weights)
        self._inverse = np.concatenate([self.absolutes.weigh(plus, minus), self.maxima.weigh(pieces).ravel()])
        self._stiffness = 1 / (1 / coupling + self._squared @ self._inverse)
        self._reduced = self._reduced_rows()
        self._cholesky.factor(self._fill)

    def _reduced_rows(self) -> Array:
        """The coupling rows, with each t replaced by its mean gradient."""
        basis, size, C = self.basis, self.basis.size, self.maxima.risks
        rows = np.zeros((len(self.on_scalars), self.order))
        rows[:, size:] = self.on_scalars
        on_theta, on_threshold = self.maxima.tail_means()
        rows[:C, :size] = self.tail_weights[:, None] * on_theta
        rows[:C, self.thresholds] += np.diag(self.tail_weights * on_threshold)
        deviation = self.absolutes.leading_mean(self.deviations)[basis.causal]
        rows[self.radius_row, :size] = self.odds / len(self.problem.samples) * deviation
        if self.with_gain:
            entry, regressor = np.nonzero(basis.causal)
            gains = np.flatnonzero(regressor)
            rows[self.cap_row + regressor[gains], gains] = self.absolutes.column_means()[
                entry[gains], regressor[gains] - 1
            ]
        return rows

    def _fill(self, matrix: Array) -> None:
        absolutes, maxima, size = self.absolutes, self.maxima, self.basis.size

        def hessians(samples: slice) -> Array:
            packed = absolutes.hessians(samples)
            if maxima.shape[0]:
                packed += maxima.hessians(samples)
            return packed

        width = len(self.basis.causal)
        self.kronecker.fill(
            matrix, hessians, absolutes.column_hessians(), width * max(width, len(maxima.slopes))
        )
        matrix[size:] = 0
        matrix[self.thresholds, :size], own = maxima.threshold_hessians()
        matrix[self.thresholds, self.thresholds] = np.diag(own)
        for rows, projector, sizes in () if self.with_gain else self.basis.blind_spots:
            # Nothing holds these directions in place, so round-off would push the gains up without end.
            matrix[rows, rows] += (
                (matrix[rows.start, rows.start] / sizes[0] ** 2) * sizes * projector * sizes[:, None]
            )
        scaled = self._reduced * np.sqrt(self._stiffness)[:, None]
        blas.dsyrk(1.0, scaled.T, beta=1.0, c=matrix.T, lower=False, overwrite_c=True)

    def solve(self, rhs: Array) -> Array:
        absolutes, maxima = self.absolutes, self.maxima
        r_abs, r_max = self.epigraph_parts(rhs[self.order :])
        carried = self.on_epigraphs @ (rhs[self.order :] * self._inverse)
        head = rhs[: self.order] + self._gradient(absolutes.tilt * r_abs, maxima.shares * r_max[maxima.group])
        head -= (self._stiffness * carried) @ self._reduced
        head = self._cholesky.solve(head)
        forces = self._stiffness * (self._reduced @ head + carried)
        result = np.empty(len(rhs))
        result[: self.order] = head
        t = np.subtract(rhs[self.order :], self._transposed @ forces, out=result[self.order :])
        t *= self._inverse
        theta = self.basis.unpack(head)
        t_abs, t_max = self.epigraph_parts(t)
        t_abs += absolutes.tilt * absolutes.values(theta)
        t_max += maxima.members @ (maxima.shares * maxima.values(theta, head[self.thresholds]))
        return result
