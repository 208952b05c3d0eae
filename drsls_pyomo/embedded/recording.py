"""A short simulated run of the Python loop, for the exported self-test."""

from typing import get_args

import numpy as np

from ..loop.running import Loop
from ..loop.runtime import Status
from .tables import Numbers

_STEPS, _NEW_SET_POINT, _MISSING, _SPIKE = 60, 20, 35, 45
_SPIKE_SPREADS, _STEP_SPREADS = 50.0, 0.5
_TOLERANCE = 0.01  # of an input's spread: two solvers' answers differ by this at most, where a plan is nearly a tie


def recorded_run(loop: Loop) -> Numbers:
    """On the loop's own model, under logged innovations, with a new set point, a missing reading and a spike."""
    design = loop._design
    n, known, baseline, curves = design.n, design.n + design.m, design.baseline, design.curves
    held = loop._runtime.admit(curves.user(baseline.mean[n:known], n))
    start = np.append(curves.user(baseline.mean[:n]), held)
    (twin := loop._double(start[:n], held, learns=False)).reset(start[:n], held)
    stated, noise = twin._runtime.state.schedule.set_points[0], design.tightening.scenarios[0].innovations[:n].T
    history, steps = twin._runtime.state.observer.history.copy(), []
    for k in range(_STEPS):
        reading = (
            curves.user(history[-1, :n]) + {_MISSING: np.nan, _SPIKE: _SPIKE_SPREADS}.get(k, 0) * baseline.spread[:n]
        )
        set_point = stated - _STEP_SPREADS * baseline.spread[:n] * (k >= _NEW_SET_POINT)
        u, status = twin._trial_step(reading, set_point[None])
        steps.append((reading, set_point, u, get_args(Status).index(status)))
        history[-1, n:known] = curves.straight(u, n)
        following = design.plant.predict(history.ravel()) + baseline.residual + noise[k % len(noise)]
        history = np.vstack([history[1:], np.append(following, history[-1, n:])])
    names = ("recorded_readings", "recorded_set_points", "recorded_inputs", "recorded_statuses")
    return {
        "RECORDED_STEPS": _STEPS,
        "recorded_start": start,
        "recorded_tolerances": _TOLERANCE * design.input_spread,
        **{name: np.array(values) for name, values in zip(names, zip(*steps, strict=True), strict=True)},
    }
