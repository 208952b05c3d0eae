"""Validate a loop of either kind."""

import numpy as np

from ..core.face import Loop
from ..errors import InputError
from ..planning.loop import PlanningLoop
from ..planning.problem import PlanningProblem
from ..spec.base import Problem
from ..support.arrays import as_count
from .loop_validation import DEFAULT_RUNS, MAX_RUNS, LoopValidation, validate_control
from .plan_validation import validate_plan
from .simulation import NoiseKind
from .validation import check_confidence


def validate_loop(
    problem: Problem,
    loop: Loop,
    *,
    runs: int = DEFAULT_RUNS,
    noise: NoiseKind | None = None,
    seed: int = 0,
    confidence: float = 0.95,
) -> LoopValidation:
    """Run a copy of a loop from x0: at its set point, through two changes of it, and then under a load.

    A loop from a history meets paths that are drawn from its forecast instead.

    Args:
        problem: Its [plant] is simulated, or else plants drawn from what its log leaves possible.
        loop: It is left as it is.
        runs, noise, seed: `noise` is as `draw_noise`'s kind, and needs [plant].
        confidence: Of the intervals.

    Example:
        >>> found = validate_loop(problem, drsls.Loop(problem), runs=3)
        >>> found.constraints[0].met, found.source
        (True, 'plant')
    """
    check_confidence(confidence)
    if as_count(runs, "runs") > MAX_RUNS:
        raise InputError(f"{runs:,} runs of a loop are past the size limit of {MAX_RUNS:,}")
    if noise is not None and problem.arguments["plant"] is None:
        raise InputError("the kind of noise needs [plant]; drawn plants replay the log's residuals")
    generator = np.random.default_rng(as_count(seed, "seed", 0))
    if isinstance(problem, PlanningProblem) and isinstance(loop, PlanningLoop):
        return validate_plan(problem, loop, runs, generator, confidence)
    if loop.KIND != problem.LOOP_KIND:
        raise InputError(
            "the loop is not of this problem's kind: one plans from a history, and one controls from a log"
        )
    return validate_control(problem.lowered, loop, runs, noise, generator, confidence)
