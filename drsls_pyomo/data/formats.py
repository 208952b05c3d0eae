"""From a path to its tables, whichever format its content shows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import cast

from ..errors import InputError
from .archives import map_if_plain, members
from .binary import table_from_mat, table_from_parquet
from .decode import as_utf8
from .delimited import Format, Text, table_from_text
from .instruments import plain_table
from .table import Column, Table
from .workbook import worksheet

_UNREAD = (  # how a file begins, what it is, and what to do
    (rb"MATLAB 7\.3", "a MATLAB 7.3 file", "save it again with save(..., '-v7'), or export CSV"),
    (rb"\x89HDF", "an HDF5 or NetCDF file", "export CSV or Parquet"),
    (rb"CDF[\x01\x02]", "a NetCDF file", "export CSV or Parquet"),
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted Excel file", "save it as .xlsx or CSV"),
    (rb"TDS[mh]", "a LabVIEW TDMS file", "export .lvm or CSV"),
    (rb"(MDF|UnFinMF) +\d", "an ASAM MDF file", "export CSV or .mat"),
    (rb"#ROSBAG|\x89MCAP", "a ROS bag", "export its topics as CSV"),
    (rb"SQLite format", "an SQLite database", "export the table as CSV"),
    (rb"\x93NUMPY", "a NumPy array file", "export CSV, or use Trajectories.from_arrays"),
    (rb"ARROW1|FEA1", "a Feather file", "export Parquet or CSV"),
    (rb"\x80[\x02-\x05][\x95c(\]}]", "a Python pickle", "export CSV or Parquet"),
    (
        rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar",
        "a 7z, RAR, Zstandard or tar archive",
        "unpack it, or use zip",
    ),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a PDF or a picture", "export the numbers as CSV"),
    (rb"RIFF(?s:....)WAVE", "a WAV file", "export CSV"),
    (rb":WFMPRE:|..:WFM#", "an oscilloscope's binary waveform", "save it as CSV"),
    (rb"(\xef\xbb\xbf)?\s*(<\?xml|<!DOCTYPE|<html)", "an XML or HTML file", "export CSV"),
    (rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[{\[])', "a JSON file", "export CSV"),
)


def tables_from_file(
    path: Path,
    form: Format,
    as_text: Mapping[str, Column | None] | None = None,
    wanted: Sequence[Column] = (),
    headings: Sequence[str] = (),
) -> Iterator[Table]:
    """The columns in `as_text`, by their keys, stay text: runs "1.1" and "1.10" differ, and 0930 keeps its zero.

    A table with `headings` is a business table: it is found by those names in its header, and all of it stays text.
    """
    if (mapped := map_if_plain(path)) is not None:
        _refuse_unread(str(path), mapped[:512])
        yield _from_text(str(path), mapped, form, as_text or {}, headings)
        return
    notes: list[str] = []
    for source, raw in members(path, notes):
        _refuse_unread(source, raw[:512])
        if raw.startswith(b"MATLAB 5.0") or (source.lower().endswith(".mat") and b"\x00" in raw[:8]):
            table = table_from_mat(source, raw, wanted)
        elif raw.startswith(b"PAR1") and b"\x00" in raw[:512]:
            table = table_from_parquet(source, raw)
        else:
            is_workbook = raw.startswith(b"PK\x03\x04")
            text = worksheet(source, raw, form.sheet) if is_workbook else as_utf8(source, raw, form.encoding)
            table = _from_text(source, text, form, as_text or {}, headings)
        table.notes[:0], notes[:] = notes, []
        yield table


def _from_text(
    source: str, text: Text, form: Format, as_text: Mapping[str, Column | None], headings: Sequence[str]
) -> Table:
    rewritten = plain_table(source, cast(bytes, text)) if form.header is None else None
    return table_from_text(source, text if rewritten is None else rewritten, form, as_text, headings).without_totals()


def _refuse_unread(source: str, head: bytes) -> None:
    for pattern, what, remedy in _UNREAD:
        if re.match(pattern, head):
            raise InputError(f"{source} is {what}, which is not read; {remedy}")
