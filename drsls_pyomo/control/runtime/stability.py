"""The margins that a design reached, found by running its own LP on its own model, changed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .design import LoopDesign
from .feedback_trial import Course, FeedbackTrial

_WIDEST = 10.0  # factor on the gains that is tried, either way
_HALVINGS = 6  # place a gain margin to within 4 %
_HORIZONS, _LEAST_STEPS = 10, 160  # of a run: enough for a slow swing to show whether it fades
_FADED, _NEGLIGIBLE = 0.7, 0.05  # of the swings in the quarter before, and of the set point's step
_TRAVEL_STEPS = 400


@dataclass(frozen=True)
class Stability:
    """What a loop's design reached.

    Attributes:
        gain_margin: The least and the most by which all the plant's gains may be multiplied.
        delay_margin: The most dead time that may be added: in the unit of the log's clock, or else in steps.
        delay_steps: The same in steps.
        travel: By input, its mean move in a step at a steady set point, under the logged disturbances.
        method: How each was found.
        error: By output with a set point, its mean error in that run.
    """

    gain_margin: tuple[float, float]
    delay_margin: float
    delay_steps: int
    travel: dict[str, float]
    method: str
    error: dict[str, float]

    def __repr__(self) -> str:
        (low, high) = self.gain_margin
        travel = {name: float(f"{size:.3g}") for name, size in self.travel.items()}
        gains = f"gains x {low:.2g} to {high:.2g}"
        return f"<Stability: {gains}, {self.delay_steps} more step(s) of dead time, travel {travel}>"


def _furthest(holds: Callable[[float], bool], end: float) -> float:
    """The factor between 1 and `end` up to which it holds."""
    if holds(end):
        return end
    inside = 1.0
    outside = end
    for _ in range(_HALVINGS):
        middle = float(np.sqrt(inside * outside))
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def _at_rest(trial: FeedbackTrial, design: LoopDesign) -> tuple[dict[str, float], dict[str, float]]:
    """The travel and the error."""
    logged = design.backoffs.scenarios[-1].innovations
    windows = logged[:, :: max(logged.shape[1] * design.horizon // _TRAVEL_STEPS, 1)]
    innovations = windows.T.reshape(-1, design.n)[:_TRAVEL_STEPS]
    outcome = trial.run(Course(0 * innovations, np.zeros((len(innovations), design.m)), innovations))
    tracked = np.array(design.states)[design.tracked].tolist()
    centre = design.estimator.centre[: design.n]
    if outcome is None:
        return dict.fromkeys(design.inputs, np.inf), dict.fromkeys(tracked, np.inf)
    errors = np.abs(design.curves.user(centre + outcome.errors) - design.curves.user(centre)).mean(axis=0)
    inputs = design.curves.user(outcome.inputs + design.estimator.centre[design.input_columns], design.n)
    travel = dict(zip(design.inputs, np.abs(np.diff(inputs, axis=0)).mean(axis=0).tolist(), strict=True))
    return travel, dict(zip(tracked, errors[design.tracked].tolist(), strict=True))


def measure_stability(design: LoopDesign) -> Stability:
    trial = FeedbackTrial(design, design.estimator)
    steps = max(_HORIZONS * design.horizon, _LEAST_STEPS)
    course = Course.of_steps(design, steps, load_from=0)
    quarter = steps // 4

    def settles(gain: float = 1.0, late: int = 0) -> bool:
        with np.errstate(all="ignore"):
            outcome = trial.run(course, gain, late, is_bounded=not design.tracked.any())
        if outcome is None:
            return False
        before, last = (outcome.swing(design, slice(first, first + quarter)) for first in (2 * quarter, 3 * quarter))
        sizes = np.abs(outcome.errors / design.baseline.spread[: design.n]).max(axis=1)
        drifts_away = sizes[-1] > 2 * max(sizes[2 * quarter], outcome.size)
        return last < max(_FADED * before, _NEGLIGIBLE) and not (drifts_away and design.tracked.any())

    low = 1.0
    high = 1.0
    late = 0
    if is_stable := settles():
        low = _furthest(settles, 1 / _WIDEST)
        high = _furthest(settles, _WIDEST)
        while late < design.horizon and settles(late=late + 1 + late // 4):
            late += 1 + late // 4
    method = (
        f"The loop's own LP ran for {steps} steps on its model, with no noise, through a step of the set point and a "
        "load. It counts as stable where its swings fade, or stay below a twentieth of that step."
        " The gain margin is a bisection on one factor for all gains, "
        f"from {1 / _WIDEST:g} to {_WIDEST:g}, and the delay margin adds whole steps, up to about one horizon. The "
        "travel is from a run at a steady set point under the logged innovations. Limits and input rules are left out."
    )
    unstable = "" if is_stable else " This loop does not settle even on its own model."
    travel, error = _at_rest(trial, design)
    return Stability((low, high), late * (design.log_step or 1.0), late, travel, method + unstable, error)
