"""Run a controller in closed loop, and set what happens beside its certificate."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..bounds.certificate import Certificate, certify, cvar
from ..bounds.policy import check_fits
from ..controller import Controller
from ..errors import InputError
from ..logs.names import clean
from ..logs.trajectories import Samples, Trajectories
from ..problem.definition import Problem
from ..support.arrays import Array, as_count
from ..support.files import plain
from .simulation import NoiseKind, draw_noise, simulate
from .worst_plant import figures, within_bounds, worst_plants

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Estimate:
    """The mean cost, or one CVaR."""

    name: str
    value: float
    low: float  # the confidence interval
    high: float
    bound: float  # under the bound that the controller was designed with
    sharp_bound: float
    logged: float  # the same figure for the logged runs
    worst_plant: float  # the most that a search over the error set reached, on the logged disturbances
    worst_A: list[list[float]]
    worst_B: list[list[float]]
    violation_rate: float | None = None  # the share of runs that break the limit

    @property
    def verdict(self) -> str:
        slack = 1e-9 * (1 + abs(self.bound))
        return (
            "within"
            if self.high <= self.bound + slack
            else "above"
            if self.low > self.bound + slack
            else "unclear"
        )


@dataclass(frozen=True, eq=False)
class Validation:
    source: str  # "plant" or "held-out"
    description: str
    confidence: float
    cost: Estimate
    constraints: tuple[Estimate, ...]
    certificate: Certificate
    warnings: tuple[str, ...]
    runs: Samples = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        cost, *constraints = (
            {**vars(figure), "verdict": figure.verdict} for figure in (self.cost, *self.constraints)
        )
        content = {
            "format_version": FORMAT_VERSION,
            **vars(self),
            "runs": len(self.runs),
            "cost": cost,
            "constraints": constraints,
        }
        return dict(plain(content | {"certificate": self.certificate.to_dict()}))


def interval(values: Array, beta: float, confidence: float) -> tuple[float, float]:
    """An approximate interval for a CVaR, which is the mean of VaR + (X - VaR)+ / beta.

    A mean has beta = 1.
    """
    if len(values) < 2:
        return -math.inf, math.inf
    ordered = np.sort(values)[::-1]
    threshold = ordered[min(math.ceil(beta * len(values)), len(values) - 1)]
    error = np.maximum(values - threshold, 0).std(ddof=1) / beta / math.sqrt(len(values))
    width = float(stdtrit(max(beta * len(values) - 1, 1), (1 + confidence) / 2) * error)
    return cvar(values, beta) - width, cvar(values, beta) + width


def _disturbances(
    problem: Problem, data: Trajectories | None, runs: int, noise: NoiseKind | None, seed: int
) -> tuple[str, str, tuple[Array, Array], Array, list[str]]:
    """The source, its description, the plant to run on, the disturbances, and warnings."""
    plant, model, T = problem.plant, problem.model, problem.horizon
    if plant is not None and data is None:
        kind = noise or plant.noise
        drawn = plant.offset + draw_noise(runs, T, problem.n, plant.noise_std, kind=kind, seed=seed)
        outside = ["the plant lies outside the error bounds, so the certificate does not cover it"]
        text = (
            f"{runs} simulated runs on the plant, "
            f"with {kind if isinstance(kind, str) else 'user-supplied'} noise"
        )
        return (
            "plant",
            text,
            (plant.A, plant.B),
            drawn,
            [] if within_bounds(problem, plant.A, plant.B) else outside,
        )
    held, warnings = problem.held_out, []
    if data is not None:
        own, wanted = (list(map(clean, source.states + source.inputs)) for source in (data, problem))
        if (len(data.states), len(data.inputs)) != (problem.n, problem.m) or (
            own != wanted and set(own) == set(wanted)
        ):
            raise InputError(f"the held-out runs have the columns {own}, but the problem has {wanted}")
        starts, notes = data.window_starts(T, T)
        held, warnings = data.windows(starts, T), [*data.notes, *notes]
        designed = {row.tobytes() for row in problem.samples.y}
        if shared := sum(row.tobytes() in designed for row in held.y):
            warnings.append(
                f"{shared} of these {len(held)} runs are among the "
                "design's own samples, so they are not held out"
            )
    if held is None:
        raise InputError(
            "there is nothing to validate on: add [plant], "
            "pass held-out runs with --data, or set data.max_samples"
        )
    text = (
        f"the residuals of {len(held)} held-out runs, replayed through the "
        "nominal model; this does not test the model's error"
    )
    return "held-out", text, (model.A, model.B), held.residuals(model.A, model.B), warnings


def validate(
    problem: Problem,
    controller: Controller,
    data: Trajectories | None = None,
    *,
    runs: int = 10_000,
    noise: NoiseKind | None = None,
    seed: int = 0,
    confidence: float = 0.95,
) -> Validation:
    """Validate on `data` if it is given, or else on the problem's plant, or else on its held-out windows."""
    check_fits(problem, controller)
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie in (0, 1), not {confidence}")
    record = controller.certificate if isinstance(controller.certificate, dict) else {}
    bound = record["bound"] if record.get("bound") in ("paper", "sharp", "saa") else problem.bound
    if problem.kappa == "cv":
        if "kappa" not in record:
            raise InputError(
                'kappa = "cv", but the controller does not record the kappa that was chosen; give a number'
            )
        problem = problem.replace(kappa=record["kappa"])
    source, description, plant, disturbances, warnings = _disturbances(
        problem, data, runs, noise, as_count(seed, "seed", 0)
    )
    if not np.allclose(controller.x0, problem.x0):
        warnings.append("the controller was designed for another x0; the bounds are recomputed for this one")
    own = certify(problem, controller, bound, gamma=record.get("gamma"))
    sharp = certify(problem, controller, "sharp")
    if not own.certified:
        warnings.append("this controller is not certified for this problem")
    if bound == "saa":
        warnings.append("this is an SAA controller: its bounds are sample averages, with no margin")
    closed_loop = simulate(controller, plant, disturbances, problem.x0)
    y, logged = closed_loop.y, figures(problem, problem.samples.y)
    functions = [
        ("cost", 1.0, problem.cost(y)),
        *((risk.name, risk.beta, risk(y)) for risk in problem.constraints),
    ]
    bounds = [[found.cost, *(risk.cvar_bound for risk in found.constraints)] for found in (own, sharp)]
    estimates = [
        Estimate(
            name,
            cvar(values, beta),
            *interval(values, beta, confidence),
            bounds[0][i],
            bounds[1][i],
            float(logged[i]),
            worst.value,
            worst.A.tolist(),
            worst.B.tolist(),
            float((values > own.constraints[i - 1].tolerance).mean()) if i else None,
        )
        for i, ((name, beta, values), worst) in enumerate(
            zip(functions, worst_plants(problem, controller, seed), strict=True)
        )
    ]
    for found in estimates:
        if found.low > found.sharp_bound + 1e-9 * (1 + abs(found.sharp_bound)):
            warnings.append(
                f"{found.name!r} comes out above its sharp bound, so an assumption fails here. Most often "
                f'kappa = {problem.kappa:g} is too small for this few samples; try kappa = "cv"'
            )
    return Validation(
        source, description, confidence, estimates[0], tuple(estimates[1:]), own, tuple(warnings), closed_loop
    )
