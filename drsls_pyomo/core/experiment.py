"""A plant test: what to add to each input, and when."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.arrays import Array
from ..support.files import PathLike, write_csv
from ..support.plain_table import PlainTable


@dataclass(frozen=True, eq=False)
class PlantTest:
    """Each row holds until the next one's time. The last lasts as long as the one before it."""

    times: Array  # from 0, in seconds or in the unit of the log's clock
    added: dict[str, Array]  # by input

    @property
    def step(self) -> float:
        return float(np.diff(self.times).min())

    @property
    def length(self) -> float:
        return float(2 * self.times[-1] - self.times[-2])

    @property
    def usual_hold(self) -> float:
        switches = max(np.count_nonzero(np.diff(values)) for values in self.added.values())
        return self.length / (1 + switches)

    def at(self, time: float) -> Array:
        row = np.searchsorted(self.times, time + self.step / 1e6, side="right") - 1
        return np.array([values[row] for values in self.added.values()])

    def save(self, path: PathLike) -> None:
        table = np.column_stack([self.times, *self.added.values()]).tolist()
        write_csv(
            path,
            [dict(zip(["time", *self.added], (float(f"{cell:.12g}") for cell in row), strict=True)) for row in table],
        )

    @classmethod
    def parse(cls, path: Path, text: str) -> "PlantTest":
        table = PlainTable.parse(str(path), text)
        times = table.first_as_numbers()
        if len(times) < 2:
            raise InputError(f"{path} needs at least two rows")
        if (is_back := np.diff(times) <= 0).any():
            raise InputError(
                f"{path}, line {table.lines[1 + is_back.argmax()]}: the time is not later than the one before it"
            )
        return cls(times - times[0], table.columns)
