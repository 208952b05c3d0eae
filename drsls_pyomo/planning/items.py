"""Tables with a row for each item, or for each of its open orders: from a file or a frame."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..data.delimited import Format
from ..data.history import History
from ..data.history_rows import place_of
from ..data.labels import amounts, item_labels, item_text, moments
from ..data.reader import as_pandas, tables_of
from ..data.table import Column, Table
from ..errors import InputError
from ..support.arrays import Array
from ..support.words import counted, listed

T = TypeVar("T")
_TABLES = ("cost", "actuators", "constraints", "x0", "u0")
_TEXT_KEYS = ("name", "days", "exclusive")
_TRIED = 20  # items, before a fault is taken to be the statement's


@dataclass(frozen=True, eq=False)
class KeyedRows:
    """`texts` has the item of each row as text, or "" where the problem has no items."""

    table: Table
    labels: pd.Index | None
    texts: list[str]
    decimal: str | None

    @classmethod
    def read(cls, source: Any, key: str, history: History, names: Sequence[str]) -> "KeyedRows":
        """`names` are further columns by which a file's header is found."""
        keys = history.keys
        item: list[Column] = [] if history.items is None else list(history.items.names)
        if isinstance(source, Mapping):
            source = _from_dict(source, key, item)
        elif not isinstance(source, pd.Series):
            source = as_pandas(source)
        if isinstance(source, pd.Series):
            source = source.to_frame(names[0] if len(names) == 1 else source.name) if item else source.to_frame().T
        if (
            isinstance(source, pd.DataFrame)
            and len(item) == source.index.nlevels
            and not isinstance(source.index, pd.RangeIndex)
        ):
            is_named = all(name in source.columns or name in source.index.names for name in item)
            source = source if is_named else source.rename_axis(item)
        if not isinstance(source, pd.DataFrame | str) and not hasattr(source, "__fspath__"):
            raise InputError(f"{key} must be a frame or a path")
        form = Format(decimal=keys["decimal"], encoding=keys["encoding"])
        table = next(tables_of([source], form, headings=[*map(str, item), *names]))
        table.source = key if isinstance(source, pd.DataFrame) else table.source
        is_idle = (
            table.remarks()
            | table.frame.iloc[:, : len(getattr(source, "columns", table.names))].isna().all(axis=1).to_numpy()
        )
        table = table.take(~is_idle | (bool(item) and table.unit == "row"))
        labels = item_labels(table, item) if item and len(table.frame) else None
        texts = [""] * len(table.frame) if labels is None else list(map(item_text, labels))
        return cls(table, labels, texts, keys["decimal"])

    def numbers(self, column: Column, key: str) -> tuple[Array, dict[int, str]]:
        """With NaN where a cell holds none, and by row a message for each that holds something else."""
        place = self.table.find(column, key)
        values, is_text = amounts(self.table, place, self.decimal)
        cells = self.table.frame[place]
        return values, {
            row: f"{self.table.place(row, place)}: {cells[row]!r} is not a number"
            for row in np.flatnonzero(is_text).tolist()
        }

    def times(self, column: Column, key: str, time_format: str | None) -> pd.Series:
        """With a gap where a cell is empty."""
        place = self.table.find(column, key)
        is_given = self.table.frame[place].notna().to_numpy()
        found = moments(self.table.take(is_given), place, time_format) if is_given.any() else []
        return pd.Series(found, np.flatnonzero(is_given)).reindex(range(len(is_given)))

    def has(self, column: str) -> bool:
        return place_of(self.table, column) is not None

    def repeated(self) -> dict[str, str]:
        """By item, a message where it has several rows that differ."""
        distinct = (
            self.table.frame.iloc[:, :-1] if self.table.name(len(self.table.names) - 1) == "index" else self.table.frame
        )
        texts = pd.Series(self.texts)[~distinct.assign(item=self.texts).astype(str).duplicated().to_numpy()]
        return dict.fromkeys(texts[texts.duplicated()], f"{self.table.source} has several rows for it")


def _from_dict(source: Mapping[Any, Any], key: str, item: Sequence[Column]) -> pd.DataFrame:
    try:
        return pd.DataFrame(
            source if any(np.ndim(one) or hasattr(one, "keys") for one in source.values()) else [source]
        )
    except ValueError as error:
        raise InputError(f"{key} cannot be read as a frame: {error}") from None


