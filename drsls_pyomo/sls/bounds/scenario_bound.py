"""The default bound beside a history: the sharp bound, at a radius that the size of the sample gives."""

import math

from ...spec.lowered import Lowered
from ...support.radius import sampling_error
from . import sharp_bound
from .figures import Figures
from .policy import Response


def figures(problem: Lowered, response: Response, gamma: float | None = None) -> Figures:
    """The cost's bound allows for its own sampling error too, since kappa is sized for the limits."""
    found = sharp_bound.figures(problem, response)
    costs = problem.scaled.cost(response.predicted)
    cost = costs.mean() + sampling_error(problem.confidence) * costs.std() / math.sqrt(problem.source.windows)
    statistical = (
        "this is a statistical bound and no worst-case proof: its figures hold at "
        f"about {100 * problem.confidence:g} % "
        "confidence, where the forecast's errors to come are like its past ones"
    )
    values = [max(found.values[0], cost), *found.values[1:]]
    return Figures(values, (statistical, *found.assumptions), {"confidence": problem.confidence})
