"""The closed loop as an affine function of the free gains.

The input is a fixed regulator plus v^i = Theta omega^i, where omega^i is 1 followed by the centred
residuals. That reaches the same controllers as Phi_u does, but keeps the map from v to y well conditioned
on an unstable plant. `numbering` says which unknown each entry of Theta is.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from ...sls.bounds.policy import Policy
from ...spec.feedback import Feedback
from ...spec.lowered import Lowered
from ...spec.sizes import SMALLEST
from ...support.arrays import Array, Indices
from .regulator import is_unstable, lq_gains, regulated_loop

_MOST_PROJECTED = 5000  # gains; past this, an unstable plant with zeros in Phi_u goes without the regulator


class Basis:
    def __init__(self, problem: Lowered) -> None:
        scaled = problem.scaled
        feedback = problem.feedback
        n = problem.n
        m = problem.m
        T = problem.horizon
        self.problem = scaled
        self.time_invariant = bool(feedback.time_invariant)
        # A regulator keeps time invariance, but it fills the zeros that `memory` and `reads` ask of Phi_u.
        without_zeros = Feedback(feedback.time_invariant)
        has_zeros = feedback.count(n, m, T) < without_zeros.count(n, m, T)
        unstable = is_unstable(scaled)
        projected = has_zeros and unstable and without_zeros.count(n, m, T) <= _MOST_PROJECTED
        regulated = projected or (not has_zeros and (unstable or not (self.time_invariant or scaled.model.depth)))
        gains = lq_gains(scaled) if regulated else None
        y = regulated_loop(scaled, gains[:1] * T if gains and self.time_invariant else gains)
        self.steering = y[:, : m * T]  # from v to y
        self.free_response = y[:, m * T : -1]  # Phi_w where Theta is 0
        self.free_mean = y[:, -1]
        self.numbering = self._number((without_zeros if projected else feedback).numbering(n, m, T))
        self.used, self.size = self.numbering >= 0, int(self.numbering.max()) + 1
        self.is_full = not self.time_invariant and (projected or not has_zeros)
        # Under time invariance, each later column of Phi_w is a first one cut short.
        self.longest_columns = n if self.time_invariant else n * T
        entries = np.flatnonzero(self.used)
        self._sums = sparse.csr_array(
            (np.ones(len(entries)), (self.numbering[self.used], entries)), shape=(self.size, self.used.size)
        )
        self.subspace = self._keep_zeros(feedback.numbering(n, m, T) < 0) if projected else None

        centred = scaled.residuals - scaled.residuals.mean(axis=0)
        centred[np.abs(centred) <= SMALLEST] = 0  # as in the Pyomo model: round-off is no signal to feed back
        self.free_runs = self.free_mean[:, None] + self.free_response @ centred.T  # signals x samples
        self.regressors = np.vstack([np.ones(len(centred)), centred.T[: n * (T - 1)]])  # omega, by column
        logged = scaled.samples.typical
        self.signal_size = float(np.abs(logged - logged.mean(axis=0)).mean() + 1e-3 * np.abs(logged).mean()) or 1.0

    def _number(self, gains: Indices) -> Indices:
        """Row by row of Theta; or input by input, where rows share their gains."""
        inputs = len(gains)
        m = self.problem.m
        labels = np.column_stack([np.arange(inputs), np.where(gains < 0, -1, inputs + gains)[:, : -self.problem.n]])
        group = np.arange(inputs) % m if self.time_invariant else np.arange(inputs)
        keys = group[:, None] * (labels.max() + 1) + labels
        numbering = np.full(labels.shape, -1)
        numbering[labels >= 0] = np.unique(keys[labels >= 0], return_inverse=True)[1]
        return numbering

    def _keep_zeros(self, zeros: np.ndarray) -> sparse.csr_array:
        """Move to a Theta whose Phi_u has those zeros, and return an orthonormal basis of the steps that keep them."""
        inputs = slice(-len(zeros), None)
        origin = np.zeros(self.size)
        blocks = [sparse.eye(len(zeros))]
        order = [self.numbering[:, 0]]
        for column in range(min(self.longest_columns, self.used.shape[1] - 1)):
            causal = self.used[:, 1 + column]
            rows = zeros[:, column] & causal
            effect = self.steering[inputs][np.ix_(rows, causal)]
            order.append(self.numbering[causal, 1 + column])
            if rows.any():
                origin[order[-1]] = np.linalg.lstsq(effect, -self.free_response[inputs][rows, column], rcond=1e-14)[0]
            blocks.append(sparse.csr_array(null_space(effect, rcond=1e-14) if rows.any() else np.eye(causal.sum())))
        self.free_response[:, : self.used.shape[1] - 1] += self.steering @ self.unpack(origin)[:, 1:]
        return sparse.block_diag(blocks, format="csr")[np.argsort(np.concatenate(order))]

    def unpack(self, unknowns: Array) -> Array:
        """Theta."""
        return np.append(unknowns[: self.size], 0.0)[self.numbering]

    def pack(self, theta: Array) -> Array:
        """The adjoint of `unpack`, for one Theta or a stack of them."""
        if not self.time_invariant:
            return theta[..., self.used]
        return np.asarray(self._sums @ theta.reshape(*theta.shape[:-2], self.used.size).T).T

    def projected(self, gradient: Array) -> Array:
        """A gradient in the unknowns, less the part that the zeros of Phi_u take up."""
        return gradient if self.subspace is None else self.subspace @ (self.subspace.T @ gradient)

    def policy(self, unknowns: Array, multipliers: Array) -> Policy:
        inputs = slice(-len(self.used), None)
        change = self.steering[inputs] @ self.unpack(unknowns)
        gains = self.free_response[inputs].copy()
        gains[:, : change.shape[1] - 1] += change[:, 1:]
        problem = self.problem
        return Policy(
            self.free_mean[inputs] + change[:, 0], problem.feedback.imposed(gains, problem.horizon), multipliers
        )
