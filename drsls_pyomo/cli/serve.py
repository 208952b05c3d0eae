"""`drsls run`: one JSON object in on each line, and one out. A saved loop needs NumPy and highspy alone here too."""

import json
import math
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..errors import InputError, suggestion
from ..loop.running import Loop
from ..support.files import parse_json, starts_as_json
from .reply import Reply

MAX_LINE_BYTES = 2**20
_ARGUMENTS = ("x", "x_ref", "applied", "disturbances")


def open_loop(path: str) -> Loop:
    if starts_as_json(path):
        return Loop.load(path)
    from ..problem.file import load_problem

    return Loop(load_problem(path))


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


def _answer(loop: Loop, line: str | bytes, number: int) -> dict[str, Any]:
    try:
        u = loop.step(**parse_line(line))
    except InputError as error:  # this is no step: the input stays where it is
        return {"u": loop._held_input.tolist(), "status": "error", "message": f"line {number}: {error}"}
    return {"u": u.tolist(), "status": loop.status, "drifting": loop.drifting}


class _Stop:
    """Ctrl-C and SIGTERM end the run between two steps, so that a loop is never saved half way through one."""

    def __init__(self) -> None:
        self.asked = self.stepping = False

    def __call__(self, *_: object) -> None:
        self.asked = True
        if not self.stepping:
            raise KeyboardInterrupt

    @contextmanager
    def listening(self) -> Iterator[None]:
        may_listen = threading.current_thread() is threading.main_thread()
        kinds = (signal.SIGINT, signal.SIGTERM) if may_listen else ()
        earlier = {kind: signal.signal(kind, self) for kind in kinds}
        try:
            yield
        finally:
            for kind, handler in earlier.items():
                signal.signal(kind, handler)


def run(options: Namespace, out: IO[str]) -> Reply:
    if options.save and Path(options.save).is_file() and not starts_as_json(options.save):
        raise InputError(f"{options.save} exists and is no saved loop; choose another name for --save")
    loop, stop = open_loop(options.file), _Stop()
    if options.save:
        loop.save(options.save)
    with stop.listening(), suppress(KeyboardInterrupt, BrokenPipeError):
        for number, line in enumerate(_lines(getattr(sys.stdin, "buffer", sys.stdin)), start=1):
            stop.stepping = True
            print(json.dumps(_answer(loop, line, number)), file=out, flush=True)
            stop.stepping = False
            if stop.asked:
                break
    if options.save:
        loop.save(options.save)
    return Reply({}, "")
