"""Many small LP blocks with one matrix, whose own variables the Newton system eliminates block by block.

A block sees the global unknowns through an interface vector g, and owns t and q. Its rows are

    F g - t <= .,    -F g - t <= .,    G g + W t - J q <= .,    K g <= .

Arrays are indexed by block first.
"""

import numpy as np

from ...support.arrays import Array


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


def _transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


class NewtonBlocks:
    def __init__(
        self, F: Array, G: Array, W: Array, J: Array, K: Array, offsets: Array, links: Array, plain: Array
    ) -> None:
        """t bounds abs(F g + offsets).

        `links` and `plain` are the right sides of the last two kinds of row.
        """
        self.F = F
        self.G = G
        self.W = W
        self.J = J
        self.K = K
        atoms = len(F)
        self.count = len(offsets)
        self.b = np.hstack([-offsets, offsets, links, plain])
        self.own = atoms + J.shape[1]
        self._cuts = np.cumsum([atoms, atoms, len(G)])
        self._on_interface = np.vstack([F, -F, G, K])
        self._curved = np.vstack([F, K])

    def forward(self, g: Array, own: Array) -> Array:
        t = own[:, : len(self.F)]
        q = own[:, len(self.F) :]
        rows = g @ self._on_interface.T
        plus, minus, links, _ = np.split(rows, self._cuts, axis=1)
        plus -= t
        minus -= t
        links += t @ self.W.T - q @ self.J.T
        return rows

    def backward(self, y: Array) -> tuple[Array, Array]:
        plus, minus, links, _ = np.split(y, self._cuts, axis=1)
        return y @ self._on_interface, np.hstack([links @ self.W - plus - minus, -links @ self.J])

    def factor(self, weights: Array) -> Array:
        """Each block's Hessian in g. Also sets `follows`, dq / dg, and `compliance`, dq by the force on q."""
        plus, minus, links, plain = np.split(weights, self._cuts, axis=1)
        self._inverse = 1 / (plus + minus)
        self._tilt = (plus - minus) * self._inverse
        slack = (self.W * self._inverse[:, None]) @ self.W.T
        diagonal = np.einsum("bii->bi", slack)
        diagonal *= 1 + 1e-13
        diagonal += 1 / links
        # In whitened rows, eliminating q is an orthogonal projection, which nothing cancels in.
        self._whiten = np.linalg.inv(np.linalg.cholesky(slack))
        slopes = self._whiten @ (self.G + (self.W * self._tilt[:, None]) @ self.F)
        self._basis, triangle = np.linalg.qr(self._whiten @ self.J)
        self._back = np.linalg.inv(triangle)
        along = _transposed(self._basis) @ slopes
        self._projected = slopes - self._basis @ along
        self.follows, self.compliance = self._back @ along, self._back @ _transposed(self._back)
        curvature = np.hstack([4 * plus * self._inverse * minus, plain])
        direct = (self._curved.T * curvature[:, None]) @ self._curved
        return np.asarray(direct + _transposed(self._projected) @ self._projected)

    def _split(self, rhs: Array) -> tuple[Array, Array, Array]:
        """A right side's parts on t and on q, and what the first carries into the whitened rows."""
        r_t = rhs[:, : len(self.F)]
        r_q = rhs[:, len(self.F) :]
        return r_t, r_q, _times(self._whiten, (r_t * self._inverse) @ self.W.T)

    def reduce(self, rhs: Array) -> tuple[Array, Array]:
        """What a right side on (t, q) adds to that on g, and the dq that it causes while g stays put."""
        r_t, r_q, carried = self._split(rhs)
        on_g = (
            (self._tilt * r_t) @ self.F
            - _times(_transposed(self._projected), carried)
            + _times(_transposed(self.follows), r_q)
        )
        return on_g, _times(self._back, _times(_transposed(self._basis), carried)) + _times(self.compliance, r_q)

    def recover(self, rhs: Array, dg: Array) -> Array:
        """(dt, dq), once dg is known."""
        r_t, r_q, carried = self._split(rhs)
        along = _times(_transposed(self._basis), carried) + _times(_transposed(self._back), r_q)
        forces = _times(_transposed(self._whiten), _times(self._projected, dg) + carried - _times(self._basis, along))
        dt = (r_t - forces @ self.W) * self._inverse + self._tilt * (dg @ self.F.T)
        return np.hstack([dt, _times(self.follows, dg) + _times(self._back, along)])
