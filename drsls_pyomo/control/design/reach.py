"""Which steps of a limit the status speaks of, and how far ahead its back-off goes on growing.

A loop plans again at every step. So all that one step has to settle is each limit at the first step that its input can
move. The steps before that were settled earlier, and the later ones only keep the plant where this stays possible.
The actuators need no such care, since each input is held to their limits when its turn comes.
"""

from dataclasses import dataclass

import numpy as np

from ...core.task import LIMIT, Rows
from ...support.arrays import Array, Indices, Mask

_FELT = 0.25  # of an input's largest effect on a row. To steer by less would take kicks that the next steps must undo
_GROWING_STEPS = 3  # past the covered ones. So much room lets the plant turn before a covered step needs a kick


@dataclass(frozen=True, eq=False)
class Reach:
    """Each has an entry for each of the task's rows."""

    steerable: Mask  # all but those within the dead time
    covered: Mask
    sources: Indices  # the row whose fixed back-off it takes
    groups: Indices  # rows of one group share their largest term for the model's error, or a plan would chase each

    @classmethod
    def of(cls, rows: Rows, steering: Array, input_spread: Array) -> "Reach":
        effects = np.abs(rows.slopes @ steering * np.resize(input_spread, steering.shape[1])).max(axis=1)
        steerable = np.ones(len(rows), dtype=bool)
        covered = np.ones(len(rows), dtype=bool)
        sources = np.arange(len(rows))
        groups = sources.copy()
        series: dict[tuple[object, ...], list[int]] = {}
        for row in np.flatnonzero((rows.roles == LIMIT) & (rows.keys != "c")).tolist():
            series.setdefault((rows.tables[row], rows.keys[row], rows.columns[row], rows.leads[row] > 0), []).append(
                row
            )
        for listed in series.values():
            own = np.array(sorted(listed, key=rows.stages.__getitem__))
            first = int((effects[own] > _FELT * effects[own].max()).argmax())
            steerable[own[:first]] = False
            covered[own] = np.arange(len(own)) == first
            sources[own] = own[np.minimum(np.arange(len(own)), first + _GROWING_STEPS)]
            groups[own[first:]] = own[first]
        return cls(steerable, covered & ~rows.of_actuators, sources, groups)
