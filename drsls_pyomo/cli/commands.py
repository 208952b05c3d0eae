"""One function for each command. Each imports only what it needs, to start quickly."""

import logging
import re
import shlex
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..spec.file import load_runs
from ..stating import load_problem
from ..support.files import make_folder, plain, starts_as_json, write_csv, write_json, write_text
from . import report, text
from .parser import EXAMPLES
from .reply import DONE, FAILED, INFEASIBLE, Reply

log = logging.getLogger("drsls_pyomo")


def _folder(options: Namespace) -> Path | None:
    """Made before the work, so that a bad path costs no time."""
    return None if options.out is None else make_folder(options.out)


def _save_plots(folder: Path, **plots: Callable[[Any], Any]) -> None:
    from .. import plots as module
    from ..plots.style import save_figure

    for name, draw in plots.items():
        save_figure(draw(module), folder / f"{name}.png")


def _in_flags(message: str, options: Namespace) -> str:
    """There is no problem file yet, so advice on one of its keys names the option in its place."""
    message = re.sub(
        r'data\.keep = \{ "(.*?)" = "(.*?)" \}', lambda m: f"--keep {shlex.quote(f'{m[1]}={m[2]}')}", message
    )
    message = message.replace("leave out data.time", "give --no-time")
    return re.sub(r"\bdata\.(\w+)", lambda m: "--" + m[1].replace("_", "-") if m[1] in options else m[0], message)


def _typed(options: Namespace) -> str:
    """The `init` command, without its states and inputs."""
    words = ["drsls", "init", *options.logs]
    for key, value in vars(options).items():
        is_default = value is False or value in (None, [], "problem.toml")
        if is_default or key in ("command", "logs", "states", "inputs", "json", "sign"):
            continue
        words.append("--" + key.replace("_", "-"))
        if value is not True:
            words += map(str, value if isinstance(value, list) else [value])
    return shlex.join(words)


def _as_flag(found: re.Match[str]) -> str:
    return f"{found[0]}, or --sign {shlex.join(found.groups())} 1"


def _signs(stated: list[list[str]]) -> dict[str, dict[str, int]]:
    signs: dict[str, dict[str, int]] = {}
    for output, name, sign in stated:
        if sign not in ("1", "+1", "+", "-1", "-", "0"):
            raise InputError(f"--sign {output} {name} must end in 1, -1, or 0 for no effect, not {sign!r}")
        signs.setdefault(output, {})[name] = int({"+": "1", "-": "-1"}.get(sign, sign))
    return signs


def init(options: Namespace) -> Reply:
    from ..data.delimited import Format
    from ..spec.drafting.draft import Decided, draft_problem
    from ..spec.drafting.structure import Roles
    from ..support.arrays import as_count

    target = Path(options.out)
    target = target / "problem.toml" if target.is_dir() else target
    if target.exists() and not options.force:
        raise InputError(f"{target} exists; choose another name with --out, or replace it with --force")
    roles = Roles(**{field.name: getattr(options, field.name) for field in fields(Roles)})
    form = Format(**{field.name: getattr(options, field.name) for field in fields(Format)})
    horizon, downsample = (
        None if (given := getattr(options, key)) is None else as_count(given, f"--{key}")
        for key in ("horizon", "downsample")
    )
    keep: dict[str, Any] = {}
    for name, _, value in (pair.partition("=") for pair in options.keep):
        keep.setdefault(name, []).append(value)
    wishes = Decided(
        roles, form, options.no_time, horizon, downsample, options.step, keep, _signs(options.sign), _typed(options)
    )
    try:
        draft = draft_problem(options.logs, target, wishes)
    except InputError as error:
        raise InputError(_in_flags(str(error), options)) from None
    for note in draft.notes:
        log.warning("note: %s", _in_flags(note, options))
    for warning in draft.warnings:
        log.warning("warning: %s", re.sub(r'model\.signs = \{ "(.*?)" = \{ "(.*?)" = 1 \} \}', _as_flag, warning))
    write_text(target, draft.text)
    chosen = {"step": draft.step, "downsample": draft.pace.downsample, "horizon": draft.pace.horizon}
    content = {"status": "ok", "file": str(target), **vars(draft.roles), **chosen, "choices": draft.choices}
    content["warnings"] = draft.warnings
    return Reply(content, report.draft(target, vars(draft.roles), draft.choices))


