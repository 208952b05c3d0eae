"""A python-control or SciPy system, at the log's step and as a recursion on its outputs."""

import math
from typing import Any

import numpy as np
import scipy  # loads scipy.signal on first use

from ..core.dynamics import MAX_LAGS, Dynamics
from ..core.state_space import StateSpace
from ..data.columns import Named
from ..errors import InputError
from ..support.arrays import as_array, frozen

_STEP_TOLERANCE = 0.02  # a logger's clock jitters
_RANK_TOLERANCE = 1e-9


def from_system(system: Any, data: Named, step: float | None) -> StateSpace:
    """Its outputs must be the logged ones, and its inputs the logged inputs, or those and then the disturbances."""
    if not hasattr(system, "A") and hasattr(system, "to_ss"):
        system = system.to_ss()
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError("model.system must be a state-space system, with A, B and dt")
    if not system.dt and not step:
        raise InputError("model.system is in continuous time, and the log has no step to sample it at; set data.time")
    if system.dt and system.dt is not True and step and not math.isclose(system.dt, step, rel_tol=_STEP_TOLERANCE):
        raise InputError(
            f"model.system has dt = {system.dt:g}, but the log's step is {step:g}. Sample it at that step; "
            "if the two differ only in their unit, give it dt = True"
        )
    m = len(data.inputs)
    columns = len(data.inputs) + len(data.disturbances)
    B = as_array(system.B, "model.system's B", *dict.fromkeys([(None, m), (None, columns)]))
    A = as_array(system.A, "model.system's A", (len(B), len(B)))
    C = as_array(getattr(system, "C", np.eye(len(A))), "model.system's C", (None, len(A)))
    if len(C) != len(data.states):
        raise InputError(
            f"model.system has {len(C)} output(s), but data.states names {len(data.states)}: its C must give "
            "exactly the logged columns (C = I, if they are its states)"
        )
    if np.any(getattr(system, "D", 0)):
        raise InputError("model.system has a D other than 0, but an input cannot act on the reading before it")
    if np.linalg.matrix_rank(C) < len(C):
        raise InputError("model.system's C is singular: some logged columns only repeat others; leave those out")
    if not system.dt:  # with each input held over a step
        A, B, *_ = scipy.signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), step)
    return StateSpace(A, np.pad(B, ((0, 0), (0, columns - B.shape[1]))), C, B[:, :m])


def on_outputs(system: StateSpace) -> Dynamics:
    """The fewest lags p for which C A^p = sum_l A_l C A^(p-1-l). With C invertible that is C A C^-1 and C B."""
    A = system.A
    B = system.B
    C = system.C
    powers = [C]  # C A^l, the highest first
    for lags in range(1, MAX_LAGS + 1):
        seen = np.vstack(powers)
        following = powers[0] @ A
        sizes = np.maximum(np.linalg.norm(seen, axis=1), 1e-300)
        on_states = np.linalg.lstsq(seen.T / sizes, following.T, rcond=None)[0].T / sizes
        if np.abs(on_states @ seen - following).max() <= _RANK_TOLERANCE * np.abs(following).max():
            pulses, n = [power @ B for power in powers], len(C)  # the impulse response, its latest step first
            on_inputs = [
                pulses[-1 - lag] - on_states[:, : lag * n] @ np.vstack([B[:0], *pulses[lags - lag :]])
                for lag in range(lags)
            ]
            return Dynamics(frozen(on_states), frozen(np.hstack(on_inputs)))
        powers.insert(0, following)
    raise InputError(f"model.system needs more than {MAX_LAGS} lags; reduce its order")
