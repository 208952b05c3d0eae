"""An Excel worksheet as tab-separated lines."""

import csv
import datetime
import io
import re
import zipfile
from collections import Counter
from typing import Any

from ..errors import InputError, suggestion
from .archives import LARGE_BYTES, check_size
from .layout import MAX_COLUMNS

_MAX_CELLS = 50_000_000
_ROW, _FILLED_CELL = re.compile(rb'<row r="(\d+)"'), re.compile(rb'<c r="([A-Z]{1,3})(\d+)"[^>/]*>')  # not an empty one
_LOOK_BACK = 2**16  # bytes of each piece in which the widest cell is sought; the reader finds any that this misses
_DAY_ZERO = datetime.datetime(1899, 12, 31)  # a duration past 24 hours in a clock's format shows as a date after it


def _cell_past_limit(archive: zipfile.ZipFile, name: str) -> tuple[int, int] | None:
    """Its row and column, from a scan of the sheet's XML that is a hundred times as quick as reading it."""
    from openpyxl.utils import column_index_from_string

    widest = (1, 1)
    count = 0
    with archive.open(name) as stream:
        while piece := stream.read(LARGE_BYTES):
            count += piece.count(b"</c>")
            start = piece.rfind(b"<row ", 0, max(piece.rfind(b"</c>"), 0))
            row = int(found[1]) if start >= 0 and (found := _ROW.match(piece, start)) else 0
            for letters, number in _FILLED_CELL.findall(piece[max(start - _LOOK_BACK, 0) : start + _LOOK_BACK]):
                widest = max(
                    widest, (int(number), column_index_from_string(letters.decode())), key=lambda cell: cell[1]
                )
            if max(count, row * widest[1]) > _MAX_CELLS:
                return max(row, widest[0]), widest[1]
    return None


def _titles(raw: bytes) -> dict[str, str]:
    """Of the sheets, by their files."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(raw), read_only=True)
    reader.read_manifest()
    reader.read_workbook()
    return {link.target: page.name for page, link in reader.parser.find_sheets()}


def worksheet(source: str, raw: bytes, sheet: str | None) -> bytes:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_size(source, sum(entry.file_size for entry in archive.infolist()))
            if "mimetype" in archive.namelist():
                raise InputError(f"{source} is an OpenDocument file; save it as .xlsx or CSV")
            parts = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]
            oversized = {name: cell for name in parts if (cell := _cell_past_limit(archive, name))}
        if oversized:
            titles = _titles(raw)
            for name, cell in oversized.items():
                if sheet in (None, title := titles.get(name, name)):
                    raise _stray(source, title, *cell)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        if sheet is not None and sheet not in pages:
            raise InputError(f"{source} has no sheet {sheet!r} (data.sheet). {suggestion(sheet, pages)}")
        texts = {title: _as_text(source, page) for title, page in pages.items() if sheet in (None, title)}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile and of its XML parser through
        raise InputError(f"{source} is not a readable .xlsx workbook: {error}") from None
    tables = [title for title, (_, numeric_rows) in texts.items() if numeric_rows >= 2] or list(texts)[:1]
    if len(tables) != 1:
        raise InputError(f"{source} has data on the sheets {tables}; choose one with data.sheet")
    return texts[tables[0]][0]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell < _DAY_ZERO + datetime.timedelta(days=59):
        cell = cell - _DAY_ZERO
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if cell is None else " ".join(str(cell).split())


def _as_text(source: str, page: Any) -> tuple[bytes, int]:
    """A sheet as text, and how many of its rows hold several cells with digits."""
    page.reset_dimensions()  # some writers store a wrong extent, which would cut the sheet short
    rows: dict[int, list[str]] = {}
    for number, row in enumerate(page.iter_rows(values_only=True)):
        if len(row) > row.count(None):
            last = next(i for i in range(len(row), 0, -1) if row[i - 1] is not None)
            if last > MAX_COLUMNS:
                raise _stray(source, page.title, number + 1, last)
            rows[number] = [_text(cell) for cell in row[:last]]
    width = max(map(len, rows.values()), default=0)
    height = max(rows, default=-1) + 1
    if width * height > _MAX_CELLS:
        usual = Counter(map(len, rows.values())).most_common(1)[0][0]
        widest = max(rows, key=lambda number: len(rows[number])) if width > usual else height - 1
        raise _stray(source, page.title, widest + 1, len(rows[widest]))
    stream = io.StringIO()
    csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(
        (cells := rows.get(number, [])) + [""] * (width - len(cells)) for number in range(height)
    )
    top = list(rows.values())[:200]
    return stream.getvalue().encode(), sum(sum(cell.lstrip("-")[:1].isdigit() for cell in row) >= 2 for row in top)


def _stray(source: str, title: str, row: int, column: int) -> InputError:
    from openpyxl.utils import get_column_letter

    return InputError(
        f"{source}, sheet {title!r}: the cell {get_column_letter(column)}{row} stretches the table past the size "
        f"limit of {MAX_COLUMNS:,} columns or {_MAX_CELLS:,} cells; delete it if it is a stray"
    )