def example(options: Namespace) -> Reply:
    from .examples import write_example

    target = write_example(options.name, Path(options.folder), options.force)
    return Reply(
        {"status": "ok", "file": str(target)},
        f"Wrote {target}. Now run: drsls {EXAMPLES[options.name].format(problem=target, folder=target.parent)}",
    )


def inspect(options: Namespace) -> Reply:
    from . import inspection

    problem = load_problem(options.problem, options.data)
    content, said = inspection.inspected(problem)
    if folder := _folder(options):
        write_json(folder / "inspect.json", content)
        _save_plots(folder, data=lambda plots: plots.plot_data(problem), model=lambda plots: plots.plot_model(problem))
        if problem.curves:
            _save_plots(folder, curves=lambda plots: plots.plot_curves(problem))
    return Reply(content, said)


def solve(options: Namespace) -> Reply:
    from ..design import driver

    problem = load_problem(options.problem, options.data)
    folder = _folder(options)
    settings = {key: getattr(options, key) for key in ("method", "bound", "solver", "gap", "time_limit")}
    result = driver.solve(problem, gammas=options.gamma, progress=True, **settings)
    if folder:
        result.save(folder)
        if controller := result.controller:
            _save_plots(
                folder,
                trajectories=lambda plots: plots.plot_trajectories(problem, controller),
                gamma_search=lambda plots: plots.plot_gamma_search(result),
                response=lambda plots: plots.plot_response(controller),
            )
    code = {"infeasible": INFEASIBLE, "error": FAILED}.get(result.status, DONE)
    if code == FAILED:
        log.warning("drsls: error: %s", result.message)
    return Reply(result.to_dict(), report.design(result, folder), code)


def _validate_loop(options: Namespace) -> Reply:
    from ..analysis.loop_validation import DEFAULT_RUNS, LEARNING_RUNS
    from ..analysis.loops import validate_loop
    from ..core.face import Loop

    problem = load_problem(options.problem)
    folder = _folder(options)
    loop = Loop(problem) if options.controller is None else Loop.load(options.controller)
    if options.data:  # the plants are drawn from those logs
        problem = load_problem(options.problem, options.data).replace(plant=None)
    runs = (LEARNING_RUNS if loop.learns else DEFAULT_RUNS) if options.runs is None else options.runs
    found = validate_loop(problem, loop, runs=runs, noise=options.noise, seed=options.seed)
    _report_validation(found, folder, validation=lambda plots: plots.plot_loop(problem, found))
    return Reply({"status": "ok", **found.to_dict()}, report.loop_validation(found))


def _report_validation(found: Any, folder: Path | None, **plots: Callable[[Any], Any]) -> None:
    for warning in found.warnings:
        log.warning("warning: %s", warning)
    if folder:
        write_json(folder / "validation.json", found.to_dict())
        _save_plots(folder, **plots)


def validate(options: Namespace) -> Reply:
    from ..analysis import validation
    from ..controller import Controller
    from ..core.face import is_loop_file

    if options.controller is None or is_loop_file(options.controller):
        return _validate_loop(options)
    controller = Controller.load(options.controller)
    problem = load_problem(options.problem)
    data = load_runs(options.problem, options.data) if options.data else None
    runs = validation.DEFAULT_RUNS if options.runs is None else options.runs
    found = validation.validate(problem, controller, data, runs=runs, noise=options.noise, seed=options.seed)
    _report_validation(
        found,
        _folder(options),
        validation=lambda plots: plots.plot_validation(found),
        validation_trajectories=lambda plots: plots.plot_trajectories(problem, found.runs),
    )
    return Reply({"status": "ok", **found.to_dict()}, report.validation(found))


def compare(options: Namespace) -> Reply:
    from ..analysis.comparing import compare as compare_solvers

    problem = load_problem(options.problem, options.data)
    folder = _folder(options)
    table = compare_solvers(
        problem, options.solvers, method=options.method, gammas=options.gamma, time_limit=options.time_limit
    )
    rows = plain(table.to_dict("records"))
    if folder:
        write_csv(folder / "solvers.csv", rows)
        _save_plots(folder, solvers=lambda plots: plots.plot_solvers(table))
    statuses = set(table["status"])
    if "optimal" in statuses:
        status = "ok"
        code = DONE
    else:
        status, code = ("infeasible", INFEASIBLE) if "infeasible" in statuses else ("error", FAILED)
    content = {"status": status, "disagreement": plain(table["disagreement"].max()), "results": rows}
    return Reply(content, text.table(rows), code)


