"""A task's limits as a loop keeps them: one for each table and step, with the decision that settles it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..sls.bounds.tails import cvars
from ..support.arrays import Array, Indices, Mask
from .brief import Brief
from .refusals import is_hard


@dataclass(frozen=True, eq=False)
class StepLimits:
    """A limit here is the largest of a table's rows at one step. Rows that no input can reach stand apart."""

    rows: Indices  # of the task, limit after limit
    owners: Indices  # the limit of each
    latest: Array  # [row, input]: the last step at which that input can still move it, or minus infinity
    names: tuple[str, ...]  # all else is by limit
    tables: tuple[str, ...]
    stages: Indices
    betas: Array  # 0 for a hard one
    priorities: Indices

    @classmethod
    def of(cls, brief: Brief) -> "StepLimits":
        task = brief.task
        balances = brief.balances
        rows = np.flatnonzero(~task.rows.in_cost & (task.rows.stages >= 0))
        entries = sparse.coo_array(task.rows.slopes[rows])
        delays = balances.delays[balances.input_columns, task.signals.channels[entries.col]]
        latest = np.full((len(rows), balances.m), -np.inf)
        np.maximum.at(latest, entries.row, (task.signals.stages[entries.col] - delays).T)
        tables = task.rows.tables[rows].tolist()
        hard = is_hard(task)[rows]
        alone = np.where(hard, np.arange(len(rows)), -1)  # so that one hard row which fails hides no other
        keys = list(
            zip(
                tables,
                task.rows.stages[rows].tolist(),
                np.asarray((latest >= 0).any(axis=1)).tolist(),
                alone.tolist(),
                strict=True,
            )
        )
        numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
        owners = np.array([numbers[key] for key in keys], dtype=np.intp)
        order = np.argsort(owners, kind="stable")
        firsts = order[np.searchsorted(owners[order], np.arange(len(numbers)))]
        stated = {limit.table: limit for limit in task.limits}
        steps = (task.rows.slopes[rows[firsts]] != 0) * task.signals.steps
        return cls(
            rows[order],
            owners[order],
            latest[order],
            tuple(f"{table}[k={step.max()}]" for (table, *_), step in zip(numbers, steps, strict=True)),
            tuple(table for table, *_ in numbers),
            task.rows.stages[rows[firsts]],
            np.array([0.0 if hard[first] else stated[tables[first]].beta for first in firsts]),
            np.array([stated[table].priority if table in stated else 0 for table, *_ in numbers], dtype=np.intp),
        )

    def __len__(self) -> int:
        return len(self.names)

    @property
    def soft_tables(self) -> dict[str, Indices]:
        """The limits of each table that has a beta."""
        names = dict.fromkeys(table for table, beta in zip(self.tables, self.betas, strict=True) if beta)
        return {name: np.flatnonzero(np.array(self.tables) == name) for name in names}

    def largest(self, by_row: Array) -> Array:
        """Over each limit's rows, along the last axis."""
        if not len(self):
            return by_row
        return np.asarray(np.maximum.reduceat(by_row, np.searchsorted(self.owners, np.arange(len(self))), axis=-1))

    def settled_at(self, is_open: Mask) -> Indices:
        """The last step whose decision can move each limit, or -1. `is_open` is indexed [step, input]."""
        steps = np.arange(len(is_open))[:, None]
        last_open = np.vstack([np.maximum.accumulate(np.where(is_open, steps, -1)), np.full(is_open.shape[1], -1)])
        places = np.maximum(self.latest, -1).astype(np.intp)
        return self.largest(last_open[places, np.arange(is_open.shape[1])].max(axis=1, initial=-1)).astype(np.intp)

    def cvars(self, values: Array) -> Array:
        """From the values of all the task's rows, indexed [scenario, row]. A hard limit has its worst scenario."""
        worst = self.largest(values[:, self.rows]).T
        found = worst.max(axis=1)
        for beta in np.unique(self.betas[self.betas > 0]):
            found[self.betas == beta] = cvars(worst[self.betas == beta], beta)
        return np.asarray(found)
