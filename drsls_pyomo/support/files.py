"""Writing results so that a file is either whole or untouched."""

import csv
import errno
import glob
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from ..errors import InputError

PathLike = str | os.PathLike[str]
FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
MAX_STORED_BYTES = 2**28
_NAME_IN_SCRATCH = 48  # characters, so that a long name stays within the file system's limit


class WriteError(InputError):
    def __init__(self, cause: OSError, path: Path) -> None:
        super().__init__(f"cannot write {path}: {cause.strerror}")
        self.cause = cause


def make_folder(path: PathLike) -> Path:
    """Create an output folder, or say why it cannot be used."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} as an output folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write in {folder}: permission denied")
    return folder


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once the block has succeeded."""
    with replacing_together(Path(path).parent) as scratch_for:
        yield scratch_for(Path(path).name)


@contextmanager
def replacing_together(folder: PathLike, stale: Sequence[str] = ()) -> Iterator[Callable[[str], Path]]:
    """Yield a function from a file's name to its scratch path. All replace their files, or none does.

    Files named in `stale` belong to the earlier set, and go with it unless they are written again.
    """
    home = make_folder(folder)
    scratches = dict[Path, Path]()

    def scratch_for(name: str) -> Path:
        return scratches.setdefault(home / name, _scratch(home / name))

    try:
        yield scratch_for
        for scratch in scratches.values():  # or a power cut could leave the new name on an empty file
            with scratch.open("rb+") as stream:
                os.fsync(stream.fileno())
        _swap(scratches, [home / name for name in stale])
    except (OSError, WriteError) as error:  # a writer that was given a scratch path would name that
        cause = error if isinstance(error, OSError) else error.cause
        raise WriteError(cause, next(reversed(scratches), home)) from None
    finally:
        for scratch in scratches.values():
            scratch.unlink(missing_ok=True)


def _scratch(target: Path) -> Path:
    return target.parent / f".{target.name[:_NAME_IN_SCRATCH]}.{uuid4().hex}{target.suffix.lower()}"


def clear_scratch(path: PathLike) -> None:
    """Remove what a killed writer of that file left behind."""
    target = Path(path)
    for scratch in target.parent.glob(f".{glob.escape(target.name[:_NAME_IN_SCRATCH])}.{'[0-9a-f]' * 32}*"):
        with suppress(OSError):
            scratch.unlink()


def _swap(scratches: dict[Path, Path], stale: list[Path]) -> None:
    """Each name always holds a whole file. The old ones are copied first, so that a failure can put them back."""
    if folders := [target for target in scratches if target.is_dir()]:
        raise InputError(f"cannot write {folders[0]}: it is a folder")
    is_single = len(scratches) == 1 and not stale  # one rename cannot fail half way
    copies = {target: _scratch(target) for target in scratches if target.is_file() and not is_single}
    placed = []
    try:
        for target, copy in copies.items():
            shutil.copy2(target, copy)
        for target, scratch in scratches.items():
            placed.append(scratch.replace(target))
    except BaseException:
        for target in placed:
            if target in copies:
                copies[target].replace(target)
            else:
                target.unlink()
        raise
    finally:
        for copy in copies.values():
            copy.unlink(missing_ok=True)
    for target in set(stale) - scratches.keys():
        target.unlink(missing_ok=True)


def parse_json(text: str | bytes, source: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{source} is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{source} is not valid JSON: {error}") from None


def starts_as_json(path: PathLike) -> bool:
    """Whether a file opens a JSON object, as no TOML file can. False if it cannot be read."""
    try:
        with Path(path).open("rb") as stream:
            return stream.read(4096).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
    except OSError:
        return False


def read_stored(path: PathLike, what: str, newest: int) -> dict[str, Any]:
    """The content of a file that this package wrote, in a format version up to `newest`."""
    try:
        if Path(path).stat().st_size > MAX_STORED_BYTES:
            raise InputError(f"{path} is past the size limit of {MAX_STORED_BYTES >> 20} MiB for a {what} file")
        stored = parse_json(Path(path).read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not isinstance(stored, dict) or "format_version" not in stored:
        raise InputError(f"{path} is not a {what} file: it has no format_version")
    version = stored["format_version"]
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: format_version must be a whole number of at least 1, not {version!r:.40}")
    if version > newest:
        raise InputError(f"{path} has format_version {version}, and this release reads {newest}; upgrade drsls-pyomo")
    return stored


def plain(value: Any) -> Any:
    """`value` in strict JSON's types: arrays become lists, and NaN and infinity become null."""
    if hasattr(value, "isoformat"):
        return value.isoformat()
    if hasattr(value, "to_numpy") and hasattr(value, "keys") and all(isinstance(label, str) for label in value.keys()):  # noqa: SIM118
        value = dict(value.items())
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, value: Any, indent: int | None = 1) -> None:
    write_text(path, json.dumps(plain(value), indent=indent, ensure_ascii=False) + "\n")


def inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if risky else cell


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]], columns: Sequence[str] = ()) -> None:
    columns = columns or list(dict.fromkeys(key for row in rows for key in row))
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(inert, columns))
        writer.writerows([inert(plain(row.get(column))) for column in columns] for row in rows)
