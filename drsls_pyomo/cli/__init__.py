"""The `drsls` command. Nothing heavy is imported until the arguments have been parsed."""

import io
import json
import logging
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from importlib import import_module

from ..errors import InputError
from .parser import build_parser
from .reply import BAD_INPUT, FAILED, Reply

_HOMES = {
    "experiment": "commissioning",
    "report": "commissioning",
    "sweep": "planning",
    "plan": "planning",
    "backtest": "planning",
}


class _Aside(io.StringIO):
    """Writes to standard error. Pyomo hangs if standard output has that stream's own file descriptor."""

    def write(self, text: str) -> int:
        return sys.stderr.write(text)


def _failure(code: int, message: str) -> Reply:
    print(f"drsls: error: {message}", file=sys.stderr)
    return Reply({"status": "error", "message": message}, "", code)


def _run(arguments: list[str]) -> Reply:
    try:
        options = build_parser().parse_args(arguments)
        out = sys.stdout
        with redirect_stdout(_Aside()):  # whatever a library prints is not a result
            if options.command == "run":
                from .run import run

                return run(options, out)
            module = import_module(f".{_HOMES.get(options.command, 'commands')}", __name__)
            reply: Reply = getattr(module, options.command)(options)
            return reply
    except InputError as error:
        return _failure(BAD_INPUT, str(error))
    except KeyboardInterrupt:
        return _failure(FAILED, "interrupted")
    except MemoryError:
        return _failure(FAILED, "out of memory; reduce horizon, or set data.max_samples")
    except Exception as error:
        traceback.print_exc()
        return _failure(FAILED, f"a fault in drsls itself: {type(error).__name__}: {error}")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    log = logging.getLogger("drsls_pyomo")
    handler = logging.StreamHandler(sys.stderr)
    log.addHandler(handler)
    try:
        reply = _run(arguments)
    finally:
        log.removeHandler(handler)
    text = json.dumps(reply.content, allow_nan=False) if "--json" in arguments and reply.content else reply.text
    if text:
        encoding = sys.stdout.encoding or "utf-8"
        with suppress(BrokenPipeError):
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    return reply.code
