"""Which rows of an infeasible instance contradict each other, by HiGHS's irreducible infeasible subsystem."""

from dataclasses import replace

import highspy

from ..errors import UnsatisfiableError
from ..support.words import listed
from .compiled import Compiled
from .matrix import loaded_highs
from .protocol import Instance

_SECONDS = 30.0
_IRREDUCIBLE = 6  # HiGHS's iis_strategy: from an elastic LP, and then with every row dropped that can be


def conflict_in(instance: Instance) -> str:
    """A clause that names the user's rows among them. It is empty where only whole numbers make the LP infeasible."""
    try:
        form = Compiled.of(instance)
    except UnsatisfiableError as error:
        return str(error)
    highs = loaded_highs(replace(form.matrices, cost=0 * form.matrices.cost, integers=form.matrices.integers[:0]))
    highs.setOptionValue("iis_strategy", _IRREDUCIBLE)
    highs.setOptionValue("iis_time_limit", _SECONDS)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kInfeasible:
        return ""
    found = highs.getIis()[1]
    parts = [
        *(form.constraints[row] for row in found.row_index_),
        *(form.variables[column] for column in found.col_index_),
    ]
    ours = instance.built_from.components
    rows = parts[: len(found.row_index_)]
    theirs = list(dict.fromkeys(one.name for one in rows if one.parent_component().name not in ours))
    theirs += [
        f"the bounds of {one.name}"
        for one in parts[len(rows) :]
        if one.parent_component().name not in ours and (one.has_lb() or one.has_ub())
    ]
    families = list(dict.fromkeys(one.parent_component().name for one in rows if one.parent_component().name in ours))
    if not theirs:
        return f"the model's own rows {listed(families)} conflict" if families else ""
    return f"{listed(theirs)} cannot hold" + (
        f" together with the model's {listed(families)}" if families else " together"
    )
