"""Several compiled LPs side by side, under the rows of the shared limits."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..sls.lp.shared_lp import shared_model
from ..support.arrays import Array
from .compiled import Compiled
from .matrix import Matrices


def _matrix(lp: Matrices) -> sparse.csr_array:
    starts = np.append(lp.row_starts, len(lp.values))
    return sparse.csr_array((lp.values, lp.columns, starts), (len(lp.row_lower), len(lp.cost)))


def joined(parts: Sequence[Matrices], shares: Sequence[sparse.csr_array], levels: Array, prices: Array) -> Matrices:
    """`shares` has each part's slopes on the shared rows, which come last. No variable is a whole number."""
    data = {
        "ITEMS": {None: list(range(len(parts)))},
        "ROWS": {None: list(range(len(levels)))},
        "level": dict(enumerate(levels.tolist())),
        "breach_price": dict(enumerate(prices.tolist())),
    }
    instance = shared_model().create_instance({None: data})
    form = Compiled.of(instance)
    shared = form.matrices
    breaches = form.columns(instance, "Breach")
    on_parts = _matrix(shared)[:, form.columns(instance, "Share")] @ sparse.block_diag(shares)
    own = sparse.block_diag([_matrix(part) for part in parts])
    matrix = sparse.block_array([[own, None], [on_parts, _matrix(shared)[:, breaches]]], format="csr")

    def stacked(name: str, kept: np.ndarray | slice) -> Array:
        return np.concatenate([*(getattr(part, name) for part in parts), getattr(shared, name)[kept]])

    return Matrices(
        cost=stacked("cost", breaches),
        lower=stacked("lower", breaches),
        upper=stacked("upper", breaches),
        row_lower=stacked("row_lower", slice(None)),
        row_upper=stacked("row_upper", slice(None)),
        row_starts=matrix.indptr[:-1],
        columns=matrix.indices,
        values=matrix.data,
    )
