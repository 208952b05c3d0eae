"""GLPK, through the glpsol program or through the swiglpk library."""

import tempfile
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.repn.plugins.lp_writer import LPWriter

from .generic import PyomoSolver
from .protocol import Outcome, Status

# Pyomo reports glpsol's infeasible LP as "other" or "unbounded", and a time-out as "infeasible".
# The log is right.
_LOG: tuple[tuple[str, Status], ...] = (
    ("TIME LIMIT EXCEEDED", "time_limit"),
    ("HAS NO PRIMAL FEASIBLE SOLUTION", "infeasible"),
    ("HAS NO FEASIBLE SOLUTION", "infeasible"),
    ("HAS UNBOUNDED", "unbounded"),
    ("HAS NO DUAL FEASIBLE SOLUTION", "unbounded"),
)
# The primal simplex method can stop 1e-6 short of feasibility and call a feasible LP infeasible. The dual
# method, without the presolver, gives a second opinion.
_DOUBTFUL = ("infeasible", "error")


class GlpsolSolver(PyomoSolver):
    def __init__(self, executable: str) -> None:
        super().__init__(pyo.SolverFactory("glpk", executable=executable))

    def _run(self, instance: Any, options: dict[str, Any]) -> tuple[Any, Outcome]:
        results, outcome = self._run_once(instance, options)
        if outcome.status in _DOUBTFUL:
            return self._run_once(instance, {**options, "options": {"dual": "", "nopresol": ""}})
        return results, outcome

    def _run_once(self, instance: Any, options: dict[str, Any]) -> tuple[Any, Outcome]:
        with tempfile.TemporaryDirectory() as folder:
            logfile = Path(folder) / "glpsol.log"
            results, outcome = super()._run(instance, {**options, "logfile": str(logfile)})
            log = logfile.read_text(errors="replace")
        for phrase, status in _LOG:
            if phrase in log:
                return results, Outcome(status, f"GLPK: {phrase.lower()}")
        if outcome.status != "optimal":
            outcome = Outcome("error", f"GLPK failed: {log[-300:]}")
        return results, outcome


class SwiglpkSolver:
    def solve(self, instance: Any, time_limit: float | None = None) -> Outcome:
        import swiglpk as glp

        lp = glp.glp_create_prob()
        verbosity = glp.glp_term_out(glp.GLP_OFF)
        try:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "model.lp"
                with path.open("w") as stream:
                    symbols = LPWriter().write(instance, stream).symbol_map
                if glp.glp_read_lp(lp, None, str(path)):  # going on with an unread LP would abort Python
                    return Outcome("error", "GLPK could not read the LP")
            outcome = _simplex(glp, lp, time_limit, dual=False)
            if outcome.status in _DOUBTFUL:
                outcome = _simplex(glp, lp, time_limit, dual=True)
            if outcome.status == "optimal":
                _load(glp, lp, instance, symbols.bySymbol | symbols.aliases)
            return outcome
        finally:
            glp.glp_delete_prob(lp)
            glp.glp_term_out(verbosity)


def _simplex(glp: Any, lp: Any, time_limit: float | None, dual: bool) -> Outcome:
    options = glp.glp_smcp()
    glp.glp_init_smcp(options)
    if dual:
        glp.glp_scale_prob(lp, glp.GLP_SF_AUTO)
        glp.glp_adv_basis(lp, 0)
        options.meth = glp.GLP_DUALP
    else:
        options.presolve = glp.GLP_ON
    if time_limit is not None:
        options.tm_lim = int(min(max(1000 * time_limit, 1), 2**31 - 1))
    code = glp.glp_simplex(lp, options)
    by_code: dict[int, Status] = {
        glp.GLP_ETMLIM: "time_limit",
        glp.GLP_ENOPFS: "infeasible",
        glp.GLP_ENODFS: "unbounded",
    }
    by_state: dict[int, Status] = {
        glp.GLP_OPT: "optimal",
        glp.GLP_NOFEAS: "infeasible",
        glp.GLP_UNBND: "unbounded",
    }
    status = by_code.get(code, "error") if code else by_state.get(glp.glp_get_status(lp), "error")
    return Outcome(status, f"GLPK ended with {status} (code {code})")


def _load(glp: Any, lp: Any, instance: Any, components: dict[str, Any]) -> None:
    for column in range(1, glp.glp_get_num_cols(lp) + 1):
        if (variable := components.get(glp.glp_get_col_name(lp, column))) is not None:
            variable.set_value(glp.glp_get_col_prim(lp, column), skip_validation=True)
    instance.dual.clear()
    for row in range(1, glp.glp_get_num_rows(lp) + 1):
        if (constraint := components.get(glp.glp_get_row_name(lp, row))) is not None:
            # A range is written as two rows, of which at most one binds.
            instance.dual[constraint] = instance.dual.get(constraint, 0.0) + glp.glp_get_row_dual(lp, row)
