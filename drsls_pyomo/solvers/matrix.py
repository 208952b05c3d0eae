"""An LP held as matrices in a warm HiGHS model, in which only the columns' bounds change. It needs no Pyomo."""

from dataclasses import dataclass

import highspy
import numpy as np

from ..support.arrays import Array, Indices

_PIVOTS_PER_ROW, _LEAST_PIVOTS = 50, 1000  # far beyond a healthy solve, so that none can run without end


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise cost . x, with lower <= x <= upper and row_lower <= M x <= row_upper. M is given row by row."""

    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    row_starts: Indices
    columns: Indices
    values: Array


class WarmLP:
    def __init__(self, lp: Matrices) -> None:
        highs = self._highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("simplex_iteration_limit", max(_PIVOTS_PER_ROW * len(lp.row_lower), _LEAST_PIVOTS))
        highs.addVars(len(lp.cost), lp.lower, lp.upper)
        highs.changeColsCost(len(lp.cost), np.arange(len(lp.cost)), lp.cost)
        highs.addRows(
            len(lp.row_lower), lp.row_lower, lp.row_upper, len(lp.values), lp.row_starts, lp.columns, lp.values
        )

    def forget(self) -> None:
        """Make the next solve independent of the earlier ones."""
        self._highs.clearSolver()

    def solve(self, columns: Indices, values: Array) -> Array | None:
        """The optimal x with those columns fixed at those values, or None if there is none."""
        highs = self._highs
        if highs.changeColsBounds(len(columns), columns, values, values) == highspy.HighsStatus.kError:
            return None
        for _ in range(2):  # from the last basis, and then afresh
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return np.array(highs.getSolution().col_value)
            highs.clearSolver()
        return None
