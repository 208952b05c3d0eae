"""GLPK, through the glpsol program or through the swiglpk library.

Both routes write the instance with Pyomo's LP writer, and try the same methods in the same order. Pyomo's own
GLPK interface is not used: it misreports statuses, and cannot stop a simplex that cycles.
"""

import math
import re
import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.repn.plugins.lp_writer import LPWriter

from .protocol import Outcome, Status, deadline_after


@dataclass(frozen=True)
class Method:
    dual: bool
    presolve: bool


# The primal method can cycle without end, and can call a feasible LP infeasible, so the dual one goes first.
METHODS = (Method(dual=True, presolve=False), Method(dual=False, presolve=False), Method(dual=False, presolve=True))
# A run is given up as cycling after this many pivots a row. Healthy runs on our LPs take up to about two.
PIVOTS_PER_ROW = 8
LEAST_PIVOTS = 2000
MOST_INSTABILITIES = 25  # glpsol reports its pivots only every few seconds, but these at once


@dataclass(frozen=True)
class GlpkRun:
    """How one run ended. Values and duals are keyed by their names in the LP file."""

    status: Status
    values: dict[str, float] = field(default_factory=dict)
    duals: dict[str, float] = field(default_factory=dict)
    best: float | None = None  # of an integer search that ran out of time
    bound: float | None = None


class _Glpk(ABC):
    def solve(self, instance: pyo.ConcreteModel, time_limit: float | None = None) -> Outcome:
        deadline = deadline_after(time_limit)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "model.lp"
            with path.open("w") as stream:
                symbols = LPWriter().write(instance, stream).symbol_map
            answer = self._settle(path, max(PIVOTS_PER_ROW * instance.nconstraints(), LEAST_PIVOTS), deadline)
        if answer.status == "optimal":
            _load(answer, instance, symbols.bySymbol | symbols.aliases)
        ending = "no method of its own converged" if answer.status == "error" else answer.status
        return Outcome(answer.status, f"GLPK ended: {ending}", answer.best, answer.bound)

    def _settle(self, path: Path, pivots: int, deadline: float) -> GlpkRun:
        """An optimum is taken from any method. A verdict that there is none gets a second opinion."""
        verdict = GlpkRun("error")
        for method in METHODS:
            seconds = deadline - time.monotonic()
            answer = self._run(path, method, pivots, seconds) if seconds > 0 else GlpkRun("time_limit")
            if answer.status in ("optimal", "time_limit") or answer.status == verdict.status != "error":
                return answer
            if answer.status != "error":
                verdict = answer
        return verdict

    @abstractmethod
    def _run(self, path: Path, method: Method, pivots: int, seconds: float) -> GlpkRun: ...


def _load(answer: GlpkRun, instance: pyo.ConcreteModel, components: dict[str, Any]) -> None:
    for name, value in answer.values.items():
        if (variable := components.get(name)) is not None:
            variable.set_value(value, skip_validation=True)
    if not isinstance(duals := instance.component("dual"), pyo.Suffix):
        return
    duals.clear()
    for name, value in answer.duals.items():
        if (constraint := components.get(name)) is not None:
            duals[constraint] = duals.get(constraint, 0.0) + value  # a range is two rows, and one may bind


_VERDICTS: tuple[tuple[str, Status], ...] = (
    ("TIME LIMIT EXCEEDED", "time_limit"),
    ("HAS NO PRIMAL FEASIBLE SOLUTION", "infeasible"),
    ("HAS NO INTEGER FEASIBLE SOLUTION", "infeasible"),
    ("HAS NO FEASIBLE SOLUTION", "infeasible"),
    ("HAS UNBOUNDED", "unbounded"),
)
_BOUNDS_LINE = re.compile(r"(?:mip =|>>>>>) +(?:not found yet|(\S+)) [<>]= +(\S*\d\S*)")
_PIVOT_LINE = re.compile(r"[ *#] *(\d+): +(?:obj|sum)")  # a line of the integer search starts with + or >


class GlpsolSolver(_Glpk):
    def __init__(self, executable: str) -> None:
        self._executable = executable

    def _run(self, path: Path, method: Method, pivots: int, seconds: float) -> GlpkRun:
        solution = path.with_suffix(".sol")
        names = path.with_suffix(".glp")
        command = [self._executable, "--lp", str(path), "--write", str(solution), "--wglp", str(names)]
        command += ["--dual" if method.dual else "--primal"]
        command += ["--presol", "--intopt"] if method.presolve else ["--nopresol", "--nointopt"]
        command += ["--tmlim", str(math.ceil(seconds))] if seconds < 1e6 else []
        log = _watch(command, pivots)
        if log is None:
            return GlpkRun("error")
        for phrase, status in _VERDICTS:
            if phrase in log:
                best, bound = (_BOUNDS_LINE.findall(log) or [("", "")])[-1]
                return GlpkRun(status, best=float(best) if best else None, bound=float(bound) if bound else None)
        return _read_solution(solution, names) if solution.exists() else GlpkRun("error")


