"""Read a problem from its TOML file."""

import logging
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..logs.decode import read_text
from ..logs.reader import expand, read_logs
from ..logs.trajectories import Trajectories
from ..support.files import PathLike
from .assemble import make_problem
from .definition import Problem
from .feedback import Feedback
from .schema import DataKeys, FileKeys, parse
from .sizes import check_horizon

log = logging.getLogger("drsls_pyomo")

_SAMPLING_KEYS = {"stride", "scale", "max_samples", "seed", "outliers"}


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    text, note = read_text(path)
    if note:
        log.warning("note: %s", note)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: its arrays or tables are nested too deeply") from None


def _read_keys(path: Path) -> tuple[dict[str, Any], FileKeys]:
    raw = read_toml(path)
    with blaming(path):
        keys = parse(FileKeys, raw)
        is_free = keys.feedback is None and keys.ambiguity.bound != "sampled"
        check_horizon(len(keys.data.states), len(keys.data.inputs), keys.horizon, Feedback() if is_free else None)
    return raw, keys


def _read_data(path: Path, keys: DataKeys, data: Any) -> Trajectories:
    with blaming(path):
        if data is None:
            files = [keys.files] if isinstance(keys.files, str) else keys.files
            if not isinstance(files, list) or not all(isinstance(name, str) for name in files):
                raise InputError("data.files must be a list of paths or globs")
            data = expand([name.replace("\\", "/") for name in files], path.parent)
        return read_logs(data, **keys.model_dump(exclude=_SAMPLING_KEYS | {"files"}))


def load_problem(path: PathLike, data: Any = None) -> Problem:
    """Read a problem file.

    Args:
        path: The TOML file.
        data: Paths or pandas frames, to take the place of its `data.files`.

    Example:
        >>> drsls.load_problem("models/paper.toml").horizon
        10
    """
    path = Path(path)
    raw, keys = _read_keys(path)
    trajectories = _read_data(path, keys.data, data)
    with blaming(path):
        return make_problem(
            trajectories,
            horizon=keys.horizon,
            x0=keys.x0,
            model=raw["model"],
            cost=raw["cost"],
            constraints=raw.get("constraints", ()),
            kappa=keys.ambiguity.kappa,
            bound=keys.ambiguity.bound,
            u0=keys.u0,
            plant=raw.get("plant"),
            actuators=raw.get("actuators"),
            feedback=raw.get("feedback"),
            loop=raw.get("loop"),
            sensors=raw.get("sensors"),
            **keys.data.model_dump(include=_SAMPLING_KEYS),
        )


def load_runs(path: PathLike, files: Sequence[PathLike]) -> Trajectories:
    """Other logs of the same plant, read with a problem file's `data` keys."""
    return _read_data(Path(path), _read_keys(Path(path))[1].data, list(files))
