"""Tell a log's signals from its clocks, counters and tags. The data decide, and names only break ties."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...data import cells
from ...data.long_form import are_tangled, tag_codes
from ...data.table import Table
from ...data.times import read_times
from ...errors import InputError
from ...support.arrays import Array

_TIME = re.compile(r"time|date|stamp|zeit|elapsed|(?-i:^ts?\b)|^(k|step|x_value)\b|[(\[](m?s|sec|min|h)[)\]]", re.I)
_RUN = re.compile(r"(run|traj(ectory)?|experiment|exp|batch|episode|trial|test)([\s_]?(id|no\.?|number))?", re.I)
_VALUE = re.compile(r"_?(val(ue)?|state|reading|wert|measurement)(\s*[(\[].*)?", re.I)
_ROWS_SEEN = 20_000
_MOSTLY = 0.75  # of the steps or the cells: the rest may be restarts, gaps or slips
_ALWAYS = 0.99  # all but a few rows out of order
_LEAST_TICKS = 0.05  # of the rows: what moves more rarely may be a staircase input
_LEAST_COUNTS = 6  # equal rises, which an input with a few levels does not make in a row
_JITTER = 0.7  # independent steps differ from the next by 1.4 times as much as from their middle
_EVEN = 0.2  # of the usual step
_EPOCH = 5e8  # 1985 in seconds: no signal that runs one way is so large
_FLAG_LEVELS = 5  # a column with no more values than this may be a flag beside the value


def is_counter(steps: Array) -> bool:
    """Whether it rises in equal steps, and only now and then starts again."""
    rises = steps[steps > 0]
    is_equal = len(rises) >= _LEAST_COUNTS and np.isclose(rises, np.median(rises), atol=0).mean() >= _ALWAYS
    return bool(is_equal and len(rises) >= _LEAST_COUNTS * (steps < 0).sum())


@dataclass(frozen=True, eq=False)
class Survey:
    """What each column of a table looks like, judged on its first rows."""

    whole: Table

    @cached_property
    def table(self) -> Table:
        return self.whole.take(np.arange(len(self.whole.frame)) < _ROWS_SEEN).unheard()

    @cached_property
    def stamps(self) -> dict[int, Array]:
        """The times in each column of dates or times of day."""
        found = {}
        for column in range(len(self.table.names)):
            series = self.table.frame[column]
            texts = series.head(200).dropna().astype(str)
            looks = texts.str.contains(r"\d[:/.-]\w+[:/. -]\d|\d:\d\d") & ~texts.map(cells.is_number).astype(bool)
            if series.dtype.kind in "Mm" or (series.dtype.kind not in "fiub" and looks.mean() > _MOSTLY):
                found[column] = pd.factorize(series)[0].astype(float)
                with suppress(InputError):  # the reader says why, if this is the time
                    found[column] = read_times(self.table, column, series.notna().to_numpy(), None).values
        return found

    @cached_property
    def numbers(self) -> dict[int, Array]:
        """The values of each other column that holds numbers."""
        read = {
            column: self.table.numbers(column) for column in range(len(self.table.names)) if column not in self.stamps
        }
        return {
            column: values
            for column, (values, words) in read.items()
            if np.isfinite(values).sum() > max(words.sum(), 2)
        }

    def _steps(self, column: int) -> Array:
        values = (self.numbers | self.stamps)[column]
        return np.diff(values[np.isfinite(values)])

    def _is_clock(self, column: int) -> bool:
        """It keeps rising, or rises evenly between restarts, or keeps step with a column that does."""
        moves = (steps := self._steps(column))[steps != 0]
        if len(moves) < max(2, _LEAST_TICKS * len(steps)):
            return False
        rising = (moves > 0).mean()
        is_even = np.isclose(moves, np.median(moves), rtol=_EVEN, atol=0).mean() >= _MOSTLY
        is_hinted = _TIME.search(self.table.name(column)) or np.nanmin(self.numbers[column]) > _EPOCH
        others = (one for one in map(self._steps, self.numbers.keys() - {column}) if (one > 0).all())
        keeps_step = any(len(one) == len(steps) and np.isclose(one, steps, atol=0).mean() > _MOSTLY for one in others)
        # An output can rise throughout a step test too, but its steps are smooth, and a clock's jitter is not.
        jitters = np.median(np.abs(np.diff(moves))) > _JITTER * np.median(np.abs(moves - np.median(moves)))
        runs_on = (rising >= _ALWAYS and jitters) or (is_hinted and max(rising, 1 - rising) >= _MOSTLY)
        return bool(runs_on or keeps_step or (is_even and rising >= _MOSTLY and np.median(moves) > 0))

    @cached_property
    def clocks(self) -> list[int]:
        """Every column that counts time or rows, the best choice for data.time first."""

        def faults(column: int) -> tuple[object, ...]:
            steps = self._steps(column)
            is_named = column in self.stamps or _TIME.search(self.table.name(column))
            goes_back = (steps < 0).any() and (steps > 0).any()
            stalls = (steps == 0).mean() > 1 - _MOSTLY
            counts_rows = not is_named and np.isin(steps[steps >= 0], (0, 1)).all()  # and so hides the gaps
            return counts_rows, stalls, goes_back, column not in self.stamps, not is_named

        return sorted([*self.stamps, *filter(self._is_clock, self.numbers)], key=faults)

    @cached_property
    def run(self) -> int | None:
        return next(
            (column for column in range(len(self.table.names)) if _RUN.fullmatch(self.table.name(column))), None
        )

    @cached_property
    def varying(self) -> list[int]:
        return [column for column in self.numbers if pd.Series(self.whole.numbers(column)[0]).nunique() > 1]

    @cached_property
    def signals(self) -> list[int]:
        """The columns that may be given a role unasked. One with no heading, under a header, is someone's working."""
        free = [c for c in self.varying if c not in (*self.clocks, self.run) and not is_counter(self._steps(c))]
        named = [column for column in free if self.table.name(column)]
        return named if len(named) > 1 else free

    def value_column(self, tag: int) -> int | None:
        """In a long form with that tag: the one named as the value, or else the signal with the most levels."""
        named = [column for column in self.numbers if re.search("value", self.whole.name(column), re.I)]
        return max(
            set(named or self.signals) - {tag}, key=lambda column: self.whole.frame[column].nunique(), default=None
        )

    @cached_property
    def long_form(self) -> tuple[int, int] | None:
        """The tag's column and the value's, if each row holds one reading of one signal."""
        table = self.whole
        levels = {column: table.frame[column].nunique() for column in range(len(table.names))}
        named = [column for column in self.numbers if _VALUE.fullmatch(table.name(column))]
        clocks = [column for column in self.clocks if column not in named]
        if not clocks or not (named or self.signals):
            return None
        value = max(named or self.signals, key=levels.__getitem__)
        found = []
        rich = [column for column in self.signals if column != value and levels[column] > _FLAG_LEVELS]
        times = pd.factorize(table.frame[clocks[0]], sort=table.frame[clocks[0]].dtype != object)[0]
        repeats = pd.Series(times).duplicated().mean()
        order = np.argsort(times, kind="stable")
        for tag in set(levels) - {value, self.run, *self.stamps, clocks[0]}:
            is_label = tag not in self.numbers or not np.nanmax(self.numbers[tag] % 1)
            if not is_label or not 1 < levels[tag] <= len(table.frame) / 3 or (set(rich) - {tag} and not named):
                continue
            codes, tags = tag_codes(table, tag)
            left = pd.Series(times * (len(tags) + 1) + codes).duplicated().mean()
            is_unique = repeats - left > 1 - _MOSTLY or (repeats and not left and tag not in self.numbers)
            takes_turns = np.diff(codes[order]).astype(bool).mean() > 1 - _MOSTLY  # an input's levels do not
            may_tag = tag not in self.numbers or takes_turns
            if is_unique or (may_tag and are_tangled(table.numbers(value)[0][order], codes[order])):
                # Of columns that sort the rows alike, a unit is the one that is shorter, or sometimes empty.
                found.append((left, (codes < 0).mean(), -len(tags), -len("".join(tags)), tag))
        return (min(found)[-1], value) if found else None
