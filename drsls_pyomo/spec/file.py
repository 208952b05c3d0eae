"""Read a problem from its TOML file."""

import json
import logging
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..data.decode import read_text
from ..data.reader import expand, read_logs
from ..errors import InputError
from ..support.files import PathLike
from .feedback import Feedback
from .model_keys import model_source
from .schema import DataKeys, FileKeys, parse
from .sizes import check_horizon

log = logging.getLogger("drsls_pyomo")

_SAMPLING_KEYS = {"stride", "scale", "max_samples", "seed", "outliers"}
_SLIPS = {
    r"(?i)true|false": "Write true and false in small letters",
    r"[-+]?\.\d": "Write a 0 before the decimal point, as in 0.2",
    r"\.(\D|$)": "Write a digit after the decimal point, as in 2.0",
    "[\u201c\u201d\u201e\u2018\u2019]": 'That is a curly quote, as word processors write them; type a straight "',
    "[\u00a0\u202f\u2009\u200b]": "That is a no-break space, as text from a web page has; type a plain one",
    "[\u2212\u2013]": "That is a typographic minus; type a plain -",
    r",\d": "Write numbers with a decimal point, and no comma",
}


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _likely_slip(text: str, message: str) -> str:
    """What is wrong at the place that the parser names, if it is one of the usual slips."""
    if not (place := re.search(r"at line (\d+), column (\d+)", message)):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    return next((f". {advice}" for slip, advice in _SLIPS.items() if re.match(slip, line[int(place[2]) - 1 :])), "")


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if any(sign.encode() not in path.read_bytes() for sign in set(text) if not sign.isascii()):
        log.warning("note: %s is not UTF-8, so names outside ASCII may be garbled; save it as UTF-8", path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_likely_slip(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: its arrays or tables are nested too deeply") from None


def _read_keys(path: Path) -> tuple[dict[str, Any], FileKeys]:
    raw = read_toml(path)
    with blaming(path):
        keys = parse(FileKeys, raw)
        is_sampled = keys.ambiguity.bound == "sampled" or (
            keys.ambiguity.bound is None and keys.ambiguity.kappa is None
        )
        outputs = keys.data.states or keys.data.outputs or []
        is_free = keys.feedback is None and not is_sampled
        check_horizon(len(outputs), len(keys.data.inputs), keys.horizon, Feedback() if is_free else None)
        if isinstance(keys.model.file, str):
            raw["model"]["file"] = path.parent / keys.model.file.replace("\\", "/")
    return raw, keys


def _data_keys(path: Path, raw: dict[str, Any], keys: FileKeys) -> DataKeys:
    """A saved model says which columns it reads, and how, where the file does not."""
    with blaming(path):
        if keys.model.file is None or not (model := model_source(raw["model"])[1]):
            return keys.data
    known = {"inputs": list(model.inputs), "disturbances": list(model.disturbances)}
    known |= ({} if keys.data.states else {"outputs": list(model.outputs)}) | json.loads(model.log_keys)
    return keys.data.model_copy(update={key: value for key, value in known.items() if key not in raw["data"]})


def _read_data(path: Path, keys: DataKeys, data: Any) -> Any:
    with blaming(path):
        if data is None:
            files = [keys.files] if isinstance(keys.files, str) else keys.files
            if not isinstance(files, list) or not all(isinstance(name, str) for name in files):
                raise InputError("data.files must be a list of paths or globs")
            data = expand([name.replace("\\", "/") for name in files], path.parent)
        return read_logs(data, **keys.model_dump(exclude=_SAMPLING_KEYS | {"files"}))


def read_problem_file(path: Path, data: Any) -> dict[str, Any]:
    """As the arguments of `make_problem`. `data` takes the place of its data.files."""
    raw, keys = _read_keys(path)
    tables = ("model", "cost", "constraints", "plant", "actuators", "feedback", "loop", "sensors")
    return {
        "data": _read_data(path, _data_keys(path, raw, keys), data),
        "items": keys.items and path.parent / keys.items.replace("\\", "/"),
        **keys.model_dump(include={"horizon", "x0", "u0"}),
        **keys.ambiguity.model_dump(),
        **keys.data.model_dump(include=_SAMPLING_KEYS),
        **{name: raw[name] for name in tables if name in raw},
    }


def load_runs(path: PathLike, files: Sequence[PathLike]) -> Any:
    """Other logs of the same plant, read with a problem file's `data` keys."""
    return _read_data(Path(path), _data_keys(Path(path), *_read_keys(Path(path))), list(files))
