"""What a site can tell a loop beside its readings: set points, prices, limits and forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...core.operated import Wiring
from ...core.task import Limit, Rows
from ...core.terms import Signals
from ...support.arrays import Indices


@dataclass(frozen=True)
class Target:
    path: tuple[str, ...]  # its table in the site file, and the keys down to its tag
    lead: int = 0  # the step from now that the first entry of its preview is for

    def __str__(self) -> str:
        return ".".join(self.path)


def task_targets(rows: Rows, limits: Sequence[Limit], signals: Signals, names: Sequence[str]) -> dict[Target, Indices]:
    """Each price and each side of a limit, with the rows that hold it."""
    paths: dict[tuple[str, ...], Indices] = {("prices", name): own for name, own in rows.priced(names).items()}
    limited = rows.limited(limits, names)
    for table in rows.table_names:
        for side, columns in limited[table].items():
            paths |= {
                ("limits", table, side, *[column] * (side in ("lower", "upper"))): own
                for column, own in columns.items()
            }
    return {Target(path, int(signals.steps[rows.slopes[own[0]] != 0].max())): own for path, own in paths.items()}


def targets_of(wiring: Wiring) -> list[Target]:
    task = wiring.task
    set_points = [Target(("set_points", name)) for name in wiring.outputs]
    forecasts = [Target(("forecasts", name)) for name in wiring.disturbances]
    return [*set_points, *forecasts, *task_targets(task.rows, task.limits, task.signals, wiring.task_columns)]
