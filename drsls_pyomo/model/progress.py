"""How well the rows of a plant test show each gain so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data.trajectories import Trajectories
from ..errors import InputError
from ..support.arrays import Array

_CONFIDENCE = 0.9
_HORIZON = 20


@dataclass(frozen=True)
class Progress:
    gains: list[dict[str, Any]] = field(default_factory=list)
    doubt: float = math.inf  # the widest half of an interval, as a share of the largest effect on its output

    def __str__(self) -> str:
        if not self.gains:
            return "The log does not show every input's effect yet."
        listed = (
            f"{one['input']} on {one['output']} {one['gain']:.3g} ({one['low']:.3g} to {one['high']:.3g})"
            for one in self.gains
        )
        return f"The gains are known to {100 * self.doubt:.0f} %: {'; '.join(listed)}."


def progress_of(rows: Array, outputs: Sequence[str], inputs: Sequence[str]) -> Progress:
    """Each row has the outputs and then the inputs, with NaN where one is missing."""
    from .fitting import Wishes, fit_model  # which loads much of SciPy

    n = len(outputs)
    m = len(inputs)
    try:
        data = Trajectories.from_rows(rows, outputs, inputs)
        model = fit_model(data, Wishes(None, (None,) * m, np.full((n, m), np.nan), _CONFIDENCE, _HORIZON))
    except (InputError, np.linalg.LinAlgError):
        return Progress()
    if model.biased or model.unsigned:
        return Progress()
    table = model.gains[["gain", "low", "high"]]
    gain, _, high = table.to_numpy().T.reshape(3, n, m) * data.moments[1][n:]
    with np.errstate(all="ignore"):
        doubts = (high - gain) / np.abs(gain).max(axis=1, keepdims=True)
    shown = doubts[gain.any(axis=1)]  # an output that no input moves has no gain to know
    return Progress(table.reset_index().to_dict("records"), float(np.nan_to_num(shown, nan=np.inf).max()))
