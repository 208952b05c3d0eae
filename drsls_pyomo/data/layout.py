"""Find the table in a text file: its separator, its header and its first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest

from ..errors import InputError
from ..support.words import counted
from .cells import is_missing, is_number, is_stamp
from .names import find_column

SPACES = " "
MAX_COLUMNS = 1000
COMMENT = re.compile(r"\s*(?:#+|%+|//|!)\s*")
_KEYED_NUMBER = re.compile(r"(?<![\w.])[A-Za-z_]\w{0,40}=[-+]?\.?\d")
_SAMPLED_LINES = 30
_UNIT = re.compile(r"[(\[].*[)\]]")


@dataclass(frozen=True)
class Layout:
    separator: str
    start: int  # lines above the data
    width: int  # fields in the widest of the first rows
    names: list[list[str]]  # for each column the names that it answers to, best first
    sample: list[list[str]]  # the first rows of data
    numeric: list[int]  # the columns that hold numbers
    notes: list[str]


def check_is_table(source: str, lines: list[str]) -> None:
    """Refuse text whose numbers stand behind names, and not in columns."""
    filled = [line for line in lines if line.strip()]
    is_record = bool(filled) and bool(re.match(r"""\s*\[?\s*\{\s*["']""", filled[0]))
    tail = filled[-_SAMPLED_LINES:]
    if is_record or 2 * sum(len(_KEYED_NUMBER.findall(line)) >= 2 for line in tail) > len(tail):
        form = "one nested record" if is_record else "name=value pairs"
        raise InputError(
            f"{source} is not a table: it holds {form}. Export a column for each signal, and a row for each step"
        )


def check_width(source: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has over {MAX_COLUMNS:,} columns, which is the size limit. Export only those that you need, "
            "with one row for each step"
        )


def split(line: str, separator: str) -> list[str]:
    text = line.replace("\t", " ").strip() if separator == SPACES else line
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:  # a field past the csv module's size limit is no part of a table of numbers
        return [text]


def count_numbers(cells: list[str], stamps: bool = False) -> int:
    return sum(is_number(cell) or (stamps and is_stamp(cell)) for cell in cells)


def find_layout(lines: list[str], source: str, separator: str | None, header: int | None) -> Layout:
    """`lines` is the top of the file. `header` is the header's line number, 0 for none, None to find it."""
    try:
        return _find_layout(lines, source, separator, header, stamps=False)
    except _NoRowsError as first:
        try:  # a signal's own file, or a log in long form, has one number in a row, beside a time
            return _find_layout(lines, source, separator, header, stamps=True)
        except _NoRowsError:
            raise InputError(str(first)) from None


def find_headed(lines: list[str], source: str, separator: str | None, headings: Sequence[str]) -> Layout | None:
    """The table under the first line that holds the most of those names, if any line holds one."""

    def matches(cells: list[str]) -> tuple[int, bool]:
        count = 0
        for heading in headings:
            with suppress(InputError):
                count += find_column(heading, [[cell] for cell in cells], "") >= 0
        return count * (count_numbers(cells) <= len(cells) // 2), sum(map(bool, cells)) > 1

    headers = [
        (matches(split(line, mark)), -number, mark)
        for number, line in enumerate(lines[:_SAMPLED_LINES] if headings else ())
        for mark in separator or [mark for mark in "\t;|," if mark in line] or ","
    ]
    if not headers or not max(headers)[0][0]:
        return None
    _, above, mark = max(headers)
    names = [[cell] for cell in split(lines[-above], mark)]
    sample = [split(line, mark) for line in lines[1 - above :]]
    numeric = [place for place, cells in enumerate(zip_longest(*sample, fillvalue="")) if count_numbers(list(cells))]
    skipped = sum(bool(line.strip(" \t,;")) for line in lines[:-above])
    notes = [f"{source}: skipped {counted(skipped, 'line')} above the header"] if skipped else []
    return Layout(mark, 1 - above, max([len(names), *map(len, sample)]), names, sample, numeric, notes)


class _NoRowsError(InputError):
    """No table of numbers was found."""


def _find_layout(lines: list[str], source: str, separator: str | None, header: int | None, stamps: bool) -> Layout:
    separator = separator or _find_separator(lines, source, stamps)
    rows = [split(line, separator) for line in lines]
    check_width(source, len(rows[len(rows) // 2]))
    counts = [
        0 if _is_comment(line, row) else count_numbers(row, stamps) for line, row in zip(lines, rows, strict=True)
    ]
    body = [row for row, count in zip(rows, counts, strict=True) if count >= 2][-60:]
    if not body or (not stamps and 2 * len(body) < min(sum(count_numbers(row, True) >= 2 for row in rows), 60)):
        raise _NoRowsError(f"{source} has no rows of numbers under the separator {separator!r} (data.separator)")
    usual = Counter(map(len, body)).most_common(1)[0][0]
    numeric = [
        column
        for column, cells in enumerate(zip_longest(*body, fillvalue=""))
        if 2 * count_numbers(list(cells), stamps) > sum(not is_missing(cell) for cell in cells)
    ]
    start = header or _first_data_line(rows, counts, numeric, stamps)
    sample = [row for row, count in zip(rows[start:], counts[start:], strict=True) if count]
    if not sample:
        raise InputError(f"{source} has no rows of numbers below line {start}; check data.header")
    above = [] if header == 0 else lines[start - 1 : start] if header else lines[:start]
    filled = 1 + max(i for row in body for i, cell in enumerate(row) if cell and i < usual)
    gaps = [column for column in range(1, filled) if not any(row[column : column + 1] > [""] for row in body)]
    names, used = _column_names(above, separator, filled, usual, min([filled, *gaps]))
    notes = []
    skipped = sum(bool(line.strip(" \t,;")) for line in lines[:start]) - used
    if skipped:
        notes.append(f"{source}: skipped {skipped} title or comment line(s) above the data")
    if not names:
        notes.append(f"{source}: no header with {filled} names was found, so the columns go by number")
    elif header is None and _may_be_data([own[0] for own in names if own and own[0]]):
        notes.append(f"{source}: line {start} is taken as the header, though it holds numbers; see data.header")
    width = max(len(names), *map(len, sample))
    return Layout(separator, start, width, names or [[] for _ in range(usual)], sample, numeric, notes)


def _may_be_data(names: list[str]) -> bool:
    return count_numbers(names, stamps=True) > 0 and all(re.search(r"\d", name) for name in names)


def _is_comment(line: str, row: list[str]) -> bool:
    """A line such as `#1,0,2.5` or `#N/A,0,2.5` is data; `# 1,0,2.5` and `#0.5,0,2.5` are not."""
    if not COMMENT.match(line):
        return False
    return not (count_numbers(row) >= 2 and (is_missing(row[0]) or re.fullmatch(r"#\d+", row[0])))


def is_comment(line: str, separator: str) -> bool:
    return _is_comment(line, split(line, separator))


def _find_separator(lines: list[str], source: str, stamps: bool) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0])):
        return declared[1]
    tail = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)][-30:] or lines[-30:]
    tables = {separator: [split(line, separator) for line in tail] for separator in "\t;|, "}
    support = {separator: sum(count_numbers(row, stamps) >= 2 for row in rows) for separator, rows in tables.items()}
    best = max(support.values())
    if not stamps and any(_beside_a_stamp(tables[mark]) for mark in "\t;|,"):
        best = 0  # any other separator would cut up that time, or a number with a decimal comma
    if not best:
        raise _NoRowsError(
            f"{source} has no data: no rows with two or more numbers near its top. "
            "If it has an unusual separator, set data.separator"
        )
    # Splitting "1,5 2,5" at its commas leaves the cell "5 2": those commas are decimal marks.
    glued = sum(any(re.fullmatch(r"[\d.eE+-]+(\s+[\d.eE+-]+)+", c) for c in row) for row in tables[","])
    if 2 * glued > len(tail) and 2 * support[SPACES] > best:
        support[","] = 0
    return next(separator for separator, count in support.items() if 2 * count > best)


