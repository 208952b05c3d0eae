"""`drsls experiment` and `drsls report`."""

import logging
import math
import re
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError, suggestion
from ..support.durations import lasting
from .reply import Reply

if TYPE_CHECKING:
    from ..data.trajectories import Trajectories

log = logging.getLogger("drsls_pyomo")

_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "day": 86400, "hour": 3600}
_SECONDS |= {"second": 1, "minute": 60}
_TIME = re.compile(r"\s*([\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)\s*", re.IGNORECASE)


def _positive(text: str, flag: str, example: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"{flag} needs a number above 0, as in {example}, not {text!r:.40}")
    return value


def _time(text: str, flag: str) -> tuple[float, bool]:
    """And whether it has a unit, so that it is in seconds."""
    number, unit = found.groups() if (found := _TIME.fullmatch(text)) else (text, "")
    length = _SECONDS.get(unit.lower() or "s") or _SECONDS.get(unit.lower().removesuffix("s"))
    if not length:
        raise InputError(f"{flag}: the unit of {text!r:.40} is not known; write one like 30s, 20min, 1.5h or 2d")
    return _positive(number, flag, "20min") * length, bool(unit)


def _sizes(options: Namespace) -> dict[str, float]:
    pairs = [pair.rpartition("=") for pair in options.size]
    sizes = {name: _positive(size, "--size", f"{options.inputs[0]}=2") for name, _, size in pairs}
    if list(sizes) == [""] and len(pairs) == 1:
        return dict.fromkeys(options.inputs, sizes[""])
    if unknown := [name for name in sizes if name not in options.inputs]:
        raise InputError(
            f"--size names {unknown[0]!r}, which is not among --inputs. {suggestion(unknown[0], options.inputs)}"
        )
    if absent := [name for name in options.inputs if name not in sizes]:
        raise InputError(f"--size lacks {absent[0]!r}; say how far it may move either way, as in {absent[0]}=2")
    return {name: sizes[name] for name in options.inputs}


def _logged(options: Namespace) -> "Trajectories":
    from ..data.delimited import Format
    from ..spec.drafting.draft import Decided, read_as_drafted
    from ..spec.drafting.structure import Roles

    try:
        return read_as_drafted(options.logs, Decided(Roles(options.states, options.inputs), Format())).logged
    except InputError as error:
        if str(error).startswith("cannot tell which"):
            raise InputError("cannot tell which columns of the log are the outputs; name them with --outputs") from None
        raise


def experiment(options: Namespace) -> Reply:
    from ..commissioning.binary_signals import STEPS_PER_SETTLING, plan_test
    from ..plots.reports import plot_test
    from ..spec.drafting.pace import settling_steps
    from ..support.files import replacing_together

    target = Path(options.out)
    sizes = _sizes(options)
    picture = target.with_name(f"{target.stem if target.suffix != '.png' else target.name}.png")
    if any(target.resolve() == Path(name).resolve() for name in options.logs):
        raise InputError(f"{target} is the log itself; choose another name with --out")
    given = {key: _time(text, f"--{key}") for key in ("settling", "step", "length") if (text := getattr(options, key))}
    times = {key: time for key, (time, _) in given.items()}
    in_seconds = any(unit for _, unit in given.values())
    source = "as given"
    if options.logs:
        data = _logged(options)
        if in_seconds and not data.in_seconds and not {"settling", "step"} <= times.keys():
            raise InputError(
                "the log's clock has no known unit; give both --settling and --step, or give times as plain numbers"
            )
        in_seconds |= data.in_seconds
        if "settling" not in times:
            steps, is_shown = settling_steps(data)
            times["settling"] = steps * (data.step or 1)
            source = "from the log's model" if is_shown else "a guess, since the log cannot show the plant"
        times.setdefault("step", data.step or 1)
    elif "settling" not in times:
        raise InputError("give a log, or the plant's settling time, as in --settling 20min")
    step = times.get("step") or float(f"{times['settling'] / STEPS_PER_SETTLING:.1g}")
    test = plan_test(sizes, times["settling"], step, times.get("length"))
    with replacing_together(target.parent) as scratch_for:
        test.save(scratch_for(target.name))
        plot_test(test, in_seconds).savefig(scratch_for(picture.name), dpi=150)
    length, hold, settling = (
        lasting(time / step, step, in_seconds) for time in (test.length, test.usual_hold, times["settling"])
    )
    text = (
        f"Wrote {target}, and its plot {picture}.\n"
        f"The test takes {length}, in {len(test.times)} steps of {lasting(1, step, in_seconds)}. "
        f"Each input is held for about {hold}.\n"
        f"That suits a settling time of {settling} ({source}).\n"
        f"Next: drsls run --site site.toml --experiment {target} --record log.csv --write"
    )
    content = {"status": "ok", "file": str(target), "plot": str(picture), "length": test.length, "step": step}
    return Reply(content | {"settling": times["settling"], "rows": len(test.times)}, text)


def report(options: Namespace) -> Reply:
    from ..commissioning.plan_review import review_plan, review_planning_loop
    from ..commissioning.review import review_loop, review_problem
    from ..core.face import Loop
    from ..planning.loop import PlanningLoop
    from ..planning.problem import PlanningProblem
    from ..stating import load_problem
    from ..support.files import make_folder, starts_as_json, write_text
    from .text import bullets, paragraphs

    target = Path(options.out)
    record = Path(options.record) if options.record else None
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must end in .html, as in report.html, and not {target.name!r}")
    if record and not record.is_file():
        raise InputError(f"--record: there is no file {record}")
    make_folder(target.parent)
    title = f"Report on {Path(options.file).name}"
    if starts_as_json(options.file):
        loop = Loop.load(options.file)
        found = (
            review_planning_loop(loop, title, record)
            if isinstance(loop, PlanningLoop)
            else review_loop(loop, title, record)
        )
    else:
        problem = load_problem(options.file)
        found = (
            review_plan(problem, title, record)
            if isinstance(problem, PlanningProblem)
            else review_problem(problem, title, record)
        )
    write_text(target, found.html())
    content = {"status": "ok", "file": str(target), "verdict": found.verdict, "concerns": found.concerns}
    said = bullets(found.verdict, dict.fromkeys(found.concerns + found.findings)) or found.verdict
    return Reply(content | {"findings": found.findings}, paragraphs(said, f"Wrote {target}"))
