"""Simulation, validation, the paper's analysis, and parallel studies."""

from ..spec.radius import concentration_radius
from .loop_validation import LoopValidation
from .loops import validate_loop
from .simulation import collect, draw_noise, simulate
from .study import run_study
from .theory import Shift, distribution_shift, true_response, wasserstein
from .validation import Validation, validate

__all__ = [
    "LoopValidation",
    "Shift",
    "Validation",
    "collect",
    "concentration_radius",
    "distribution_shift",
    "draw_noise",
    "run_study",
    "simulate",
    "true_response",
    "validate",
    "validate_loop",
    "wasserstein",
]
