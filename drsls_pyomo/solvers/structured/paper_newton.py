"""The RR or SAA LP as an operator, with a Newton system of the order of the free gains.

The "head" of the unknowns is Theta and the scalars; the epigraph variables t follow it. The rows are z - t
and -z - t for the absolutes, the pieces of the maxima, and then the coupling rows. Each t is in at most one
coupling row, so once the t are eliminated each such row is a rank-one update. docs/theory/solvers.md derives this.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from ...support.arrays import Array
from ..protocol import Request
from .atoms import Absolutes, Maxima
from .cholesky import Cholesky
from .normal_matrix import RowByRow
from .slices import consecutive

_FLOPS_PER_ROW, _FLOPS_PER_ENTRY = (600, 40)  # what one more Newton solve costs, in a factorisation's operations
_MOST_CORRECTORS = 3
_FAR_OUT = 10  # the first duality gap, over the size of the objective's terms
_GAIN_HEADROOM = 100  # the first G is at most this many times the regulator's


class StructuredLP:
    def __init__(self, normal: RowByRow, robust: bool, request: Request, deadline: float) -> None:
        basis = normal.basis
        problem = normal.basis.problem
        self.problem = problem
        self.basis = basis
        self.normal = normal
        self.request = request
        cost = problem.cost
        logged = problem.samples.y.T
        risks = problem.constraints
        error, kappa = (problem.model.error, problem.noise_radius) if robust else (0.0, 0.0)
        self.odds = request.gamma / (1 - request.gamma) if robust else 0.0
        self.gain_charge = kappa * (1 + self.odds)
        self.cap = (request.gamma + request.width) / error if error else None
        self.with_gain = bool(error or kappa)

        # An epigraph variable that nothing pushes down would drift off, so those are left out.
        self.deviations = len(logged) if self.odds else 0
        priced = len(cost.W) if request.cost_weight else 0
        rows = np.vstack([np.eye(self.deviations, len(logged)), cost.W[:priced]])
        targets = np.vstack([logged[: self.deviations], np.repeat(cost.r[:priced, None], logged.shape[1], axis=1)])
        groups = [(risk.c, risk.d) for risk in risks]
        groups += [(cost.a, cost.b)] if len(cost.a) and request.cost_weight else []
        self.absolutes = Absolutes(normal, rows, targets, self.with_gain)
        self.maxima = Maxima(normal, groups, np.array([risk.beta < 1 for risk in risks], dtype=bool))
        self._column_sums = self.absolutes.fixed_sums if self.with_gain else np.zeros(1)

        C = len(risks)
        self.gains, self.thresholds, self.excesses, self.gain, self.radius = consecutive(basis.size, C, C, 1, 1)
        self.order = self.radius.stop
        coupling = consecutive(C, C, 1, 1, len(self._column_sums))
        self.cvar_rows, self.floor_rows, self.radius_row, self.cap_row, self.sum_rows = coupling
        self._couple_head()
        self._couple_epigraphs()

        self._cholesky = Cholesky(self.order, basis.subspace, deadline)
        self.unit = basis.signal_size * (0.1 * cost.lipschitz if request.cost_weight else request.price)
        factoring = self.order**3 / 3 + self.order**2 * logged.shape[1]
        solving = _FLOPS_PER_ROW * len(self.b) + _FLOPS_PER_ENTRY * self.order**2
        self.correctors = int(np.clip(factoring / solving, 1, _MOST_CORRECTORS))

    def _couple_head(self) -> None:
        """Set b, and the scalars' part in the coupling rows: `on_head` x + `on_epigraphs` t <= b."""
        risks = self.problem.constraints
        self.theta = np.array([risk.lipschitz or 1.0 for risk in risks])
        rows = np.zeros((self.sum_rows.stop, self.order))
        limits = np.zeros(self.sum_rows.stop)
        rows[self.cvar_rows, self.thresholds] = -np.diag(self.maxima.tailed.astype(float))
        rows[self.cvar_rows, self.excesses] = -np.diag(self.theta)
        rows[self.cvar_rows, self.radius.start] = [risk.lipschitz / risk.beta for risk in risks]
        rows[self.floor_rows, self.excesses] = -np.eye(len(risks))  # excess >= 0
        rows[self.radius_row, self.gain] = self.gain_charge
        rows[self.radius_row, self.radius] = -1
        limits[self.radius_row] = -self.odds * self.problem.past_deviation
        rows[self.cap_row, self.gain] = self.cap is not None or not self.with_gain  # otherwise it reads 0 <= 1
        limits[self.cap_row] = 1.0 if self.cap is None else self.cap
        rows[self.sum_rows, self.gain] = -1
        limits[self.sum_rows] = -self._column_sums
        self.scalars = slice(self.gains.stop, self.order)
        self.on_head, self._on_scalars = rows, rows[:, self.scalars].copy()
        offsets = self.absolutes.offsets
        self.b = np.concatenate([-offsets, offsets, -self.maxima.offsets.ravel(), limits])

    def _couple_epigraphs(self) -> None:
        """Set c and `on_epigraphs`. A t that is in no coupling row is a term of the cost."""
        absolutes = self.absolutes
        request = self.request
        risks = self.problem.constraints
        N = len(self.problem.samples)
        self.tail_weights = np.array([1 / (N * risk.beta) for risk in risks])
        count = absolutes.count + self.maxima.shape[0] * N
        deviations = slice(self.deviations * N)
        responses = slice(absolutes.per_run, absolutes.count)
        tails = slice(absolutes.count, absolutes.count + len(risks) * N)
        row = np.full(count, -1)
        weight = np.zeros(count)
        row[deviations], weight[deviations] = self.radius_row.start, self.odds / N
        row[responses], weight[responses] = self.sum_rows.start + absolutes.columns, absolutes.shares[absolutes.columns]
        row[tails], weight[tails] = np.repeat(np.arange(len(risks)), N), np.repeat(self.tail_weights, N)
        coupled = np.flatnonzero(row >= 0)
        shape = self.sum_rows.stop, count
        self.on_epigraphs = sparse.csr_array((weight[coupled], (row[coupled], coupled)), shape=shape)
        self._transposed, self._squared = self.on_epigraphs.T, self.on_epigraphs.power(2)
        self.c = np.concatenate([np.zeros(self.order), np.where(row < 0, request.cost_weight / N, 0)])
        self.c[self.excesses] = request.price
        self.c[self.radius] = request.cost_weight * self.problem.cost.lipschitz

    def row_parts(self, rows: Array) -> tuple[Array, Array, Array, Array]:
        """The rows z - t, the rows -z - t, the pieces by sample, and the coupling rows."""
        count = self.absolutes.count
        end = len(rows) - self.sum_rows.stop
        return (
            rows[:count],
            rows[count : 2 * count],
            rows[2 * count : end].reshape(self.maxima.offsets.shape),
            rows[end:],
        )

    def multipliers(self, y: Array) -> Array:
        """Of each limit's rows, summed over the samples."""
        maxima = self.maxima
        pieces = self.row_parts(y)[2].sum(axis=1)
        return np.delete(pieces[maxima.group < maxima.risks], maxima.firsts[: maxima.risks][maxima.tailed])

    def epigraph_parts(self, t: Array) -> tuple[Array, Array]:
        return t[: self.absolutes.count], t[self.absolutes.count :].reshape(self.maxima.shape)

    def _first_multipliers(self, gain: float) -> tuple[Array, float]:
        """A guess at the coupling rows' multipliers, and at the size of the objective's terms under them."""
        multipliers = np.zeros(self.sum_rows.stop)
        price = self.request.price
        multipliers[self.cvar_rows], multipliers[self.floor_rows] = 0.5 * price / self.theta, 0.5 * price
        on_radius = self.on_head[self.cvar_rows, self.radius.start]
        multipliers[self.radius_row] = charge = self.c[self.radius.start] + multipliers[self.cvar_rows] @ on_radius
        sizes = np.pad(np.abs(self.absolutes.offsets), (0, np.prod(self.maxima.shape))) + self.basis.signal_size
        total = float((self.c[self.order :] + self._transposed @ multipliers) @ sizes)
        multipliers[self.cap_row] = total / (self.cap or gain)
        multipliers[self.sum_rows] = (total / gain + charge * self.gain_charge) / len(self._column_sums)
        return multipliers, total

    def start(self) -> tuple[Array, Array, Array]:
        """Guess the coupling multipliers, then put every epigraph variable on the central path for them."""
        absolutes = self.absolutes
        maxima = self.maxima
        x = np.zeros(len(self.c))
        s = np.empty(len(self.b))
        gain = float(np.abs(self.basis.free_response).sum(axis=0).max())
        gain = min(self.cap or gain, _GAIN_HEADROOM * gain)
        multipliers, total = self._first_multipliers(gain)
        mu = _FAR_OUT * total / len(s)
        room_abs, room_max = self.epigraph_parts(mu / (self.c[self.order :] + self._transposed @ multipliers))
        t_abs, t_max = self.epigraph_parts(x[self.order :])
        t_abs[:] = room_abs + np.hypot(room_abs, absolutes.offsets)
        for g, (first, size) in enumerate(zip(maxima.firsts, maxima.sizes, strict=True)):
            t_max[g] = maxima.offsets[first : first + size].max(axis=0) + size * room_max[g]
        plus, minus, pieces, coupling = self.row_parts(s)
        plus[:] = t_abs - absolutes.offsets
        minus[:] = t_abs + absolutes.offsets
        pieces[:] = t_max[maxima.group] - maxima.offsets
        coupling[:] = mu / multipliers
        np.maximum(s, 1e-14 * np.abs(self.b), out=s)
        x[self.gain] = gain if self.with_gain else 0.5
        x[self.radius] = self.row_parts(self.forward(x) - self.b)[3][self.radius_row] + coupling[self.radius_row]
        # Some coupling rows start violated. A slack of the violation's size keeps the first steps long.
        coupling += np.abs(self.row_parts(self.forward(x) - self.b)[3])
        return x, s, np.concatenate([mu / s[: -len(multipliers)], multipliers])

    def forward(self, x: Array) -> Array:
        theta = self.basis.unpack(x)
        t = x[self.order :]
        t_abs, t_max = self.epigraph_parts(t)
        result = np.empty(len(self.b))
        plus, minus, pieces, coupling = self.row_parts(result)
        z = self.absolutes.values(theta)
        np.subtract(z, t_abs, out=plus)
        np.subtract(np.negative(z, out=z), t_abs, out=minus)
        np.subtract(self.maxima.values(theta, x[self.thresholds]), t_max[self.maxima.group], out=pieces)
        coupling[:] = self._on_scalars @ x[self.scalars] + self.on_epigraphs @ t
        return result

    def _gradient(self, on_absolutes: Array, on_pieces: Array) -> Array:
        theta, thresholds = self.maxima.gradient(on_pieces)
        result = np.zeros(self.order)
        result[self.gains] = self.basis.projected(self.basis.pack(theta + self.absolutes.gradient(on_absolutes)))
        result[self.thresholds] = thresholds
        return result

    def backward(self, y: Array) -> Array:
        plus, minus, pieces, coupling = self.row_parts(y)
        head = self._gradient(plus - minus, pieces)
        head[self.scalars] += coupling @ self._on_scalars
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
        rows = self.on_head.copy()
        on_theta, on_threshold = self.maxima.tail_means()
        rows[self.cvar_rows, self.gains] = self.tail_weights[:, None] * on_theta
        rows[self.cvar_rows, self.thresholds] += np.diag(self.tail_weights * on_threshold)
        mean_deviation = self.absolutes.leading_mean(self.deviations) / len(self.problem.samples)
        rows[self.radius_row, self.gains] = self.odds * mean_deviation
        if self.with_gain:
            column, unknown, value = self.absolutes.column_means()
            rows[self.sum_rows.start + column, unknown] = value
        return rows

    def _hessians(self, samples: slice) -> Array:
        hessians = self.absolutes.hessians(samples)
        if self.maxima.shape[0]:
            hessians += self.maxima.hessians(samples)
        return hessians

    def _fill(self, matrix: Array) -> None:
        signals, inputs = self.basis.steering.shape
        work = inputs * max(signals, len(self.maxima.slopes))
        self.normal.fill(matrix, self._hessians, self.absolutes.column_weights(), work)
        matrix[self.scalars] = 0
        matrix[self.thresholds, self.gains], own = self.maxima.threshold_hessians()
        matrix[self.thresholds, self.thresholds] = np.diag(own)
        for rows, projector, sizes in () if self.with_gain else self.normal.blind_spots:
            # Nothing holds these directions in place, so round-off would push the gains up without end.
            stiffness = matrix[rows.start, rows.start] / sizes[0] ** 2
            matrix[rows, rows] += stiffness * sizes * projector * sizes[:, None]
        scaled = self._reduced * np.sqrt(self._stiffness)[:, None]
        blas.dsyrk(1.0, scaled.T, beta=1.0, c=matrix.T, lower=False, overwrite_c=True)

    def solve(self, rhs: Array) -> Array:
        """Carry the right side of each t over to the head, solve for the head, and recover the t."""
        absolutes = self.absolutes
        maxima = self.maxima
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
