"""A design in the user's terms: the planned run as a frame, and what each limit costs."""

import numpy as np
import pandas as pd

from ..controller import Controller, RunningLaw
from ..core.curves import CurvedDynamics
from ..core.task import SIGNS
from ..data.trajectories import Samples
from ..spec.lowered import Lowered
from ..support.arrays import Array
from ..support.frames import quantile_frame, shadow_price_series


def replayed(problem: Lowered, controller: Controller, samples: Samples) -> Array:
    """y under those windows' disturbances, with the controller clipping as it runs: [run, entry]."""
    model = problem.model
    curves = problem.curves
    noise = samples.straight(curves).residuals_under(model).transpose(1, 2, 0)
    law = RunningLaw(controller, problem.input_before)
    return model.stacked(CurvedDynamics.around(model, curves).roll(problem.past[:, :, None], noise, law)).T


def planned_frame(problem: Lowered, controller: Controller) -> pd.DataFrame:
    """On fresh draws where there are any, since the design's own samples would flatter the band."""
    y = replayed(problem, controller, problem.source.fresh or problem.samples)
    signals = problem.signals
    order = np.lexsort((signals.channels, signals.steps))
    names = np.array(problem.states + problem.inputs, dtype=object)[signals.channels[order]]
    return quantile_frame(y[:, order], pd.Index(signals.steps[order], name="step"), names)


def shadow_prices(problem: Lowered, multipliers: Array) -> pd.Series:
    """`multipliers` has what a unit of each limit's row adds to the cost. Raising an upper level lowers its row."""
    rows = ((risk, key) for risk in problem.constraints for key in risk.keys)
    return shadow_price_series(
        (risk.table or risk.name, risk.name, key, -SIGNS.get(key, 1) * multiplier)
        for (risk, key), multiplier in zip(rows, multipliers.tolist(), strict=True)
    )