def _beside_a_stamp(rows: list[list[str]]) -> bool:
    """Whether most rows hold a time and a single number."""
    return 2 * sum(count_numbers(row) == 1 and any(map(is_stamp, row)) for row in rows) > len(rows)


def _first_data_line(rows: list[list[str]], counts: list[int], numeric: list[int], stamps: bool) -> int:
    def tally(row: list[str]) -> tuple[int, int]:
        cells = [row[column] for column in numeric if column < len(row) and not is_missing(row[column])]
        return count_numbers(cells, stamps), len(cells) - count_numbers(cells, stamps)

    tallies = [tally(row) for row in rows]
    data = [
        line
        for line, (numbers, words) in enumerate(tallies)
        if counts[line] and len(rows[line]) > 1 and (numbers > words + 1 or (numbers and not words))
    ]
    # "Rate, 10" above a header looks like a short row, so look for a header before the first full row.
    full = next((line for line in data if tallies[line][0] >= max(2, len(numeric) - 1)), len(rows))
    header = max((line for line in range(full) if 2 * tallies[line][1] > len(numeric)), default=-1)
    start = next((line for line in data if line > header), len(rows))
    # A row of numbers with a slip in it is data, to be refused by name rather than skipped as a title.
    while start - 1 > header >= 0 and counts[start - 1] and len(rows[start - 1]) > max(numeric, default=0):
        start -= 1
    return start


