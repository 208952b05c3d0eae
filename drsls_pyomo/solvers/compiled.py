"""A Pyomo instance as matrices, for an LP that is solved far too often to go through Pyomo each time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat

from ..support.arrays import Indices
from .matrix import Matrices
from .protocol import Instance


def compiled(instance: Instance, *groups: Iterable[Any]) -> tuple[Matrices, Sequence[Indices]]:
    """The matrices, and the columns of each group of variables. One that no row reads has the column -1."""
    form = LinearStandardFormCompiler().write(instance, format=StandardFormFormat.MIXED_STANDARD_FORM)
    matrix, sides = form.A.tocsr(), np.array([row.bound_type for row in form.rows])  # -1 is >=, and 1 is <=
    lp = Matrices(
        cost=form.c.toarray()[0],
        lower=np.array([-np.inf if column.lb is None else column.lb for column in form.columns], dtype=float),
        upper=np.array([np.inf if column.ub is None else column.ub for column in form.columns], dtype=float),
        row_lower=np.where(sides > 0, -np.inf, form.rhs),
        row_upper=np.where(sides < 0, np.inf, form.rhs),
        row_starts=matrix.indptr[:-1].astype(np.intp),
        columns=matrix.indices.astype(np.intp),
        values=matrix.data,
    )
    place = {id(variable): column for column, variable in enumerate(form.columns)}
    return lp, [np.array([place.get(id(variable), -1) for variable in group], dtype=np.intp) for group in groups]
