"""A problem whose data are a history: exact equations, for one item or for each item of a catalogue."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..bound_table import check_bound, robust_bounds
from ..core.balances import Balances
from ..core.curves import Curves
from ..core.model import Model
from ..data.history import History
from ..data.trajectories import Samples
from ..errors import InputError
from ..spec.assemble import stated_radius
from ..spec.balances import balances_of
from ..spec.base import Problem, own_copy
from ..spec.lowered import DEFAULT_CONFIDENCE, Lowered
from ..spec.model_keys import model_source
from ..spec.schema import ModelKeys
from ..support.arrays import Array, as_count
from ..support.words import counted
from .brief import Brief, state_brief
from .deciding import lead_time_scatter
from .forecasts import Forecasts, issued
from .histories import read_alike
from .items import ItemTable, with_numbers
from .one_horizon import held_out_samples, lower
from .planner import Planner
from .position import Position


def sizes_of(history: History) -> Array:
    """Each disturbance's mean, and its standard deviation."""
    values = np.ma.masked_invalid(history.table).reshape(-1, len(history.disturbances))
    return np.array([values.mean(axis=0).filled(0), values.std(axis=0).filled(0)])


@dataclass(frozen=True, eq=False, repr=False)
class PlanningProblem(Problem):
    """In a catalogue, `brief` is that of its first item."""

    LOOP_KIND = "planning loop"

    history: History
    items: ItemTable
    brief: Brief

    @property
    def is_catalogue(self) -> bool:
        return self.history.items is not None

    @cached_property
    def model_keys(self) -> tuple[ModelKeys, Model | None]:
        return model_source(self.arguments["model"])

    def refuse_catalogue(self, what: str) -> None:
        if self.is_catalogue:
            raise InputError(f"{what} takes one item, and this is a catalogue; use drsls.plan or drsls.backtest")

    @cached_property
    def forecasts(self) -> Forecasts:
        return Forecasts.of(self.history, self.brief.horizon, self.brief.cover)

    def started(self, solver: str, is_whole: bool = False) -> tuple[Planner, Position]:
        """The planner, and where a loop stands at the end of the history."""
        self.refuse_catalogue("a loop")
        self.refuse_model_errors()
        return start_of(self.brief, self.history, self.forecasts, solver, is_whole)

    def refuse_model_errors(self) -> None:
        keys, model = self.model_keys
        if model.error if model else any(np.any(error) for error in (keys.error_A, keys.error_B) if error is not None):
            raise InputError(
                "a loop plans on exact equations, so it takes no model.error_A or model.error_B. State what is "
                "uncertain as a disturbance; `solve` does take error bounds"
            )

    @cached_property
    def _lowered_by_bound(self) -> dict[str, Lowered]:
        return {}

    def under(self, bound: str) -> Lowered:
        if self.arguments["x0"] is None:
            raise InputError("x0 is missing: a design over one horizon starts there. Only a loop needs none")
        return self._lowered(bound)

    def _lowered(self, bound: str) -> Lowered:
        self.refuse_catalogue("a design over one horizon")
        if bound not in self._lowered_by_bound:
            self._lowered_by_bound[bound] = lower(
                self.arguments, self.model_keys, self.brief, self.history, self.forecasts, bound
            )
        return self._lowered_by_bound[bound]

    @property
    def lowered(self) -> Lowered:
        return self._lowered(self.bound)

    def held_out_windows(self, source: Any) -> tuple[Samples, list[str]]:
        return held_out_samples(
            self.lowered, self.brief, self.history, self.forecasts, read_alike(self.history, source)
        )

    def _with(self, changes: dict[str, Any], errors: dict[str, Any]) -> Self:
        arguments = {**self.arguments, **changes}
        arguments["bound"] = changes.get("bound", self.arguments["bound"])
        if errors:
            model = arguments["model"]
            if isinstance(model, Model):
                arguments["model"] = model.with_errors(
                    *(errors.get(key, getattr(model, key)) for key in ("error_A", "error_B"))
                )
            else:
                arguments["model"] = {**model, **errors}
        if "data" in changes:
            arguments["data"] = read_alike(self.history, changes["data"], is_checked=False)
        changed = assemble_plan(arguments)
        if not changes.keys() & {"data", "sensors"} and (changed.brief.horizon, changed.brief.cover) == (
            self.brief.horizon,
            self.brief.cover,
        ):
            changed.__dict__["forecasts"] = self.forecasts
        return changed  # type: ignore[return-value]

    plant = None
    held_out = None
    fit = None
    curves = Curves()
    doubts = ()