def _watch(command: list[str], pivots: int) -> str | None:
    """glpsol's log, or None if it had to be stopped for making no progress."""
    lines = []
    instabilities = 0
    branching = False
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as process:
        try:
            for line in process.stdout or ():
                lines.append(line)
                branching = branching or "Integer optimization begins" in line
                # A new line of the integer search is progress, and its pivots add up over all the nodes.
                instabilities = 0 if line.startswith("+") else instabilities + ("instability" in line)
                done = None if branching else _PIVOT_LINE.match(line)
                if instabilities > MOST_INSTABILITIES or (done and int(done[1]) > pivots):
                    return None
            process.wait()
        finally:
            process.kill()
    return "".join(lines)


def _read_solution(solution: Path, names: Path) -> GlpkRun:
    """GLPK's plain formats: `s` opens the status line, `i` a row, `j` a column, and `n` names one of those."""
    named = (line.split() for line in names.read_text().splitlines() if line.startswith(("n i ", "n j ")))
    name_of = {(kind, number): name for _, kind, number, name in named}
    records = [line.split() for line in solution.read_text().splitlines() if line.strip()]
    _, kind, _, _, *states, _ = next(record for record in records if record[0] == "s")
    if states not in (["f", "f"], ["o"]):  # primal and dual feasible, or integer optimal
        return GlpkRun("error")
    rows, columns = ([record for record in records if record[0] == tag] for tag in "ij")
    if kind == "mip":
        return GlpkRun("optimal", {name_of["j", number]: float(value) for _, number, value in columns})
    return GlpkRun(
        "optimal",
        {name_of["j", number]: float(value) for _, number, _, value, _ in columns},
        {name_of["i", number]: float(dual) for _, number, _, _, dual in rows},
    )


class SwiglpkSolver(_Glpk):
    def _run(self, path: Path, method: Method, pivots: int, seconds: float) -> GlpkRun:
        import swiglpk as glp

        deadline = time.monotonic() + seconds
        lp = glp.glp_create_prob()
        verbosity = glp.glp_term_out(glp.GLP_OFF)
        try:
            if glp.glp_read_lp(lp, None, str(path)):  # going on with an unread LP would abort Python
                return GlpkRun("error")
            status = _simplex(glp, lp, method, pivots, deadline)
            integer = glp.glp_get_num_int(lp) > 0
            if status == "optimal" and integer:
                bound = glp.glp_get_obj_val(lp)
                if (status := _branch(glp, lp, deadline)) == "time_limit":
                    best = glp.glp_mip_obj_val(lp) if glp.glp_mip_status(lp) == glp.GLP_FEAS else None
                    return GlpkRun(status, best=best, bound=bound)
            if status != "optimal":
                return GlpkRun(status)
            value = glp.glp_mip_col_val if integer else glp.glp_get_col_prim
            columns = range(1, glp.glp_get_num_cols(lp) + 1)
            rows = () if integer else range(1, glp.glp_get_num_rows(lp) + 1)
            return GlpkRun(
                status,
                {glp.glp_get_col_name(lp, column): value(lp, column) for column in columns},
                {glp.glp_get_row_name(lp, row): glp.glp_get_row_dual(lp, row) for row in rows},
            )
        finally:
            glp.glp_delete_prob(lp)
            glp.glp_term_out(verbosity)


def _milliseconds(deadline: float) -> int:
    return int(min(max(1000 * (deadline - time.monotonic()), 1), 2**31 - 1))


def _status(glp: Any, code: int, state: int) -> Status:
    by_code: dict[int, Status] = {glp.GLP_ETMLIM: "time_limit", glp.GLP_ENOPFS: "infeasible"}
    by_state: dict[int, Status] = {glp.GLP_OPT: "optimal", glp.GLP_NOFEAS: "infeasible", glp.GLP_UNBND: "unbounded"}
    return by_code.get(code, "error") if code else by_state.get(state, "error")


def _simplex(glp: Any, lp: Any, method: Method, pivots: int, deadline: float) -> Status:
    options = glp.glp_smcp()
    glp.glp_init_smcp(options)
    options.meth = glp.GLP_DUALP if method.dual else glp.GLP_PRIMAL
    options.it_lim = pivots
    options.tm_lim = _milliseconds(deadline)
    if method.presolve:
        options.presolve = glp.GLP_ON
    else:
        glp.glp_scale_prob(lp, glp.GLP_SF_AUTO)
        glp.glp_adv_basis(lp, 0)
    return _status(glp, glp.glp_simplex(lp, options), glp.glp_get_status(lp))


def _branch(glp: Any, lp: Any, deadline: float) -> Status:
    options = glp.glp_iocp()
    glp.glp_init_iocp(options)
    options.tm_lim = _milliseconds(deadline)
    return _status(glp, glp.glp_intopt(lp, options), glp.glp_mip_status(lp))
