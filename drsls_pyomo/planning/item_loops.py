"""A catalogue's items, each with all that its own loop needs, so that it can be planned in another process."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

from tqdm import tqdm

from ..data.history import History
from ..errors import InputError
from ..support.arrays import Array
from ..support.executors import finished_cases
from .brief import Brief
from .forecasts import Forecasts
from .items import ItemTable
from .loop import PlanningLoop
from .pooling import borrowed_profiles
from .problem import PlanningProblem, item_brief, one_off_notes, start_of, within_sensors

T = TypeVar("T")

MAX_ITEMS = 100_000
MAX_SHARING = 2_000  # items under one shared limit
_BATCH = 25  # items that a worker takes at a time, at most


@dataclass(frozen=True, eq=False)
class Item:
    name: str  # as text
    arguments: Mapping[str, Any]  # of `make_problem`, without the data
    table: ItemTable
    history: History
    profiles: list[Array | None]
    fault: str  # a cell of its history that could not be read

    def brief(self) -> tuple[Brief, list[str]]:
        return item_brief(self.arguments, self.history, self.table.of(self.name))

    def loop(self, shares: bool) -> tuple[PlanningLoop, list[str]]:
        """At the end of its history, with notes. Raises where its own numbers cannot be used."""
        brief, _ = self.brief()
        history, _ = within_sensors(self.history, brief)
        forecasts = Forecasts.of(history, brief.horizon, brief.cover, self.profiles)
        loop = PlanningLoop.at(*start_of(brief, history, forecasts, "highs", shares=shares))
        return loop, one_off_notes(history, forecasts)


def items_of(problem: PlanningProblem, pooled_steps: int | None = None) -> list[Item]:
    """In the history's order. A problem with no items has one, with an empty name."""
    history = problem.history
    problem.refuse_model_errors()
    most = MAX_SHARING if problem.brief.shared else MAX_ITEMS
    if len(names := problem.items.names) > most:
        kind = "under a shared limit" if problem.brief.shared else "in one catalogue"
        raise InputError(f"{len(names):,} items are past the size limit of {most:,} {kind}; plan them in parts")
    arguments = {key: value for key, value in problem.arguments.items() if key not in ("data", "items")}
    return [
        Item(name, arguments, problem.items.only(name), history.of_item(item), profiles, history.faults.get(item, ""))
        for item, (name, profiles) in enumerate(
            zip(names, borrowed_profiles(history.between(0, pooled_steps or history.steps)), strict=True)
        )
    ]


def _of_each(function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> list[T]:
    return [function(*job) for job in jobs]


def for_each(
    function: Callable[..., T], jobs: Sequence[tuple[Any, ...]], executor: Executor | None, title: str
) -> list[T]:
    """`function(*job)` for each job, in their order. A terminal shows the progress."""

    def arriving() -> Iterator[tuple[int, list[T]]]:
        size = min(len(jobs) // _BATCH + 1, _BATCH)
        batches = {
            first: {"function": function, "jobs": jobs[first : first + size]} for first in range(0, len(jobs), size)
        }
        with tqdm(total=len(jobs), desc=title, unit="item", delay=2, leave=False, disable=None) as bar:
            for first, results in finished_cases(_of_each, batches, executor):
                bar.update(len(results))
                yield first, results

    return [result for _, results in sorted(arriving(), key=lambda batch: batch[0]) for result in results]