def as_planning(problem: Any, what: str) -> PlanningProblem:
    if not isinstance(problem, PlanningProblem):
        raise InputError(
            f"{what} needs a problem whose data are the disturbances alone, as with model.equations. For a plant with "
            "logged outputs, use Loop and validate_loop, or `drsls validate`"
        )
    return problem


def start_of(
    brief: Brief, history: History, forecasts: Forecasts, solver: str, is_whole: bool = False, shares: bool = False
) -> tuple[Planner, Position]:
    told = issued(history, history.steps, max(brief.horizon, history.forecasts.shape[1] - history.steps))
    planner = Planner(brief, lead_time_scatter(brief, forecasts, history.end), solver, is_whole, shares)
    return planner, Position.start(brief, forecasts, history.end, told)


def item_brief(arguments: Mapping[str, Any], history: History, numbers: Mapping[str, float]) -> tuple[Brief, list[str]]:
    """Of one item, with its own history and its own numbers."""
    keys, model = model_source(arguments["model"])
    balances: Balances = balances_of(keys, model, history.disturbances, numbers)
    given = with_numbers(arguments, numbers)
    kappa = stated_radius(
        given["kappa"], history.steps // given["horizon"] or 1, len(history.disturbances) * given["horizon"]
    )
    kappa = None if given["kappa"] is None or kappa == "cv" else kappa
    return state_brief(
        balances, given, history.calendar, sizes_of(history), kappa, keys.confidence or DEFAULT_CONFIDENCE
    )


def within_sensors(history: History, brief: Brief) -> tuple[History, list[str]]:
    lower, upper = brief.sensors[:, brief.balances.channels :]
    if not (is_outside := (history.table < lower) | (history.table > upper)).any():
        return history, []
    note = f"{counted(int(is_outside.sum()), 'value')} of the history outside [sensors] left out"
    return replace(history, table=np.where(is_outside, np.nan, history.table)), [note]


def one_off_notes(history: History, forecasts: Forecasts) -> list[str]:
    notes = []
    for name, forecaster in zip(history.disturbances, forecasts.forecasters, strict=True):
        if ago := forecaster.one_off():
            sighting = forecasts.sightings[-ago]
            value = sighting.low[history.disturbances.index(name)]
            notes.append(
                f"{name!r} was {value:g} at {history.calendar.label(sighting.tick)}, which counts as a "
                "one-off: the plan does not allow for another"
            )
    return notes


def assemble_plan(arguments: Mapping[str, Any]) -> PlanningProblem:
    """From every argument of `make_problem`, with the data as a `History`."""
    arguments = {key: value if key == "data" else own_copy(value) for key, value in arguments.items()}
    history: History = arguments["data"]
    as_count(arguments["horizon"], "horizon")
    if arguments["outliers"] not in (None, "keep"):
        raise InputError('data.outliers = "drop" needs logged outputs; for a history, state a range in [sensors]')
    if arguments["plant"] is not None:
        raise InputError("[plant] needs a log. Beside a history the equations are the plant, and `backtest` runs them")
    bound = arguments["bound"] or ("sampled" if arguments["kappa"] in (None, "cv") else "sharp")
    check_bound(bound, "ambiguity.bound", robust_bounds())
    items = ItemTable.read(arguments["items"], history)
    arguments["items"] = items if arguments["items"] is not None else None
    brief, notes = items.first_sound(lambda item, numbers: item_brief(arguments, history.of_item(item), numbers))
    history, left_out = within_sensors(history, brief)
    balances = brief.balances
    problem = PlanningProblem(
        arguments,
        arguments["horizon"],
        balances.outputs,
        balances.inputs,
        brief.start[-1, : balances.n],
        None if arguments["u0"] is None else brief.start[-2, balances.input_columns],
        brief.kappa,
        bound,
        (*history.notes, *left_out, *(items.notes if history.items is not None else notes)),
        (),
        history,
        items,
        brief,
    )
    if problem.is_catalogue:
        return problem
    noted = replace(problem, notes=(*problem.notes, *one_off_notes(history, problem.forecasts)))
    noted.__dict__["forecasts"] = problem.forecasts
    return noted
