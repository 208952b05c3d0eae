"""The paper's bound: its small-gain lemma puts the true runs within epsilon of the predicted ones."""

import math

from ...spec.lowered import Lowered
from .figures import Figures, deviation, gain, on_predicted_runs, over_ball, proof_assumptions
from .policy import Response


def figures(problem: Lowered, response: Response, gamma: float | None = None) -> Figures:
    """At the least gamma that the controller allows, which is e G, or at `gamma` if that is larger."""
    G = gain(problem, response)
    D = deviation(problem, response)
    gamma = max(problem.scaled.model.error * G, gamma or 0.0)
    for_model = gamma * D / (1 - gamma) if gamma < 1 else math.inf
    for_sample = problem.noise_radius * G / (1 - gamma) if gamma < 1 else math.inf
    return Figures(
        over_ball(problem, on_predicted_runs(problem, response), radius=for_model + for_sample),
        proof_assumptions(problem, response),
        {"gamma": gamma, "epsilon_model": for_model, "epsilon_sample": for_sample},
    )