def _export_loop(options: Namespace) -> Reply:
    from ..core.face import Loop
    from ..deploy.embedded.bundle import DEFAULT_PREFIX, export_c

    if options.gamma is not None or options.method != "rr":
        raise InputError("--gamma and --method belong to the paper's LP, and not to a loop in C")
    if starts_as_json(options.problem):
        if options.data:
            raise InputError("--data needs a problem file, and not a saved loop")
        loop = Loop.load(options.problem)
    else:
        problem = load_problem(options.problem, options.data)
        if (problem.arguments["loop"] or {}).get("learn"):
            raise InputError(
                f"{options.problem}: the step in C does not cover loop.learn. Leave it out, or let the loop learn "
                "under `drsls run --save FILE`, and export that file"
            )
        loop = Loop(problem)
    found = export_c(loop, options.file, DEFAULT_PREFIX if options.prefix is None else options.prefix)
    sizes = f"{found['constant_bytes']:,} bytes of constants and at most {found['ram_bytes']:,} of RAM"
    return Reply(
        {"status": "ok", "file": options.file, **found}, f"Wrote {', '.join(found['files'])}. The loop needs {sizes}"
    )


def export(options: Namespace) -> Reply:
    if Path(options.file).suffix == ".c":
        return _export_loop(options)
    from ..scripting import export as export_lp

    if options.prefix is not None:
        raise InputError("--prefix needs a file that ends in .c")
    problem = load_problem(options.problem, options.data)
    if options.method == "rr" and problem.kappa == "cv":
        raise InputError(
            f'{options.problem}: an LP needs a number for ambiguity.kappa; `drsls solve` shows what "cv" chooses'
        )
    if options.method == "rr" and problem.bound == "sharp" and problem.model.error:
        log.warning("note: the sharp bound is no single LP; this is the paper's")
    export_lp(problem, options.file, gamma=options.gamma, method=options.method)
    return Reply({"status": "ok", "file": options.file}, f"Wrote {options.file}")


def serve(options: Namespace) -> Reply:
    from ..deploy.site.connection import SCHEMES, adapter_module
    from ..deploy.site.keys import LEAST_PERIOD, MOST_PERIOD

    stand_in = adapter_module("stand_in", SCHEMES["opc.tcp"])
    target = Path(options.site)
    if not (0 <= options.port < 2**16 and LEAST_PERIOD <= options.period <= MOST_PERIOD):
        raise InputError(
            f"--port must lie from 0 to 65535, and --period from {LEAST_PERIOD:g} to {MOST_PERIOD:,.0f} seconds"
        )

    def announce(site_text: Callable[[str], str], schedule: str) -> None:
        beside = target.with_name(f"{target.stem}_schedule.csv")
        texts = {target: site_text(beside.name)} | ({beside: schedule} if schedule else {})
        for path, content in texts.items():
            if path.exists() and not options.force and (path.is_dir() or path.read_bytes() != content.encode()):
                raise InputError(f"{path} exists; choose another name with --site, or replace it with --force")
        for path, content in texts.items():
            write_text(path, content)
        log.warning(
            "Serving a simulated plant, until Ctrl-C. Try: %s",
            shlex.join(["drsls", "run", options.problem, "--site", options.site]),
        )

    with suppress(KeyboardInterrupt):
        stand_in.serve(load_problem(options.problem, options.data), options.port, options.period, announce)
    return Reply({"status": "ok"}, "")


def reproduce(options: Namespace) -> Reply:
    from ..reproduce.experiments import NOISE_READINGS
    from ..reproduce.outputs import redesign
    from ..reproduce.outputs import reproduce as run
    from ..support.executors import dask_executor, local_executor

    noises = list(NOISE_READINGS) if options.noise == "both" else [options.noise]
    pool = dask_executor(options.dask, options.workers) if options.dask else local_executor(options.workers)
    with pool as executor:
        summary = run(options.out, noises, options.models, options.seed, executor, progress=True)
        episodes = plain(redesign(options.out, options.models, options.seed, executor, progress=True))
    return Reply(
        {"status": "ok", "summary": summary, "episodes": episodes},
        text.paragraphs(text.table(summary), text.table(episodes), f"Figures and numbers are in {options.out}"),
    )
