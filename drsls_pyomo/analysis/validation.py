"""Run a controller in closed loop, and set what happens beside its certificate."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..bound_table import BOUNDS
from ..controller import Controller
from ..core.curves import CurvedDynamics
from ..core.dynamics import Dynamics
from ..data.trajectories import Samples
from ..errors import InputError
from ..sls.bounds.certificate import certify
from ..sls.bounds.drawn_plants import Evidence, draw_changes
from ..sls.bounds.policy import check_fits
from ..sls.bounds.record import Certificate
from ..sls.bounds.tails import cvar
from ..spec.base import Problem
from ..spec.lowered import Lowered
from ..support.arrays import Array, as_count
from ..support.files import plain
from .simulation import NoiseKind, draw_noise, simulate
from .worst_plant import WorstPlant, figures, worst_plants

FORMAT_VERSION = 1
DEFAULT_RUNS = 10_000
_DRAWN_PLANTS = 50

# The source, its description, each plant to run on with its disturbances, and warnings.
Conditions = tuple[str, str, list[tuple[Dynamics, Array]], list[str]]


@dataclass(frozen=True)
class Estimated:
    """The mean cost, or one CVaR."""

    name: str
    value: float
    low: float  # the confidence interval
    high: float
    bound: float  # under the bound that the controller was designed with
    sharp_bound: float | None  # where that applies, at a kappa that was tested under it
    logged: float | None  # the same figure for the logged runs, where there are any
    worst_plant: float | None  # the most that a search over the error set reached, on the logged disturbances
    worst_A: list[list[float]] | None
    worst_B: list[list[float]] | None
    violation_rate: float | None = None  # the share of runs that break the limit
    met: bool | None = None  # whether the user's limit is met; None where the interval leaves it open

    @property
    def verdict(self) -> str:
        """Where the figure lies against its bound, which says nothing about the user's limit."""
        below = at_most(self.low, self.high, self.bound + 1e-9 * (1 + abs(self.bound)))
        return {True: "within", False: "above", None: "unclear"}[below]


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie in (0, 1), not {confidence}")


def at_most(low: float, high: float, level: float) -> bool | None:
    return True if high <= level else False if low > level else None


@dataclass(frozen=True, eq=False)
class Validation:
    """What `validate` found: the `cost` and each of the `constraints` beside its bound, and any `warnings`."""

    source: str  # "plant", "held-out" or "drawn"
    description: str
    confidence: float
    cost: Estimated
    constraints: tuple[Estimated, ...]
    certificate: Certificate
    warnings: tuple[str, ...]
    runs: Samples = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        cost, *constraints = ({**vars(figure), "verdict": figure.verdict} for figure in (self.cost, *self.constraints))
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


