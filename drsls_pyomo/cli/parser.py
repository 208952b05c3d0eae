"""The command line's arguments."""

import argparse
from typing import NoReturn

from .. import __version__
from ..bound_table import robust_bounds
from ..errors import InputError

EXAMPLES = {  # with the command that comes next
    "stock": "report {problem}",
    "catalogue": "plan {problem} --state {folder}/catalogue_stock.csv --open-orders {folder}/catalogue_open_orders.csv",
    "reservoir": "backtest {problem}",
    "oven": "report {problem}",
    "house": "inspect {problem}",
    "paper": "solve {problem}",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _duration(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="drsls",
        description="Certified feedback controllers from logged trajectories.",
        epilog="Exit codes: 0 done, 2 bad input, 3 infeasible, 4 the solver failed or time ran out with no controller.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"drsls {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, data: str | None = "logs to read in place of data.files"
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary.capitalize() + ".", allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print one JSON object, also on failure")
        if data:
            sub.add_argument("problem", metavar="PROBLEM", help="the problem file (TOML)")
            sub.add_argument("--data", nargs="+", action="extend", metavar="FILE", help=data)
        return sub

    init = command("init", "write a commented problem file from a log's columns", None)
    init.add_argument("logs", nargs="+", metavar="LOG")
    init.add_argument("--out", default="problem.toml", metavar="FILE", help="default: problem.toml")
    init.add_argument("--force", action="store_true", help="replace the file if it exists")
    for key in ("horizon", "downsample"):
        init.add_argument(f"--{key}", type=int, help="default: chosen to span the plant's response")
    init.add_argument("--step", type=_duration, help="sets data.step; default: only where the log needs it")
    init.add_argument(
        "--keep", nargs="+", action="extend", default=[], metavar="COLUMN=VALUE", help="read only such rows"
    )
    init.add_argument("--no-time", action="store_true", help="take no column as the time")
    for role in ("states", "inputs", "disturbances"):
        flags = [f"--{role}", *["--outputs"] * (role == "states")]
        init.add_argument(*flags, nargs="+", type=_column, default=[], metavar="COLUMN", help="default: guessed")
    init.add_argument(
        "--sign",
        nargs=3,
        action="append",
        default=[],
        metavar=("OUTPUT", "INPUT", "SIGN"),
        help="1, -1, or 0 for no effect",
    )
    for role in ("run", "time", "tag", "value"):
        init.add_argument(f"--{role}", type=_column, metavar="COLUMN", help="default: guessed")
    for key in ("separator", "decimal", "encoding", "header", "sheet", "time_format"):
        init.add_argument("--" + key.replace("_", "-"), type=int if key == "header" else str, help=f"sets data.{key}")

    example = command("example", "write a packaged example's problem file and data", None)
    example.add_argument("name", choices=list(EXAMPLES), metavar="NAME", help=", ".join(EXAMPLES))
    example.add_argument("folder", metavar="DIR")
    example.add_argument("--force", action="store_true", help="replace files that exist")

    inspect = command("inspect", "show what was read and fitted, and whether to trust the model")
    inspect.add_argument("--out", metavar="DIR", help="save plots of the data, the predictions and the step response")

    solve = command("solve", "design a controller, and certify it")
    solve.add_argument("--bound", choices=robust_bounds(), help="default: the problem file's")
    solve.add_argument(
        "--solver", default="auto", metavar="NAME", help="auto, structured, highs, glpk, or any Pyomo solver"
    )
    solve.add_argument("--gap", type=float, default=1e-3, help="the relative gap to stop at (default: 0.001)")
    solve.add_argument("--time-limit", type=float, metavar="S", help="then return the best certified controller so far")
    solve.add_argument("--out", metavar="DIR", help="save the controller, the result, the search and plots")

    run = command("run", "control a plant: a JSON object in on each line, and one out", None)
    run.add_argument("file", nargs="?", metavar="FILE", help="a problem file, or a saved loop")
    run.add_argument("--save", metavar="FILE", help="save the loop here, at the start and when the input ends")
    run.add_argument("--site", metavar="FILE", help="run on a plant, by the clock, over OPC UA, Modbus or MQTT")
    run.add_argument("--write", action="store_true", help="with --site: set the inputs, and not only advise")
    run.add_argument("--steps", type=int, metavar="N", help="with --site: end after so many")
    run.add_argument("--record", metavar="CSV", help="with --site: append each step to this log")
    run.add_argument("--experiment", metavar="CSV", help="with --site, and in place of FILE: play this plant test")
    run.add_argument("--wait", action="store_true", help="with --site: wait for a server that cannot be reached yet")

    experiment = command("experiment", "plan a plant test, from a log or a settling time", None)
    experiment.add_argument("logs", nargs="*", metavar="LOG", help="routine data, for the step and the settling time")
    experiment.add_argument("--inputs", nargs="+", required=True, metavar="COLUMN", help="what the test moves")
    experiment.add_argument(
        "--size", nargs="+", action="extend", required=True, metavar="INPUT=SIZE", help="how far, either way"
    )
    experiment.add_argument(
        "--outputs",
        "--states",
        dest="states",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="of the log; default: guessed",
    )
    experiment.add_argument("--settling", metavar="TIME", help="such as 20min; default: from the log")
    experiment.add_argument(
        "--step", metavar="TIME", help="between two rows; default: the log's, or to suit the settling time"
    )
    experiment.add_argument(
        "--length", metavar="TIME", help="default: to suit the settling time and the number of inputs"
    )
    experiment.add_argument(
        "--out", default="plan.csv", metavar="CSV", help="default: plan.csv, with plan.png beside it"
    )

    serve = command("serve", "serve a problem's simulated plant over OPC UA on localhost")
    serve.add_argument(
        "--site", default="site.toml", metavar="FILE", help="the site file to write (default: site.toml)"
    )
    serve.add_argument("--port", type=int, default=4840, help="default: 4840; 0 takes a free one")
    serve.add_argument("--period", type=float, default=1.0, metavar="S", help="of a simulated step (default: 1)")
    serve.add_argument("--force", action="store_true", help="replace the site file if it is another")

    validate = command(
        "validate", "run a controller or a loop in simulation", "held-out logs, whose residuals are replayed"
    )
    validate.add_argument(
        "controller",
        nargs="?",
        metavar="CONTROLLER",
        help="a controller.json or a saved loop; default: the problem's loop",
    )
    validate.add_argument("--runs", type=int, help="simulated runs (default: 10000, or 20 of a loop)")
    validate.add_argument("--noise", choices=("gaussian", "student-t"), help="default: plant.noise")
    validate.add_argument("--seed", type=int, default=0)
    validate.add_argument("--out", metavar="DIR", help="save the figures as JSON, and plots")

    compare = command("compare", "solve the same LPs on several solvers")
    compare.add_argument("--solvers", nargs="+", action="extend", metavar="NAME", help="default: those installed")
    compare.add_argument("--time-limit", type=float, metavar="S", help="for each LP")
    compare.add_argument("--out", metavar="DIR", help="save the table and a plot")

    sweep = command("sweep", "solve for each combination of some settings")
    sweep.add_argument(
        "--grid", nargs="+", action="extend", required=True, metavar="KEY=A,B", help="such as kappa=0,1,2"
    )
    sweep.add_argument("--held-out", nargs="+", metavar="FILE", help="other data, to replay each controller on")

    plan = command("plan", "from the sales, the stock and the open orders, write the orders")
    plan.add_argument("--state", required=True, metavar="FILE", help="each item's outputs now, such as its stock")
    plan.add_argument("--open-orders", metavar="FILE", help="what is on its way, with the column due")
    plan.add_argument("--out", default="orders.csv", metavar="CSV", help="default: orders.csv")

    backtest = command("backtest", "run the loop, and your own policies, through a history")
    backtest.add_argument("history", nargs="*", metavar="HISTORY", help="default: the second half of the problem's")
    backtest.add_argument(
        "--policy", action="append", default=[], metavar="FILE.py:FUNCTION", help="your own; that file is run"
    )
    for sub in (sweep, backtest):
        sub.add_argument("--out", default=".", metavar="DIR", help="for the CSV and the plot (default: here)")

    report = command("report", "write one HTML page about a problem or a saved loop", None)
    report.add_argument("file", metavar="FILE", help="a problem file, or a saved loop")
    report.add_argument("--record", metavar="CSV", help="from `drsls run --record`: adds how the loop has run")
    report.add_argument("--out", default="report.html", metavar="FILE", help="default: report.html")

    export = command("export", "write the LP as .lp or .mps, its data as .dat, or the loop as .c")
    export.add_argument("file", metavar="FILE")
    export.add_argument("--prefix", metavar="NAME", help="of the names in C, in place of drsls")
    export.add_argument("--gamma", type=float, metavar="G")

    for sub in (solve, compare):
        sub.add_argument("--gamma", nargs="+", action="extend", type=float, metavar="G", help="exactly these values")
    for sub in (solve, compare, export):
        sub.add_argument(
            "--method",
            choices=("rr", "saa") if sub is solve else ("rr", "saa", "plan"),
            default="rr",
            help="doubly robust (default), sample average" + ("" if sub is solve else ", or a loop's first plan"),
        )

    reproduce = command("reproduce", "run the paper's experiments, and draw its figures", None)
    reproduce.add_argument("--out", required=True, metavar="DIR", help="an interrupted run resumes from here")
    reproduce.add_argument(
        "--noise", choices=("std", "variance", "both"), default="std", help="what the paper's 0.05 is"
    )
    reproduce.add_argument("--models", type=int, default=50, help="random nominal models (default: 50)")
    reproduce.add_argument("--seed", type=int, default=0)
    for sub in (reproduce, sweep, plan, backtest):
        default = "one for each core" if sub is reproduce else "this process alone"
        sub.add_argument("--workers", type=int, help=f"default: {default}")
        sub.add_argument("--dask", metavar="ADDRESS", help='a Dask scheduler, or "local"')
    return parser
