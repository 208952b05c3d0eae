"""The plain averages over the predicted runs. They promise nothing about any other run."""

from ...spec.lowered import Lowered
from .figures import EXACT_START, Figures, no_clipping, on_predicted_runs, over_ball
from .policy import Response


def figures(problem: Lowered, response: Response, gamma: float | None = None) -> Figures:
    assumptions = ("the nominal model is exact", "the disturbances are only ever the logged ones", EXACT_START)
    return Figures(
        over_ball(problem, on_predicted_runs(problem, response), 0.0), assumptions + no_clipping(problem, response)
    )
