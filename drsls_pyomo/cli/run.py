"""`drsls run`: one JSON object in on each line, and one out. A saved loop needs NumPy and highspy alone here too."""

import codecs
import copy
import io
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..deploy.running import Checkpointer, check_save_path, claiming, lock_beside, open_loop, operated
from ..errors import InputError, suggestion
from ..support.arrays import as_count
from ..support.files import parse_json
from .reply import DONE, FAILED, Reply

MAX_LINE_BYTES = 2**20
_ARGUMENTS = (
    "x",
    "x_ref",
    "applied",
    "disturbances",
    "prices",
    "limits",
    "u_ref",
    "time",
    "seen",
    "open_orders",
    "reset",
    "acknowledge",
)


def _lines(stream: IO[Any]) -> Iterator[str | bytes]:
    """Of an overlong line only the beginning is kept, which is enough to refuse it."""
    if hasattr(stream, "peek") and stream.peek(2)[:2] in (
        codecs.BOM_UTF16_LE,
        codecs.BOM_UTF16_BE,
    ):  # as PowerShell writes
        stream = io.TextIOWrapper(stream, "utf-16", errors="replace")
    while line := stream.readline(MAX_LINE_BYTES + 1):
        rest = line
        while len(rest) > MAX_LINE_BYTES and rest[-1:] not in ("\n", b"\n"):
            rest = stream.readline(MAX_LINE_BYTES + 1)
        yield line


def _with_gaps(value: Any, depth: int = 2) -> Any:
    """JSON has no NaN, so null stands for a missing reading."""
    if isinstance(value, dict) and depth:
        return {name: _with_gaps(item, depth - 1) for name, item in value.items()}
    if isinstance(value, list) and depth:
        return [_with_gaps(item, depth - 1) for item in value]
    return math.nan if value is None else value


def parse_line(line: str | bytes) -> dict[str, Any]:
    """The arguments of `Loop.step`, which checks their values."""
    if len(line) > MAX_LINE_BYTES:
        raise InputError(f"it is past the size limit of {MAX_LINE_BYTES >> 20} MiB")
    content = parse_json(line, "it")
    if not isinstance(content, dict):
        raise InputError('it must be a JSON object, such as {"x": [1.5, 2.0]}')
    if unknown := [key for key in content if key not in _ARGUMENTS]:
        raise InputError(f"unknown key {unknown[0]!r:.40}. {suggestion(unknown[0][:40], _ARGUMENTS)}")
    if content.get("x") is None:
        raise InputError("x is missing; write null in the place of each reading that is not there")
    return {
        key: value if key in ("prices", "limits", "time", "open_orders") else _with_gaps(value)
        for key, value in content.items()
        if value is not None
    }


def _answer(keeper: Checkpointer, line: str | bytes, number: int) -> dict[str, Any]:
    try:
        arguments = parse_line(line)
        loop = keeper.loop
        if not isinstance(is_reset := arguments.pop("reset", False), bool):
            raise InputError('reset must be true or false: {"reset": true, "x": [1.5], "applied": [40]}')
        if not isinstance(is_acknowledged := arguments.pop("acknowledge", False), bool):
            raise InputError("acknowledge must be true or false")
        if is_reset or is_acknowledged:  # on a copy, since the step may still refuse its arguments
            loop = copy.copy(loop)
        if is_acknowledged:
            loop.acknowledge()
        if is_reset:
            loop.reset(arguments["x"], arguments.get("applied"))
        u = loop.step(**{"time": operated(loop).time_for_a_line(number == 1)} | arguments)
    except InputError as error:  # this is no step: the input stays where it is, and nothing is ordered
        held = operated(keeper.loop).admitted(None if keeper.loop.KIND == "loop" else np.zeros(len(keeper.loop.inputs)))
        return {"u": held.tolist(), "status": "error", "message": f"line {number}: {error}"}
    keeper.loop = loop
    return {"u": u.tolist(), "status": loop.status, "drifting": loop.drifting, "alarms": list(map(vars, loop.alarms))}


def _say(keeper: Checkpointer, content: dict[str, Any], out: IO[str]) -> None:
    try:
        with keeper.waiting():  # for a reader that has stalled
            print(json.dumps(content), file=out, flush=True)
    except (KeyboardInterrupt, OSError):
        with suppress(OSError, ValueError), Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), out.fileno())  # or Python would try again at its exit
        raise


def _serve(keeper: Checkpointer, out: IO[str]) -> None:
    lines = enumerate(_lines(getattr(sys.stdin, "buffer", sys.stdin)), start=1)
    while True:
        with keeper.waiting():
            number, line = next(lines, (0, ""))
        if not number:
            return
        _say(keeper, _answer(keeper, line, number), out)
        keeper.stepped()
        keeper.loop.idle()


def _check_options(options: Namespace) -> None:
    if not options.site and (
        options.write or options.record or options.experiment or options.wait or options.steps is not None
    ):
        raise InputError("--write, --steps, --record, --experiment and --wait need --site")
    if options.steps is not None:
        as_count(options.steps, "--steps")
    if options.experiment and (options.file or options.save):
        raise InputError("--experiment needs no model: leave out FILE and --save")
    if options.experiment and not (options.write and options.record):
        raise InputError("--experiment moves the inputs and records the log, so it needs --write and --record")
    if not (options.experiment or options.file):
        raise InputError("the following arguments are required: FILE. See `drsls run --help`")
    check_save_path(options.save)


def run(options: Namespace, out: IO[str]) -> Reply:
    _check_options(options)
    kept = options.record if options.experiment else options.save
    with claiming({lock_beside(kept): kept} if kept else {}):
        if options.site:
            from .on_site import run_on_site

            return run_on_site(options, out)
        try:
            with suppress(BrokenPipeError), (keeper := Checkpointer(open_loop(options.file), options.save)).running():
                _serve(keeper, out)
        except OSError as error:
            print(
                f"drsls: error: the run ended, since it cannot read or write a line: {error.strerror}", file=sys.stderr
            )
            return Reply({}, "", FAILED)
    return Reply({}, "", FAILED if keeper.has_failed else DONE)
