"""What a design returns, and its JSON and files."""

import logging
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from ..controller import Controller
from ..errors import InputError
from ..sls.bounds.record import Certificate
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..support.arrays import Array
from ..support.files import PathLike, make_folder, plain, replacing_together, write_csv, write_json
from .finding import Diagnosis
from .journal import COLUMNS

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("drsls_pyomo")

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` found.

    `controller` and `certificate` are set when `status` is "optimal" or "feasible". An edited instance can also end
    as "uncertified": both are then set, and the certificate shows what fails.
    """

    status: Literal["optimal", "feasible", "uncertified", "infeasible", "error"]
    message: str
    problem: Problem  # with the bound that was used, and any kappa that was cross-validated
    lowered: Lowered
    method: str
    solver: str
    seconds: float
    controller: Controller | None = None
    certificate: Certificate | None = None
    sharp_certificate: Certificate | None = None  # of the same controller, where the design used the paper's
    lower_bound: float | None = None  # over the controllers that [feedback] allows
    diagnosis: Diagnosis | None = None
    table: list[dict[str, Any]] = field(default_factory=list)  # a row for each LP
    kappa_table: list[dict[str, Any]] = field(default_factory=list)
    hold_cost: float | None = None  # the nominal cost of holding the input still
    warnings: tuple[str, ...] = ()  # about the design; those about the data and the model are the problem's
    multipliers: Array | None = None  # of each limit's rows, in the LP that gave the controller

    def __repr__(self) -> str:
        cost = "" if self.objective is None else f", cost at most {self.objective:.6g}"
        return f"<Result: {self.status}{cost}, {self.lp_solves} LP(s) on {self.solver}>"

    def _designed(self) -> Controller:
        if self.controller is None:
            raise InputError(f"this result has no controller: {self.message}")
        return self.controller

    def to_frame(self) -> "pd.DataFrame":
        """The planned run, indexed by (step, column), with its mean and quantiles over the samples."""
        from .answers import planned_frame

        return planned_frame(self.lowered, self._designed())

    @property
    def shadow_prices(self) -> "pd.Series":
        """By limit: how much the cost bound changes when that limit's levels are raised by one of their own units.

        A limit with several sides or steps has further entries, such as "band.lower" and "band[k=3]". Under the
        sharp and the sampled bound these are the prices of the design's last LP, and only close to the bound's.
        """
        from .answers import shadow_prices

        self._designed()
        if self.multipliers is None:
            raise InputError("there are no shadow prices: no LP with duals gave this controller")
        return shadow_prices(self.lowered, self.multipliers)

    @property
    def objective(self) -> float | None:
        return None if self.certificate is None else self.certificate.cost

    @property
    def gamma(self) -> float | None:
        return None if self.certificate is None else self.certificate.gamma

    @property
    def kappa(self) -> float | None:
        return None if isinstance(self.lowered.kappa, str) else float(self.lowered.kappa)

    @property
    def lp_solves(self) -> int:
        return sum(row["solver"] is not None for row in self.table)

    def to_dict(self) -> dict[str, Any]:
        problem = self.lowered
        controller = self.controller
        bounds = self.certificate.constraints if self.certificate else ()
        own = (
            "status",
            "message",
            "objective",
            "hold_cost",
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
            "bound": None if self.method == "saa" else self.problem.bound,
            "samples": len(problem.samples),
            "horizon": problem.horizon,
            "constraints": [{"name": risk.name, "cvar_bound": risk.cvar_bound} for risk in bounds],
            "feedback": problem.feedback.describe() or None,
            "model": problem.model.to_dict() | ({"curves": problem.curves.to_list()} if problem.curves else {}),
            "scale": dict(zip(problem.states + problem.inputs, problem.scale, strict=True)),
            "controller": controller and {"K": controller.K, "offset": controller.offset},
            "certificate": self.certificate and self.certificate.to_dict(),
            "sharp_certificate": self.sharp_certificate and self.sharp_certificate.to_dict(),
            "diagnosis": self.diagnosis and vars(self.diagnosis),
            "kappa_table": self.kappa_table,
            "notes": self.problem.notes,
            "warnings": self.problem.warnings + self.warnings,
            "doubts": problem.doubts,
        }
        return dict(plain(content))

    def save(self, folder: PathLike) -> None:
        """Write controller.json, result.json, gamma_search.csv and any kappa_cv.csv: all of them, or none.

        A failure never replaces an earlier controller's files. Its own then begin with "failed-".
        """
        folder = make_folder(folder)
        prefix = "failed-" if self.controller is None and (folder / "controller.json").exists() else ""
        if prefix:
            log.warning("note: %s keeps its earlier controller and result; this one is in failed-result.json", folder)
        with replacing_together(folder, stale=[f"{prefix}kappa_cv.csv"]) as scratch_for:
            write_json(scratch_for(f"{prefix}result.json"), self.to_dict())
            write_csv(scratch_for(f"{prefix}gamma_search.csv"), self.table, COLUMNS)
            if self.kappa_table:
                write_csv(scratch_for(f"{prefix}kappa_cv.csv"), self.kappa_table)
            if self.controller:
                self.controller.save(scratch_for("controller.json"))