def _drawn(problem: Lowered, runs: int, seed: int) -> list[tuple[Dynamics, Array]]:
    evidence = Evidence.of(problem)
    generator = np.random.default_rng(seed)
    changes = draw_changes(problem, min(as_count(runs, "runs"), _DRAWN_PLANTS), generator)
    each = min(runs // len(changes), len(evidence.samples))
    return [
        (
            CurvedDynamics.around(problem.model.changed(change), problem.stated.curves),
            generator.permutation(noise.transpose(2, 0, 1))[:each],
        )
        for change, noise in zip(changes, evidence.disturbances(changes), strict=True)
    ]


def _disturbances(
    stated: Problem, problem: Lowered, data: Any, runs: int, noise: NoiseKind | None, seed: int
) -> Conditions:
    plant = problem.plant
    model = problem.model
    T = problem.horizon
    if plant is not None and data is None:
        kind = noise or plant.noise
        drawn = plant.offset + draw_noise(runs, T, problem.n, plant.noise_std, kind=kind, seed=seed)
        outside = ["the plant lies outside the error bounds, so the certificate does not cover it"]
        text = f"{runs} simulated runs on the plant, with {kind if isinstance(kind, str) else 'user-supplied'} noise"
        covered = (model.contains(plant, problem.scale) and not plant.curves) or (
            problem.fit and problem.bound == "sampled"
        )
        return "plant", text, [(plant, drawn)], [] if covered else outside
    held, warnings = (problem.held_out, []) if data is None else stated.held_out_windows(data)
    if held is None and problem.source.fresh:
        text = "further draws of the forecast's past errors. To test the forecast too, pass a later history with --data"
        return "drawn", text, [(model, problem.source.fresh.residuals_under(model))], []
    if held is None and BOUNDS[problem.bound].kind == "statistical":
        text = (
            "plants that the log leaves possible, with its own disturbances. The certificate rests on the same, "
            "so this does not test it: for that, add [plant] or pass held-out runs with --data"
        )
        return "drawn", text, _drawn(problem, runs, seed), []
    if held is None:
        capped = problem.statement is not None and problem.statement.capped
        cap = (
            "lower data.max_samples until some windows share no step with the drawn ones"
            if capped
            else "set data.max_samples"
        )
        raise InputError(f"there is nothing to validate on: add [plant], pass held-out runs with --data, or {cap}")
    text = (
        f"the residuals of {len(held)} held-out runs, replayed through the "
        "nominal model; this does not test the model's error"
    )
    text = f"the forecast errors of {len(held)} held-out stretches of history" if problem.source.fresh else text
    return (
        "held-out",
        text,
        [(CurvedDynamics.around(model, problem.stated.curves), held.residuals_under(model))],
        warnings,
    )


def validate(
    problem: Problem,
    controller: Controller,
    data: Any = None,
    *,
    runs: int = DEFAULT_RUNS,
    noise: NoiseKind | None = None,
    seed: int = 0,
    confidence: float = 0.95,
) -> Validation:
    """Run a controller in closed loop, and compare the outcome with its limits and its certificate.

    Args:
        problem, controller: What to test. The certificate is recomputed.
        data: Held-out logs. Without them: the problem's [plant], its held-out windows, or drawn plants.
        runs, noise, seed: For simulation on [plant]. `noise` is as `draw_noise`'s kind.
        confidence: Of the intervals.

    Example:
        >>> found = validate(problem, drsls.solve(problem).controller, runs=1000)
        >>> found.source, found.constraints[0].met
        ('plant', True)
    """
    if not isinstance(controller, Controller):
        raise InputError("validate takes a Controller; for a Loop, use validate_loop")
    check_fits(problem.lowered, controller)
    check_confidence(confidence)
    record = controller.certificate if isinstance(controller.certificate, dict) else {}
    bound = record["bound"] if record.get("bound") in list(BOUNDS) else problem.bound
    lowered = problem.under("sampled" if bound == "scenario" else bound)
    conditions = _disturbances(problem, lowered, data, runs, noise, as_count(seed, "seed", 0))
    return _validated(lowered, controller, record, lowered.named(bound), conditions, seed, confidence)


def _validated(
    problem: Lowered,
    controller: Controller,
    record: dict[str, Any],
    bound: str,
    conditions: Conditions,
    seed: int,
    confidence: float,
) -> Validation:
    source, description, trials, warnings = conditions
    cross_validated = problem.kappa == "cv"
    if cross_validated:
        if "kappa" not in record:
            raise InputError(
                'kappa = "cv", but the controller does not record the kappa that was chosen; give a number'
            )
        problem = problem.replace(kappa=record["kappa"])
    problem = problem.stated
    if not np.allclose(controller.x0, problem.x0):
        warnings.append("the controller was designed for another x0; the bounds are recomputed for this one")
    own = certify(problem, controller, bound, gamma=record.get("gamma"))
    has_worst_case = BOUNDS[bound].kind != "statistical" and not problem.model.depth and not problem.source.fresh
    shows_sharp = has_worst_case and (bound == "sharp" or not cross_validated)
    if not own.certified:
        warnings.append("this controller is not certified for this problem")
    if bound == "saa":
        warnings.append("this is an SAA controller: its bounds are sample averages, with no margin")
    before = problem.resting_input if trials[0][0].depth else problem.input_before
    before = before if problem.earlier_inputs is None else problem.earlier_inputs
    parts = [simulate(controller, plant, disturbances, problem.x0, before) for plant, disturbances in trials]
    states = np.vstack([part.states for part in parts])
    inputs = np.vstack([part.inputs for part in parts])
    closed_loop = Samples(states, inputs, np.arange(len(states)))
    estimates = _estimates(
        problem,
        closed_loop.y,
        confidence,
        own,
        certify(problem, controller, "sharp") if shows_sharp else None,
        worst_plants(problem, controller, seed) if has_worst_case else None,
    )
    warnings += _failures(problem, estimates, own, cross_validated)
    return Validation(
        source, description, confidence, estimates[0], tuple(estimates[1:]), own, tuple(warnings), closed_loop
    )


def _bounds(found: Certificate) -> list[float]:
    return [found.cost, *(risk.cvar_bound for risk in found.constraints)]


def _estimates(
    problem: Lowered,
    y: Array,
    confidence: float,
    own: Certificate,
    sharp: Certificate | None,
    worst: list[WorstPlant] | None,
) -> list[Estimated]:
    functions = [("cost", 1.0, problem.cost(y)), *((risk.name, risk.beta, risk(y)) for risk in problem.constraints)]
    logged = figures(problem, problem.samples.y)
    estimates = []
    for i, (name, beta, values) in enumerate(functions):
        low, high = interval(values, beta, confidence)
        limit = own.constraints[i - 1].tolerance if i else None
        estimates.append(
            Estimated(
                name,
                cvar(values, beta),
                low,
                high,
                bound=_bounds(own)[i],
                sharp_bound=_bounds(sharp)[i] if sharp else None,
                logged=None if problem.source.fresh else float(logged[i]),
                worst_plant=worst[i].value if worst else None,
                worst_A=worst[i].A.tolist() if worst else None,
                worst_B=worst[i].B.tolist() if worst else None,
                violation_rate=None if limit is None else float((values > limit).mean()),
                met=None if limit is None else at_most(low, high, limit),
            )
        )
    return estimates


def _failures(problem: Lowered, estimates: list[Estimated], own: Certificate, cross_validated: bool) -> list[str]:
    if own.kind == "statistical":
        advice = "The model may have too few lags, or the log may miss what happens here; see `drsls inspect`"
    elif cross_validated:
        advice = f"Cross-validation chose kappa = {problem.kappa:g} from too few samples; give a larger number"
    else:
        advice = f'Most often kappa = {problem.kappa:g} is too small for this few samples; try kappa = "cv"'
    found = [
        f"the limit {risk.name!r} is broken: its CVaR is {risk.value:+.4g}" for risk in estimates if risk.met is False
    ]
    for figure in estimates:
        title, bound = (
            ("sharp bound", figure.sharp_bound) if figure.sharp_bound is not None else ("bound", figure.bound)
        )
        if (figure.sharp_bound is not None or own.kind != "average") and figure.low > bound + 1e-9 * (1 + abs(bound)):
            found.append(f"{figure.name!r} comes out above its {title}, so an assumption fails here. {advice}")
    return found
