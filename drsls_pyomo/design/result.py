"""What a design returns, and its JSON and files."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Literal

from ..bounds.certificate import Certificate
from ..controller import Controller
from ..problem.definition import Problem
from ..support.files import PathLike, make_folder, plain, replacing, write_csv, write_json
from .diagnose import Diagnosis
from .runner import COLUMNS

log = logging.getLogger("drsls_pyomo")

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Result:
    """`controller` and `certificate` are set exactly when `status` is "optimal" or "feasible"."""

    status: Literal["optimal", "feasible", "infeasible", "error"]
    message: str
    problem: Problem = field(repr=False)  # with the bound and the kappa that were used
    method: str
    solver: str
    seconds: float
    controller: Controller | None = field(default=None, repr=False)
    certificate: Certificate | None = None
    sharp_certificate: Certificate | None = (
        None  # of the same controller, where the design used another bound
    )
    lower_bound: float | None = None
    diagnosis: Diagnosis | None = None
    table: list[dict[str, Any]] = field(default_factory=list, repr=False)  # a row for each LP
    kappa_table: list[dict[str, Any]] = field(default_factory=list, repr=False)

    @property
    def objective(self) -> float | None:
        return None if self.certificate is None else self.certificate.cost

    @property
    def gamma(self) -> float | None:
        return None if self.certificate is None else self.certificate.gamma

    @property
    def kappa(self) -> float | None:
        return None if isinstance(self.problem.kappa, str) else float(self.problem.kappa)

    @property
    def lp_solves(self) -> int:
        return sum(row["solver"] is not None for row in self.table)

    def to_dict(self) -> dict[str, Any]:
        problem, controller = self.problem, self.controller
        bounds = self.certificate.constraints if self.certificate else ()
        own = (
            "status",
            "message",
            "objective",
            "lower_bound",
            "gamma",
            "kappa",
            "lp_solves",
            "solver",
            "method",
            "seconds",
        )
        content = {
            "format_version": FORMAT_VERSION,
            **{key: getattr(self, key) for key in own},
            "bound": None if self.method == "saa" else problem.bound,
            "samples": len(problem.samples),
            "horizon": problem.horizon,
            "constraints": [{"name": risk.name, "cvar_bound": risk.cvar_bound} for risk in bounds],
            "model": problem.model.to_dict(),
            "scale": dict(zip(problem.states + problem.inputs, problem.scale, strict=True)),
            "controller": controller and {"K": controller.K, "offset": controller.offset},
            "certificate": self.certificate and self.certificate.to_dict(),
            "sharp_certificate": self.sharp_certificate and self.sharp_certificate.to_dict(),
            "diagnosis": self.diagnosis and vars(self.diagnosis),
            "kappa_table": self.kappa_table,
            "notes": problem.notes,
            "warnings": problem.warnings,
        }
        return dict(plain(content))

    def save(self, folder: PathLike) -> None:
        """Write controller.json, result.json, gamma_search.csv and any kappa_cv.csv: all of them, or none.

        A failure never replaces an earlier controller's files. Its own then begin with "failed-".
        """
        folder = make_folder(folder)
        prefix = "failed-" if self.controller is None and (folder / "controller.json").exists() else ""
        if prefix:
            log.warning(
                "note: %s keeps its earlier controller and result; this one is in failed-result.json", folder
            )
        with ExitStack() as stack:
            write_json(stack.enter_context(replacing(folder / f"{prefix}result.json")), self.to_dict())
            write_csv(
                stack.enter_context(replacing(folder / f"{prefix}gamma_search.csv")), self.table, COLUMNS
            )
            if self.kappa_table:
                write_csv(stack.enter_context(replacing(folder / f"{prefix}kappa_cv.csv")), self.kappa_table)
            if self.controller:
                self.controller.save(stack.enter_context(replacing(folder / "controller.json")))
