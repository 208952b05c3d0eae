"""A small table that a person keeps by hand or in a spreadsheet: one header, a first column of text, and numbers."""

import csv
import io
import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Array

MOST_CELLS = 5_000_000


def _name(cell: str) -> str:
    """Less the quote that keeps a spreadsheet from running it."""
    return cell[1:] if cell[:1] == "'" and cell[1:].lstrip(" ")[:1] in tuple("=+-@\t\r") else cell


def _number(cell: str, separator: str, place: str) -> float:
    try:
        value = float(cell if separator == "," else cell.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in cell:
        raise InputError(f"{place}: {cell!r:.40} is not a number")
    return value


@dataclass(frozen=True, eq=False)
class PlainTable:
    source: str
    lines: list[int]
    first_column: list[str]
    columns: dict[str, Array]  # the others
    separator: str

    @classmethod
    def parse(cls, source: str, text: str) -> "PlainTable":
        """With commas; or with semicolons or tabs, and then with either decimal mark."""
        header = next((line for line in text.splitlines() if line.strip() and not line.startswith("#")), "")
        separator = min((mark for mark in ",;\t" if mark in header), key=header.index, default=",")
        if text.count(separator) > MOST_CELLS:
            raise InputError(f"{source} is past the size limit of {MOST_CELLS:,} cells")
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = {}
        try:
            for row in reader:
                if any(cell.strip() for cell in row) and not row[0].startswith("#"):
                    rows[reader.line_num] = [cell.strip() for cell in row]
        except csv.Error as error:
            raise InputError(f"{source}, line {reader.line_num} cannot be read: {error}") from None
        while rows and all(len(row) > 1 and not row[-1] for row in rows.values()):  # a separator ends each line
            rows = {line: row[:-1] for line, row in rows.items()}
        if len(rows) < 2 or len(names := list(map(_name, rows.pop(min(rows))))) < 2:
            raise InputError(f"{source} needs a header and some rows, with a column of times and one of numbers")
        if twice := [name for name in names[1:] if names[1:].count(name) > 1]:
            raise InputError(f"{source} has the column {twice[0]!r} twice")
        values = np.empty((len(rows), len(names) - 1))
        for own, (line, row) in zip(values, rows.items(), strict=True):
            if len(row) != len(names):
                raise InputError(f"{source}, line {line} has {len(row)} fields, and its header {len(names)}")
            for place, name in enumerate(names[1:]):
                own[place] = _number(row[place + 1], separator, f"{source}, line {line}, column {name!r}")
        return cls(
            source,
            list(rows),
            [row[0] for row in rows.values()],
            dict(zip(names[1:], values.T, strict=True)),
            separator,
        )

    def first_as_numbers(self) -> Array:
        places = (f"{self.source}, line {line}" for line in self.lines)
        return np.array(
            [_number(cell, self.separator, place) for cell, place in zip(self.first_column, places, strict=True)]
        )
