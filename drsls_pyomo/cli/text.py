"""Tables, lists and paragraphs for the terminal."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tabulate import tabulate


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}" if math.isfinite(value) else "none"
    return "" if value is None else str(value)


def grid(rows: Iterable[Sequence[Any]], headers: Sequence[str] = ()) -> str:
    cells = [[_cell(value) for value in row] for row in rows]
    return str(tabulate(cells, headers, "simple" if headers else "plain", disable_numparse=True))


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    return grid((list(row.values()) for row in rows), [key.replace("_", "\n") for key in rows[0]])


def bullets(title: str, items: Iterable[str]) -> str:
    lines = [
        textwrap.fill(item, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False)
        for item in items
    ]
    return "\n".join([title, *lines]) if lines else ""


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))
