"""`drsls run`: one JSON object in on each line, and one out. A saved loop needs NumPy and highspy alone here too."""

import copy
import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ..errors import InputError, suggestion
from ..loop.keeping import Keeper, check_save_path, open_loop
from ..loop.running import Loop
from ..support.files import parse_json
from .reply import FAILED, Reply

MAX_LINE_BYTES = 2**20
_ARGUMENTS = ("x", "x_ref", "applied", "disturbances", "prices", "limits", "u_ref", "reset")


def _lines(stream: IO[Any]) -> Iterator[str | bytes]:
    """Of an overlong line only the beginning is kept, which is enough to refuse it."""
    while line := stream.readline(MAX_LINE_BYTES + 1):
        rest = line
        while len(rest) > MAX_LINE_BYTES and rest[-1:] not in ("\n", b"\n"):
            rest = stream.readline(MAX_LINE_BYTES + 1)
        yield line


def _with_gaps(value: Any, depth: int = 2) -> Any:
    """JSON has no NaN, so null stands for a missing reading."""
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
    return {key: _with_gaps(value) for key, value in content.items() if value is not None}


def reply_to(loop: Loop, u: Any) -> dict[str, Any]:
    return {"u": u.tolist(), "status": loop.status, "drifting": loop.drifting, "alarms": list(map(vars, loop.alarms))}


def _answer(keeper: Keeper, line: str | bytes, number: int) -> dict[str, Any]:
    try:
        arguments, loop = parse_line(line), keeper.loop
        if not isinstance(is_reset := arguments.pop("reset", False), bool):
            raise InputError('reset must be true or false: {"reset": true, "x": [1.5], "applied": [40]}')
        if is_reset:  # on a copy, since the step may still refuse its arguments
            (loop := copy.copy(loop)).reset(arguments["x"], arguments.get("applied"))
        u = loop.step(**arguments)
    except InputError as error:  # this is no step: the input stays where it is
        return {"u": keeper.loop._held_input.tolist(), "status": "error", "message": f"line {number}: {error}"}
    keeper.loop = loop
    return reply_to(loop, u)


def say(keeper: Keeper, content: dict[str, Any], out: IO[str]) -> None:
    try:
        with keeper.waiting():  # for a reader that has stalled
            print(json.dumps(content), file=out, flush=True)
    except (KeyboardInterrupt, OSError):
        with suppress(OSError, ValueError), Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), out.fileno())  # or Python would try again at its exit
        raise


def _serve(keeper: Keeper, out: IO[str]) -> None:
    lines = enumerate(_lines(getattr(sys.stdin, "buffer", sys.stdin)), start=1)
    while True:
        with keeper.waiting():
            number, line = next(lines, (0, ""))
        if not number:
            return
        say(keeper, _answer(keeper, line, number), out)
        keeper.stepped()
        keeper.loop.idle()


def run(options: Namespace, out: IO[str]) -> Reply:
    check_save_path(options.save)
    if not options.site and (options.write or options.record or options.steps is not None):
        raise InputError("--write, --steps and --record need --site")
    try:
        with suppress(BrokenPipeError):
            if options.site:
                from .on_site import run_on_site

                run_on_site(options, out)
            else:
                with (keeper := Keeper(open_loop(options.file), options.save)).running():
                    _serve(keeper, out)
    except OSError as error:
        print(f"drsls: error: the run ended, since it cannot read or write a line: {error.strerror}", file=sys.stderr)
        return Reply({}, "", FAILED)
    return Reply({}, "")
