"""The plan's LP, compiled once. A step writes its parameters straight into the matrices, with no Pyomo in between."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ..sls.lp.instance import Data
from ..sls.lp.scenario_lp import scenario_model
from ..support.arrays import Array, Indices
from .compiled import Compiled
from .matrix import Matrices
from .protocol import Instance

Parameters = Mapping[str, Array]  # the mutable ones by name, each in the order of its index
_SHIFTED = {  # the parameter that each family of rows adds to its left side. It is the same for every scenario
    "Balance": "known",
    "Cost_Epigraph": "cost_shift",
    "Tail_Bound": "risk_shift",
    "Hard_Limit": "hard_shift",
    "CVaR_Limit": "margin",
    "Dwell": "dwell_shift",
}
_PRICED = {  # and the one that prices each family of variables
    "Trajectory": "price",
    "Surplus": "term_weight",
    "Choice": "choice_price",
    "Excess": "excess_price",
    "Breach": "breach_price",
}
_PER_SCENARIO = ("Trajectory", "Surplus")
_FACTORS = ("error", "choice_end")  # of entries of the matrix
_OTHERS = ("lowest", "highest", "constant_cost")


def set_parameters(instance: Instance, parameters: Parameters | None) -> None:
    """None puts each back to its default."""
    for name in (*_SHIFTED.values(), *_PRICED.values(), *_FACTORS, *_OTHERS):
        parameter = instance.component(name)
        keys = [key for key in parameter.index_set() if name != "cost_shift" or key[1]]
        values = np.full(len(keys), parameter.default()) if parameters is None else np.ravel(parameters[name])
        for key, value in zip(keys, values.tolist(), strict=True):
            parameter[key] = value


@dataclass(frozen=True, eq=False)
class ScenarioMatrices:
    """With every parameter at its default. A row or a column that the matrices lack has the place -1."""

    base: Matrices
    rows: tuple[Indices, ...]  # of each family in _SHIFTED
    columns: tuple[Indices, ...]  # and in _PRICED
    entries: tuple[Indices, ...]  # of the matrix, that each of _FACTORS multiplies
    factors: tuple[Indices, ...]  # and by which of its values
    packs: Indices  # the columns that count packs
    count: int  # of the scenarios

    @classmethod
    def of(cls, instance: Instance) -> tuple["ScenarioMatrices", Compiled]:
        set_parameters(instance, None)
        form = Compiled.of(instance)
        count = len(instance.SAMPLES)
        # A factor's place in its parameter is its row's number plus its column's: error[i, j, e], choice_end[c, side].
        by_scenario = np.repeat(np.arange(count) * len(instance.error) // count, len(instance.RULED))
        by_gain = [j * len(instance.ERRORS) + e for _, _, j, e in instance.GAINS]
        by_side = [side > 0 for *_, side in instance.Within_Choice]
        by_choice = np.resize(2 * np.arange(len(instance.CHOICES)), len(instance.Choice))
        entries, factors = zip(
            _crossings(form, instance, "Affine_Policy", by_scenario, "Response", by_gain),
            _crossings(form, instance, "Within_Choice", by_side, "Choice", by_choice),
            strict=True,
        )
        rows = tuple(form.rows(instance, name) for name in _SHIFTED)
        columns = tuple(form.columns(instance, name) for name in _PRICED)
        return cls(form.matrices, rows, columns, entries, factors, form.columns(instance, "PacksSoFar"), count), form

    def rows_of(self, name: str) -> Indices:
        return self.rows[list(_SHIFTED).index(name)]

    def columns_of(self, name: str) -> Indices:
        return self.columns[list(_PRICED).index(name)]

    @property
    def trajectory(self) -> Indices:
        """Indexed [scenario, entry of y]."""
        return self.columns_of("Trajectory").reshape(self.count, -1)

    def filled(self, parameters: Parameters) -> Matrices:
        base = self.base
        shifts = np.zeros(len(base.row_lower) + 1)
        for rows, name in zip(self.rows, _SHIFTED.values(), strict=True):
            shifts[rows] = _repeated(parameters[name], len(rows))
        cost = np.append(base.cost, 0.0)
        for columns, (family, name) in zip(self.columns, _PRICED.items(), strict=True):
            cost[columns] += _repeated(parameters[name], len(columns)) / (self.count if family in _PER_SCENARIO else 1)
        ends = np.pad([base.lower, base.upper], ((0, 0), (0, 1)))
        ends[0, self.trajectory] = np.maximum(ends[0, self.trajectory], parameters["lowest"])
        ends[1, self.trajectory] = np.minimum(ends[1, self.trajectory], parameters["highest"])
        values = base.values.copy()
        for name, entries, factors in zip(_FACTORS, self.entries, self.factors, strict=True):
            values[entries] *= parameters[name].ravel()[factors]
        return replace(
            base,
            cost=cost[:-1],
            lower=ends[0, :-1],
            upper=ends[1, :-1],
            row_lower=base.row_lower - shifts[:-1],
            row_upper=base.row_upper - shifts[:-1],
            values=values,
        )


def _crossings(
    form: Compiled, instance: Instance, rows: str, by_row: ArrayLike, columns: str, by_column: ArrayLike
) -> tuple[Indices, Indices]:
    """The matrix's entries in those two families, and for each the sum of its row's number and its column's."""
    lp = form.matrices
    of_rows = np.full(len(lp.row_lower) + 1, -1)
    of_rows[form.rows(instance, rows)] = by_row
    of_columns = np.full(len(lp.cost) + 1, -1)
    of_columns[form.columns(instance, columns)] = by_column
    entries = np.flatnonzero((of_rows[lp.rows] >= 0) & (of_columns[lp.columns] >= 0))
    return entries, of_rows[lp.rows[entries]] + of_columns[lp.columns[entries]]


def _repeated(values: Array, count: int) -> Array:
    return np.tile(values.ravel(), count // max(values.size, 1))


@lru_cache(maxsize=64)
def _compiled(data: bytes) -> ScenarioMatrices:
    return ScenarioMatrices.of(scenario_model().create_instance({None: pickle.loads(data)}))[0]


def compiled_plan(data: Data) -> ScenarioMatrices:
    """Each shape of problem goes through Pyomo once in a process."""
    return _compiled(pickle.dumps(data))
