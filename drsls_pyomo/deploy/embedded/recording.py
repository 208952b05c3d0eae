"""A short simulated run of the Python loop, for the exported self-test."""

import numpy as np

from ...control.handle import Handle
from ...control.runtime.supervisor import STATUSES
from .tables import Numbers

_STEPS = 60
_NEW_SET_POINT = 20
_MISSING = 35
_SPIKE = 45
_SPIKE_SPREADS = 50.0
_STEP_SPREADS = 0.5
_TOLERANCE = 0.01  # of an input's spread: two solvers' answers differ by this at most, where a plan is nearly a tie


def recorded_run(handle: Handle) -> Numbers:
    """On the loop's own model, under logged innovations, with a new set point, a missing reading and a spike."""
    design = handle.design
    n = design.n
    baseline = design.baseline
    curves = design.curves
    plant = design.estimator
    held = handle.admitted(curves.user(baseline.mean[design.input_columns], n))
    start = np.append(curves.user(baseline.mean[:n]), held)
    (twin := handle.twin(start[:n], held, learns=False)).loop.reset(start[:n], held)
    stated = twin.schedule.set_points[0]
    noise = design.backoffs.scenarios[0].innovations[:n].T
    row = np.concatenate([curves.straight(start), baseline.mean[len(start) :]])
    state = plant.state_at(row, rests=True, earlier=handle.remembered)
    steps = []
    for k in range(_STEPS):
        innovations = np.pad(noise[k % len(noise)], (0, len(design.disturbances)))
        mishap = {_MISSING: np.nan, _SPIKE: _SPIKE_SPREADS}.get(k, 0) * baseline.spread[:n]
        reading = curves.user((plant.expected(state) + innovations)[:n]) + mishap
        set_point = stated - _STEP_SPREADS * baseline.spread[:n] * (k >= _NEW_SET_POINT)
        u, status = twin.trial_step(reading, set_point[None])
        steps.append((reading, set_point, u, STATUSES.index(status)))
        state = plant.predicted(plant.corrected(state, innovations), curves.straight(u, n))
    names = ("recorded_readings", "recorded_set_points", "recorded_inputs", "recorded_statuses")
    return {
        "RECORDED_STEPS": _STEPS,
        "recorded_start": start,
        "recorded_tolerances": _TOLERANCE * design.input_spread,
        **{name: np.array(values) for name, values in zip(names, zip(*steps, strict=True), strict=True)},
    }