def _header_cells(line: str, separator: str, least: int, most: int) -> list[str]:
    """Split a header, which is not always written the way that the rows are."""
    line = COMMENT.sub("", line, count=1) if re.match(r"\s*(?:#+|%+|//|!)\s*[^\s,;|#]", line) else line
    readings = [split(line, separator)]
    if separator == SPACES:
        with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
        readings = [split(line, ","), *readings, re.split(r"\s{2,}|\t", line.strip()), with_units]
        fitting = [cells for cells in readings if len(cells) == most and not any(map(_UNIT.fullmatch, cells))]
        return fitting[0] if fitting else readings[1]
    readings += [split(line, other) for other in ",;\t"]
    return next((cells for cells in readings if least <= len(cells) <= most), readings[0])


def _column_names(above: list[str], separator: str, least: int, most: int, block: int) -> tuple[list[list[str]], int]:
    """Each column's names, and how many lines they took.

    A row has `most` fields, the last filled one is number `least`, and the first `block` stand side by side.
    """
    opened = [number for number, line in enumerate(above) if line.count('"') % 2]
    for first in reversed(opened[:-1]) if opened and opened[-1] == len(above) - 1 else ():
        whole = " ".join(above[first:])  # any name may hold line breaks of its own
        if whole.count('"') % 2 == 0 and least <= len(quoted := split(whole, separator)) <= most:
            return [[cell] for cell in quoted], len(above) - first
    lines = [line for line in above if re.search(r"[^\s,;|=_*#+-]", line)]
    rows = [_header_cells(line, separator, least, most) for line in lines]
    for last in range(len(rows) - 1, -1, -1):
        row = rows[last]
        before = rows[last - 1] if last else []
        marked = bool(COMMENT.match(lines[last]))
        if marked and (not least <= len(row) <= most or last < len(rows) - 1 and _named(rows[:last], least)):
            continue
        if len(row) >= least and 2 * sum(map(bool, row)) >= max(block, min(least, 3)):
            stacked = len(before) == len(row) and sum(map(bool, before)) > 1 and not COMMENT.match(lines[last - 1])
            if stacked and last >= 2 and _are_tags(rows[last - 2], len(row)) and not COMMENT.match(lines[last - 2]):
                below = _stack(before, row)
                return [[tag, *own] for tag, own in zip(rows[last - 2], below, strict=True)], 3
            return (_stack(before, row), 2) if stacked else ([[cell] for cell in row], 1)
        if before and len(before) < most + 1:
            # The header wraps: between two names, inside a quoted name, or inside a bare one.
            for joined in (
                [*filter(None, before), *filter(None, row)],
                split(f"{lines[last - 1]} {lines[last]}", separator),
            ):
                if least <= len(joined) <= most:
                    return [[cell] for cell in joined], 2
    return [], 0


def _are_tags(row: list[str], width: int) -> bool:
    """A historian writes a line of tags above those of descriptions and units."""
    return len(row) == width == len(set(row)) and all(row) and not count_numbers(row)


def _named(rows: list[list[str]], least: int) -> bool:
    return any(sum(map(bool, row)) >= least for row in rows)


def _stack(upper: list[str], lower: list[str]) -> list[list[str]]:
    """Two full header lines: names over units, a group over names, or each name broken in two."""
    joined = [f"{top} {bottom}".strip() for top, bottom in zip(upper, lower, strict=True)]
    distinct = all(upper) and len(set(upper)) == len(upper)
    return [
        list(dict.fromkeys(filter(None, [top, both, bottom] if distinct else [both, bottom, top])))
        for top, bottom, both in zip(upper, lower, joined, strict=True)
    ]
