"""How far a plan has to look before it sees which way its inputs really act."""

import numpy as np

from ..support.arrays import Array

_DISTINCT = 0.02  # a determinant below this share of its largest term is within a fit's error, and so has no sign


def steps_to_turn(responses: Array) -> int:
    """The shortest horizon from which on the summed step responses act as they do in the long run.

    `responses` is indexed [step, output, input], with as many outputs as inputs. An inverse response shows in their
    determinant, be it in one pair or across several valves. A shorter plan drives the plant the wrong way.
    """
    sums = np.nan_to_num(responses).cumsum(axis=0)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(np.linalg.det(sums) / np.abs(sums).max(axis=2).prod(axis=1))
    is_reversed = (shares * np.sign(shares[-1]) < -_DISTINCT) & (abs(shares[-1]) > _DISTINCT)
    return int(np.flatnonzero(is_reversed).max(initial=-1)) + 2
