"""MATLAB and Parquet files as tables, through SciPy and PyArrow."""

import io
import math
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..errors import InputError
from .archives import check_size
from .layout import check_width
from .table import Column, Table, table_from_frame

_MAT_HEADER = 128
_MAT_COMPRESSED = 15
_TALL = 4  # a matrix with fewer rows than so many times its columns is a parameter, and no log


def _unpacked_size(raw: bytes) -> int:
    """Each variable of a level 5 file begins with its type and its size, and so does a compressed one inside."""
    order: Literal["little", "big"] = "little" if raw[126:128] == b"IM" else "big"
    place = _MAT_HEADER
    total = 0
    while raw.startswith(b"MATLAB") and place + 8 <= len(raw):
        kind, size = (int.from_bytes(raw[at : at + 4], order) for at in (place, place + 4))
        if kind == _MAT_COMPRESSED:
            total += int.from_bytes(zlib.decompressobj().decompress(raw[place + 8 : place + 4096], 8)[4:], order)
        place += 8 + size
    return total


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Everything in a variable, with structs and cells opened, and a row for each sample."""
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _arrays(f"{name}.{key}" if name else key, item)
    elif isinstance(value, list):
        for number, item in enumerate(value, start=1):
            yield from _arrays(f"{name}_{number}", item)
    elif (array := np.atleast_1d(value)).dtype == object and all(isinstance(item, np.ndarray) for item in array.flat):
        yield from _arrays(name, list(array.flat))
    else:
        yield name, array.T if array.ndim == 2 and array.shape[1] > len(array) else array


def table_from_mat(source: str, raw: bytes, wanted: Sequence[Column] = ()) -> Table:
    """A vector is a column under its own name, and a matrix `y` gives y_1, y_2 and so on.

    The table has the length of the `wanted` arrays, or else the one that holds the most numbers.
    """
    from scipy.io import loadmat, whosmat

    try:
        check_size(f"{source}, unpacked,", _unpacked_size(raw))
        shapes = [shape for _, shape, kind in whosmat(io.BytesIO(raw)) if kind != "sparse"]
        check_size(f"{source}, unpacked,", 8 * sum(map(math.prod, shapes)))  # whole numbers are stored in fewer bytes
        listed = list(_arrays("", loadmat(io.BytesIO(raw), simplify_cells=True)))
        check_size(f"{source}, unpacked,", 8 * sum(array.size for _, array in listed))
    except InputError:
        raise
    except Exception as error:  # SciPy reports a damaged file in many ways
        raise InputError(f"{source} is not a readable MATLAB file: {error}") from None
    if len(arrays := dict(listed)) < len(listed):
        twice = Counter(name for name, _ in listed).most_common(1)[0][0]
        raise InputError(f"{source}: {twice!r} names both a variable and a part of a cell array; rename one of them")
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "fiub" and array.ndim <= 2}
    weights = Counter[int]()
    for array in numeric.values():
        is_tall = len(array) ** 2 >= _TALL * array.size
        weights[len(array)] += (array.size if is_tall else 1) * (len(array) > 2)
    if not any(weights.values()):
        raise InputError(
            f"{source} holds no vector or matrix of real numbers. MATLAB's tables, timetables and iddata objects "
            "cannot be read; export them with writetable, or save their columns as vectors"
        )
    asked = [name for column in map(str, wanted) for name in (column, column.rpartition("_")[0]) if name in numeric]
    rows = len(numeric[asked[0]]) if asked else weights.most_common(1)[0][0]
    rows += rows + 1 in weights  # inputs are often one sample shorter than outputs
    names = []
    columns = list[pd.Series]()
    for name, array in numeric.items():
        if rows - 1 <= len(array) <= rows:
            check_width(source, len(columns) + array.size // len(array))
            for number, column in enumerate(array.reshape(len(array), -1).T, start=1):
                full = name if array.ndim == 1 else f"{name}_{number}"
                names.append([full, *{full.rpartition(".")[2]} - {full, *numeric}])
                columns.append(pd.Series(column.astype(float)))
    frame = pd.DataFrame(dict(enumerate(columns)))
    table = Table(source, names, frame, np.arange(1, rows + 1), np.zeros(rows, bool), unit="row")
    if left := [name for name in arrays if name not in numeric or not rows - 1 <= len(numeric[name]) <= rows]:
        table.notes.append(f"{source}: left out {left[:8]}, which are not columns of {rows} real numbers")
    return table


def table_from_parquet(source: str, raw: bytes) -> Table:
    try:
        import pyarrow
        from pyarrow import compute, parquet
    except ImportError:
        raise InputError(
            f"{source} is a Parquet file; run `pip install pyarrow` (the parquet extra), or export CSV"
        ) from None
    try:
        stored = parquet.ParquetFile(io.BytesIO(raw))
        check_width(source, stored.metadata.num_columns)
        check_size(f"{source}, unpacked,", 8 * stored.metadata.num_rows * stored.metadata.num_columns)
        groups = map(stored.metadata.row_group, range(stored.num_row_groups))
        check_size(f"{source}, unpacked,", size := sum(group.total_byte_size for group in groups))
        flat = [field for field in stored.schema_arrow if not field.type.num_fields]
        wide = sum(field.type.byte_width for field in flat if pyarrow.types.is_fixed_size_binary(field.type))
        check_size(f"{source}, unpacked,", wide * stored.metadata.num_rows)
        texts = [field.name for field in flat if str(field.type).endswith(("string", "binary"))]
        # One long text may stand for millions of cells, so texts are measured before they are spelt out.
        read = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=texts).read([field.name for field in flat])
        for chunk in (chunk for name in texts for chunk in read[name].chunks):
            size += compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
        check_size(f"{source}, unpacked,", size)
        frame = read.cast(pyarrow.schema(flat, stored.schema_arrow.metadata)).to_pandas()
    except InputError:
        raise
    except Exception as error:  # PyArrow has errors of its own for each kind of damage
        raise InputError(f"{source} is not a readable Parquet file: {error}") from None
    table = table_from_frame(frame, source, with_plain_index=False)
    if nested := [field.name for field in stored.schema_arrow if field.type.num_fields]:
        table.notes.append(f"{source}: left out {nested[:8]}, which hold lists or records")
    return table