@dataclass(frozen=True, eq=False)
class ItemTable:
    """Each item's own numbers, by its name as text."""

    names: tuple[str, ...]  # of the history's items
    numbers: dict[str, dict[str, float]] = field(default_factory=dict)
    faults: dict[str, dict[str, str]] = field(default_factory=dict)  # by item and column
    source: str = ""
    notes: tuple[str, ...] = ()

    def __copy__(self) -> "ItemTable":
        return self

    @classmethod
    def read(cls, source: Any, history: History) -> "ItemTable":
        names = ("",) if history.items is None else tuple(map(item_text, history.items))
        if source is None:
            return cls(names)
        if history.items is None:
            raise InputError("items needs a catalogue: name the item's column of the history in data.item")
        if isinstance(source, ItemTable):
            return cls(names, source.numbers, source.faults, source.source, source.notes)
        rows = KeyedRows.read(source, "items", history, ())
        numbers: dict[str, dict[str, float]] = {text: {} for text in rows.texts}
        faults: dict[str, dict[str, str]] = {text: {"": why} for text, why in rows.repeated().items()}
        for place in range(len(rows.table.names)):
            if (name := rows.table.name(place)) in history.items.names:
                continue
            values, unread = rows.numbers(place + 1, "items")
            for row, text in enumerate(rows.texts):
                numbers[text][name] = float(np.nan_to_num(values[row], nan=1.0))
                if np.isnan(values[row]):
                    faults.setdefault(text, {})[name] = unread.get(row, f"{rows.table.place(row, place)} is empty")
        notes = [
            f"{counted(len(only), 'item')} in {first} and not in {second}: {listed(only)}"
            for first, second, only in (
                ("the history", rows.table.source, sorted(set(names) - numbers.keys())),
                (rows.table.source, "the history", sorted(numbers.keys() - set(names))),
            )
            if only
        ]
        return cls(names, numbers, faults, rows.table.source, tuple(notes))

    def only(self, name: str) -> "ItemTable":
        numbers = {name: self.numbers[name]} if name in self.numbers else {}
        return ItemTable((name,), numbers, {name: self.faults.get(name, {})}, self.source)

    def of(self, name: str) -> Mapping[str, float]:
        """Reading a number that could not be read raises."""
        if self.source and name not in self.numbers:
            raise InputError(f"{self.source} has no row for it")
        if fault := self.faults.get(name, {}).get(""):
            raise InputError(fault)
        return _Numbers(self.numbers.get(name, {}), self.faults.get(name, {}))

    def first_sound(self, build: Callable[[int, Mapping[str, float]], T]) -> T:
        """What can be built for some item. If none of the first can, the fault is the statement's."""
        errors = []
        for item, name in enumerate(self.names):
            if name in self.numbers or not self.source:
                try:
                    return build(item, self.of(name))
                except InputError as error:
                    errors.append(error)
            if len(errors) >= (_TRIED if self.source else 1):
                break
        raise errors[0] if errors else InputError(f"{self.source} has a row for none of the history's items")


class _Numbers(dict[str, float]):
    def __init__(self, values: Mapping[str, float], faults: Mapping[str, str]) -> None:
        super().__init__(values)
        self.faults = faults

    def __getitem__(self, name: str) -> float:
        if name in self.faults:
            raise InputError(self.faults[name])
        return super().__getitem__(name)


def with_numbers(arguments: Mapping[str, Any], numbers: Mapping[str, float]) -> dict[str, Any]:
    """The arguments of `make_problem`, with each name of one of the item's columns replaced by its number."""

    def filled(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: item if key in _TEXT_KEYS else filled(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(filled, value))
        if not isinstance(value, str) or not numbers:
            return value
        sign, name = (-1, value[1:].strip()) if value.startswith("-") and value not in numbers else (1, value)
        if name not in numbers:
            raise InputError(f"the items have no column {name!r}. They have {listed(list(numbers))}")
        return sign * (int(number) if (number := numbers[name]).is_integer() else number)

    return {key: filled(value) if key in _TABLES else value for key, value in arguments.items()}
