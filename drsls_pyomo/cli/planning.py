"""`drsls plan`, `drsls sweep` and `drsls backtest`."""

import runpy
import tomllib
from argparse import Namespace
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..planning import backtest as backtesting
from ..planning import catalogue
from ..planning.problem import as_planning
from ..spec.file import load_runs
from ..stating import load_problem
from ..support.executors import dask_executor, local_executor
from ..support.files import make_folder, plain, replacing_together, write_csv
from ..support.words import counted
from . import text
from .reply import Reply


def _value(word: str) -> Any:
    try:
        return tomllib.loads(f"value = {word}")["value"]
    except tomllib.TOMLDecodeError:
        return word


def _grid(settings: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for key, _, values in (setting.rpartition("=") for setting in settings):
        if not key or not values:
            raise InputError(f"--grid takes KEY=VALUE,VALUE..., such as kappa=0,1,2, and not {key + values!r:.60}")
        grid.setdefault(key, []).extend(map(_value, values.split(",")))
    return grid


def _executor(options: Namespace) -> AbstractContextManager[Executor | None]:
    if options.dask:
        return dask_executor(options.dask, options.workers)
    return nullcontext() if options.workers is None else local_executor(options.workers)


def _saved(folder: str, name: str, frame: pd.DataFrame, figure: Any) -> str:
    with replacing_together(folder) as scratch_for:
        write_csv(scratch_for(f"{name}.csv"), frame.to_dict("records"))
        figure.savefig(scratch_for(f"{name}.png"), dpi=150)
    return f"Wrote {name}.csv and {name}.png in {folder}"


def _table(frame: pd.DataFrame) -> str:
    return text.grid(frame.itertuples(index=False), [name.replace(".", "\n", 1) for name in frame])


def sweep(options: Namespace) -> Reply:
    from ..analysis import sweeping
    from ..plots.planning import plot_sweep

    grid = _grid(options.grid)
    problem = load_problem(options.problem, options.data)
    held_out = load_runs(options.problem, options.held_out) if options.held_out else None
    make_folder(options.out)
    with _executor(options) as executor:
        frame = sweeping.sweep(problem, grid, held_out, executor)
    saved = _saved(options.out, "sweep", frame, plot_sweep(frame))
    return Reply({"status": "ok", "results": plain(frame.to_dict("records"))}, text.paragraphs(_table(frame), saved))


def _policy(place: str) -> tuple[str, Any]:
    file, _, name = place.rpartition(":")
    try:
        function = runpy.run_path(file).get(name) if file else None
    except OSError as error:
        raise InputError(f"--policy: cannot read {file}: {error.strerror}") from None
    if not callable(function):
        raise InputError(f"--policy takes FILE.py:FUNCTION, and {place!r} names no function")
    return name, function


def backtest(options: Namespace) -> Reply:
    from ..plots.planning import plot_backtest

    problem = as_planning(load_problem(options.problem, options.data), "a backtest")
    policies = dict(map(_policy, options.policy))
    if options.history:
        history = load_runs(options.problem, options.history)
        source = ", ".join(options.history)
    else:
        problem, history = backtesting.split_history(problem)
        source = "the second half of the history, after learning from the first"
    make_folder(options.out)
    with _executor(options) as executor:
        frame = backtesting.backtest(problem, history, policies, executor)
    means = backtesting.summary(problem, frame)
    saved = _saved(options.out, "backtest", frame, plot_backtest(problem, frame))
    title = f"The means over {frame['step'].max() + 1} steps of {source}:"
    return Reply(
        {"status": "ok", "results": plain(means.to_dict("records"))}, text.paragraphs(title, _table(means), saved)
    )


def plan(options: Namespace) -> Reply:
    target = Path(options.out)
    problem = as_planning(load_problem(options.problem, options.data), "plan")
    read = [
        options.problem,
        options.state,
        options.open_orders,
        problem.arguments["items"] and problem.items.source,
        *problem.history.files,
    ]
    if target.is_file() and any(name and Path(name).is_file() and target.samefile(name) for name in read):
        raise InputError(f"{target} is one of the files that are read; choose another name with --out")
    make_folder(target.parent)
    with _executor(options) as executor:
        orders = catalogue.plan(problem, options.state, options.open_orders, executor)
    rows = orders.reset_index().to_dict("records")
    write_csv(target, rows)
    totals = ", ".join(f"{orders[name].sum():,.6g} of {name}" for name in problem.inputs)
    when = problem.history.calendar.label(problem.history.end)
    flagged = orders[orders["status"] != "ok"]
    prices = orders.attrs["shadow_prices"]
    said = text.paragraphs(
        f"Wrote {target}: {counted(len(orders), 'item')} for {when}, with {totals} in all.",
        text.bullets(
            f"{counted(len(flagged), 'item')} to look at:",
            (f"{item}: {note}" for item, note in flagged["note"].head(10).items()),
        ),
        text.bullets(
            "One unit more of a shared limit would save:",
            (f"{abs(price):.4g} for {name!r}" for name, price in prices.items()),
        ),
    )
    return Reply({"status": "ok", "file": str(target), "shadow_prices": plain(prices), "orders": plain(rows)}, said)
