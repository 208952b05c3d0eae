"""Write a loop's C files: the hand-written ones under its prefix, and one that holds its numbers."""

import logging
import math
import re
import textwrap
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...bound_table import BOUNDS
from ...control.handle import Handle
from ...core.face import Loop
from ...core.task import PIECE
from ...errors import InputError
from ...support.files import PathLike, replacing_together
from .recording import recorded_run
from .tables import Numbers, design_numbers, groups_of

log = logging.getLogger("drsls_pyomo")

DEFAULT_PREFIX = "drsls"
_STEM = "drsls_loop"
_WORD = 8  # bytes: no number or pointer takes more, padding included


def _source(name: str) -> str:
    """With the sources that it includes written into it."""
    text = (resources.files(__package__) / "c" / name).read_text("utf-8")
    text = re.sub(r"/\* clang-format o\w+ \*/\n", "", text)
    return re.sub(r'#include "(\w+\.c)"', lambda found: _source(found[1]), text).rstrip() + "\n"


def _literal(text: str) -> str:
    """A C string that is harmless inside a comment too."""
    return (
        '"'
        + "".join(
            chr(b) if re.match(r"[\w .,:()%+-]", chr(b), re.ASCII) else f"\\{b:03o}"
            for b in text.encode("utf-8", "replace")
        )
        + '"'
    )


def _number(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(int(value))
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return str(value)


def _entries(value: Any) -> np.ndarray:
    """C has no empty array."""
    array = np.ravel(value)
    return (array if array.dtype.kind == "f" else array.astype(np.int32)) if array.size else np.zeros(1, array.dtype)


def _definitions(numbers: Numbers) -> Iterator[str]:
    for name, value in numbers.items():
        if np.isscalar(value):
            yield f"#define {name} {_number(value)}"
            continue
        entries = _entries(value)
        kind = "double" if entries.dtype.kind == "f" else "int"
        listed = ", ".join(map(_number, entries))
        yield textwrap.fill(
            f"static const {kind} {name}[] = {{{listed}}};", 120, subsequent_indent="    ", break_on_hyphens=False
        )


def _ram_bytes(sizes: Numbers) -> int:
    """At most, from the declarations in the header."""
    header = re.sub(r"/\*.*?\*/", "", _source(f"{_STEM}.h"), flags=re.S)
    known = {"double": _WORD, "int": _WORD}

    def length(text: str) -> int:
        """Of an array: a sum of products."""
        summands = (part.replace("DRSLS_", "").split("*") for part in text.split("+"))
        return sum(math.prod(int(sizes.get(factor.strip(), factor)) for factor in part) for part in summands)

    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", header, re.S):
        known[name] = sum(
            known[kind] * length(count or "1")
            for kind, fields in re.findall(r"(?:const )?(\w+) ([^;]+);", body)
            for count in re.findall(r"\w+(?:\[(.*?)\])?", fields)
        )
    return known[_STEM]


def _check_covered(handle: Handle) -> None:
    design = handle.design
    schedule = handle.schedule
    faults = {
        "an instance's own rows and variables": design.lp.scripted,
        'the back-offs of a proof; set ambiguity.bound = "sampled"': BOUNDS[design.backoffs.bound].kind == "proof",
        "cost.a; state the cost with Q, R, move and price": (design.rows.roles == PIECE).any(),
        "a forecast from a history, which could not go on learning there": design.estimator.overlap.any(),
        "an output that has been let go; give it a set point": np.isnan(schedule.set_points).any(),
    }
    for fault in filter(faults.get, faults):
        raise InputError(f"the step in C does not cover {fault}")
    previews = [schedule.set_points[1:], schedule.input_references, *(one.values for one in schedule.previews)]
    if max(map(len, previews)) > design.horizon:
        log.warning("note: the loop holds a preview past its horizon. The C code starts with one horizon of it")
    if handle.loop.learns:
        log.warning(
            "note: the C code does not learn (loop.learn). It has the model and the back-offs as they now stand"
        )


def _numbers_file(handle: Handle, prefix: str) -> tuple[str, dict[str, int]]:
    design = handle.design
    upper = prefix.upper()
    (sizes, numbers) = design_numbers(handle)
    memory = {
        "constant_bytes": sum(_entries(value).nbytes for value in numbers.values() if not np.isscalar(value)),
        "ram_bytes": _ram_bytes(sizes),
    }
    prices, limits = ([group.title for group in groups] for groups in groups_of(design))
    lists = {
        "output": design.states,
        "input": design.inputs,
        "disturbance": design.disturbances,
        "price": prices,
        "limit": limits,
    }
    lines = [
        f"/* The numbers of one loop, from drsls-pyomo {__version__}. Export again in place of editing them.",
        " *",
        f" * Memory: {memory['constant_bytes']:,} bytes of constants beside the code,",
        f" * and at most {memory['ram_bytes']:,} bytes of RAM for each {prefix}_loop.",
        " *",
        *(
            f" * {kind} {number}: {_literal(name)}"
            for kind, names in lists.items()
            for number, name in enumerate(names)
        ),
        " */",
        *_definitions({f"{upper}_{name.upper()}": size for name, size in (sizes | memory).items()}),
        f"\n#ifdef {upper}_WITH_DESIGN",
        *_definitions(numbers),
        f"#endif\n\n#ifdef {upper}_WITH_RECORDING",
        *_definitions(recorded_run(handle)),
        "#endif\n",
    ]
    return "\n".join(lines), memory


def export_c(loop: Loop, path: PathLike, prefix: str = DEFAULT_PREFIX) -> dict[str, Any]:
    """Write the loop as C99: the source at `path`, and beside it a header, the numbers and a self-test.

    Args:
        loop: It is left as it is. The C code starts with its present set point, prices and limits.
        path: Ends in `.c`. Its folder is made if need be, and all four files are replaced, or none.
        prefix: Of every public name, so that two loops can live in one program.

    Returns:
        The `files`, and the `constant_bytes` and `ram_bytes` that the loop needs.
    """
    target = Path(path)
    if not re.fullmatch(r"[\w.-]+\.c", target.name, re.ASCII):
        raise InputError(f"{path} must end in .c, and its name must hold only letters, digits, '_', '-' and '.'")
    if not re.fullmatch(r"[a-z][a-z0-9_]{0,19}", prefix):
        raise InputError(
            f"the prefix must be up to 20 small letters, digits and '_', a letter first, not {prefix!r:.40}"
        )
    if loop.KIND != "loop":
        raise InputError(
            "a loop that plans from a history is not exported to C, where its forecast "
            "could not go on learning. Run it "
            "with `drsls run`, or call `drsls plan` once a step"
        )
    _check_covered(handle := Handle(loop))

    def renamed(name: str) -> str:
        files = rf"{_STEM}(?=(?:_numbers)?\.[ch]\b)"
        names = {"drsls_": f"{prefix}_", "DRSLS_": f"{prefix.upper()}_", _STEM: target.stem}
        return re.sub(f"{files}|drsls_|DRSLS_", lambda found: names[found[0]], _source(name))

    numbers, memory = _numbers_file(handle, prefix)
    texts = {
        target.name: renamed(f"{_STEM}.c"),
        f"{target.stem}.h": renamed(f"{_STEM}.h"),
        f"{target.stem}_numbers.h": numbers,
        f"selftest_{target.name}": renamed("selftest.c"),
    }
    with replacing_together(target.parent) as scratch_for:
        for name, text in texts.items():
            scratch_for(name).write_text(text, encoding="ascii")
    return {"files": [str(target.parent / name) for name in texts], **memory}
