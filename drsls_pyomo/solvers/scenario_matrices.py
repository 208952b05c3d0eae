"""The plan's LP, compiled once. A step writes its parameters straight into the matrices, with no Pyomo in between."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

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
_OTHERS = ("lowest", "highest", "error", "constant_cost")


def set_parameters(instance: Instance, parameters: Parameters | None) -> None:
    """None puts each back to its default."""
    for name in (*_SHIFTED.values(), *_PRICED.values(), *_OTHERS):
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
    entries: Indices  # of the matrix, that are a scenario's error
    errors: Indices  # and which one each is
    count: int  # of the scenarios

    @classmethod
    def of(cls, instance: Instance) -> tuple["ScenarioMatrices", Compiled]:
        set_parameters(instance, None)
        form = Compiled.of(instance)
        lp = form.matrices
        count = len(instance.SAMPLES)
        scenarios = np.full(len(lp.row_lower) + 1, -1)
        scenarios[form.rows(instance, "Affine_Policy")] = np.repeat(np.arange(count), len(instance.RULED))
        reads = np.full(len(lp.cost) + 1, -1)
        reads[form.columns(instance, "Response")] = [j * len(instance.ERRORS) + e for _, _, j, e in instance.GAINS]
        entries = np.flatnonzero((scenarios[lp.rows] >= 0) & (reads[lp.columns] >= 0))
        errors = scenarios[lp.rows[entries]] * len(instance.error) // count + reads[lp.columns[entries]]
        rows = tuple(form.rows(instance, name) for name in _SHIFTED)
        return cls(lp, rows, tuple(form.columns(instance, name) for name in _PRICED), entries, errors, count), form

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
        values[self.entries] *= parameters["error"].ravel()[self.errors]
        return replace(
            base,
            cost=cost[:-1],
            lower=ends[0, :-1],
            upper=ends[1, :-1],
            row_lower=base.row_lower - shifts[:-1],
            row_upper=base.row_upper - shifts[:-1],
            values=values,
        )


def _repeated(values: Array, count: int) -> Array:
    return np.tile(values.ravel(), count // max(values.size, 1))


@lru_cache(maxsize=64)
def _compiled(data: bytes) -> ScenarioMatrices:
    return ScenarioMatrices.of(scenario_model().create_instance({None: pickle.loads(data)}))[0]


def compiled_plan(data: Data) -> ScenarioMatrices:
    """Each shape of problem goes through Pyomo once in a process."""
    return _compiled(pickle.dumps(data))
