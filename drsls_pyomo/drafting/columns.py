"""Tell a log's signals from its clocks, counters and tags."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..errors import InputError
from ..logs import cells
from ..logs.table import Column, Table
from ..support.arrays import Array

_ROWS_SEEN = 20_000
_TIME = re.compile(
    r"time|date|stamp|epoch|zeit|elapsed|last.(changed|updated)|(?-i:^(t|ts|tout)\b|^t_(s|ms|sec|min|h)\b)"
    r"|^(k|step|index|sample|sec(onds?)?|min(utes?)?|hours?|days?|millis|x_value)\b|[(\[](m?s|sec|min|h|hr)[)\]]",
    re.IGNORECASE,
)
_RUN = re.compile(
    r"(run|traj(ectory)?|experiment|exp|batch|episode|trial|test)([\s_]?(id|no\.?|number))?", re.IGNORECASE
)
_BOOKKEEPING = re.compile(
    r"(^|[\s_.])(id|tag|idx|index|no|nr|num|number|seq|sequence|count|counter|cycle|row|line|record|status|flag|quality"
    r"|mode|year|month|day|weekday|hour|minute|second)([\s_.]|$)",
    re.IGNORECASE,
)
_TAG = re.compile(
    r"tag|entity|sensor|signal|variable|channel|metric|topic|item|point|field|name|key|(^|_)id$", re.IGNORECASE
)
_VALUE = re.compile(r"_?(val(ue)?|state|reading|wert|measurement)(\s*[(\[].*)?", re.IGNORECASE)


def label(table: Table, column: int) -> Column:
    """The column's name where that finds it again, and otherwise its number."""
    name = table.name(column)
    try:
        return name if name and table.find(name, "") == column else column + 1
    except InputError:
        return column + 1


def _rises_evenly(steps: Array) -> bool:
    usual = np.median(steps)
    return bool(usual > 0 and (np.abs(steps - usual) <= 0.2 * usual).mean() >= 0.75)


@dataclass(frozen=True, eq=False)
class Survey:
    """What each column of a table looks like, judged on its first rows."""

    whole: Table

    @cached_property
    def table(self) -> Table:
        return self.whole.take(np.arange(len(self.whole.frame)) < _ROWS_SEEN)

    @cached_property
    def numbers(self) -> dict[int, Array]:
        """The values of each column that holds numbers."""
        found = {}
        for column in range(len(self.table.names)):
            if self.table.frame[column].dtype.kind not in "Mm" and column not in self.stamped:
                values, words = self.table.numbers(column)
                if len(known := values[np.isfinite(values)]) > max(words.sum(), 2):
                    found[column] = known
        return found

    @cached_property
    def stamped(self) -> list[int]:
        """The columns of dates or times of day, the most detailed first."""
        detail = {}
        for column in range(len(self.table.names)):
            series = self.table.frame[column].head(200).dropna()
            if series.dtype.kind in "fiub" or not len(series):
                continue
            texts = series.astype(str)
            looks = texts.str.contains(r"\d[:/.-]\w+[:/. -]\d|\d:\d\d") & ~texts.map(cells.is_number)
            if series.dtype.kind in "Mm" or looks.mean() > 0.8:
                detail[column] = self.table.frame[column].nunique()
        return sorted(detail, key=lambda column: -detail[column])

    def _is_clock(self, column: int) -> bool:
        values = self.numbers[column]
        steps = np.diff(values)
        moving = steps[steps != 0]
        if len(moving) < 2:
            return False
        rising, named = (moving > 0).mean(), bool(_TIME.search(self.table.name(column)))
        is_epoch = values.min() > 5e8 and np.ptp(values) < 0.2 * values.min() and max(rising, 1 - rising) > 0.95
        comes_first = column == 0 and not self.table.name(0) and rising > 0.98 and len(moving) > 0.3 * len(steps)
        one_way = max(rising, 1 - rising) > (0.6 if named else 2) and 20 * len(moving) > len(steps)
        return bool(_rises_evenly(steps) or is_epoch or comes_first or one_way)

    @cached_property
    def clocks(self) -> list[int]:
        """Every column that counts time or rows, the best choice for data.time first."""
        found = [column for column in self.numbers if self._is_clock(column)]
        for column in set(self.numbers) - set(found):  # one that keeps step with a clock is a clock too
            steps = np.diff(self.numbers[column])
            others = (np.diff(self.numbers[clock]) for clock in found if len(self.numbers[clock]) == len(steps) + 1)
            found += [column] * any(((np.abs(steps - other) < 1e-6 * np.abs(other)).mean() > 0.8) for other in others)

        def rank(column: int) -> tuple[bool, bool, bool, int]:
            steps, name = np.diff(self.numbers[column]), self.table.name(column)
            restarts = (steps < 0).any() and (steps > 0).any()
            return (
                bool(restarts),
                not _TIME.search(name),
                bool(_BOOKKEEPING.search(name) or (steps == 0).mean() > 0.5),
                column,
            )

        rows = len(self.table.frame)
        fine = [column for column in self.stamped if 2 * self.table.frame[column].nunique() > min(rows, 400)]
        return list(dict.fromkeys([*fine, *sorted(found, key=rank), *self.stamped]))

    @cached_property
    def run(self) -> int | None:
        named = [column for column in range(len(self.table.names)) if _RUN.fullmatch(self.table.name(column))]
        return next(iter(named), None)

    def _is_bookkeeping(self, column: int) -> bool:
        values = self.numbers[column]
        steps, is_whole = np.diff(values), bool((values % 1 == 0).all())
        counts = is_whole and (steps >= 0).all() and (steps > 0).sum() > 5 and (steps[steps > 0] == 1).mean() > 0.9
        return bool(counts or (is_whole and _BOOKKEEPING.search(self.table.name(column))))

    @cached_property
    def signals(self) -> list[int]:
        """The columns that may be a state, an input or a disturbance."""
        taken = {*self.clocks, self.run}
        return [
            column
            for column in self.numbers
            if column not in taken and np.ptp(self.whole_column(column)) > 0 and not self._is_bookkeeping(column)
        ]

    def whole_column(self, column: int) -> Array:
        values = self.numbers[column] if np.ptp(self.numbers[column]) else self.whole.numbers(column)[0]
        return values[np.isfinite(values)]

    @cached_property
    def long_form(self) -> tuple[int, int] | None:
        """The tag's column and the value's, if each row holds one reading of one signal."""
        table, columns = self.whole, range(len(self.table.names))
        named = [column for column in self.numbers if _VALUE.fullmatch(table.name(column))]
        times = [column for column in self.clocks if column not in named]
        tags = []
        for column in columns if times else ():
            if (
                column in (times[0], self.run, *self.stamped, *named)
                or not 1 < table.frame[column].nunique() <= len(table.frame) / 3
            ):
                continue
            is_text, is_named = column not in self.numbers, bool(_TAG.search(table.name(column)))
            if is_text or ((self.numbers[column] % 1 == 0).all() and (is_named or self._sorts_ties(column, times[0]))):
                tags.append((not is_named, column))
        for unnamed, tag in sorted(tags):
            rest = [column for column in self.signals if column != tag]
            if (named and not unnamed) or len(rest) == 1:
                return tag, (named or rest)[0]
        return None

    def _sorts_ties(self, column: int, time: int) -> bool:
        """Whether times repeat, and never with one value of this column."""
        pairs = pd.DataFrame({"time": self.table.frame[time], "tag": self.table.frame[column]})
        return bool(pairs["time"].duplicated().mean() > 0.3 and pairs.duplicated().mean() < 0.01)
