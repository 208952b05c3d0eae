"""Run the loop, a tuned base stock and the user's own policies through a history, all under the same rules."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import trange

from ..core.task import PIECE
from ..data.history import History
from ..data.labels import item_text
from ..errors import InputError
from ..support.arrays import Array
from ..support.words import counted, listed
from .accounts import step_costs, step_excesses
from .base_stock import delivery_gain
from .histories import on_calendar_of, read_alike, repeats
from .item_loops import for_each, items_of
from .loop import PlanningLoop
from .order_rules import ROUND_OFF, Allowed
from .policies import Decide, Stretch, by_base_stock, by_function, by_loop, placed
from .problem import PlanningProblem, as_planning
from .refusals import is_hard
from .sharing import SharedRows, within_shared_limits

log = logging.getLogger("drsls_pyomo")

LOOP = "loop"
BASE_STOCK = "tuned base stock"
_OWN_COLUMNS = ("policy", "step", "time", "cost", "status")


@dataclass(eq=False)
class Backtester:
    """One item under one policy. Its run begins with what is in transit, and has NaN for what has yet to come."""

    stretch: Stretch
    decide: Decide
    loop: PlanningLoop | None
    run: Array
    waits: np.ndarray
    statuses: list[str]

    @classmethod
    def start(cls, stretch: Stretch, name: str, policy: Any, shares: bool) -> "Backtester":
        brief = stretch.brief
        balances = stretch.brief.balances
        loop = None
        if name == LOOP or isinstance(policy, PlanningLoop):
            loop = placed(policy or stretch.item.loop(shares)[0], stretch)
            decide = by_loop(loop, stretch)
        else:
            decide = by_base_stock(stretch) if name == BASE_STOCK else by_function(name, policy, stretch)
        run = balances.laid_out(brief.start, 0.0, stretch.disturbances[None])[0]
        latest = stretch.item.history.table[0, -balances.depth :]
        before = run[balances.depth - len(latest) : balances.depth, balances.channels :]
        before[:] = np.where(np.isnan(latest), before, latest)
        return cls(stretch, decide, loop, run, np.zeros(balances.m, dtype=np.intp), [])

    def allowed(self, k: int) -> Allowed:
        brief = self.stretch.brief
        previous = self.run[brief.balances.depth + k - 1, brief.balances.input_columns]
        return Allowed.at(brief, self.stretch.later.first + k, brief.task.actuators, previous, self.waits)

    def asked(self, k: int) -> Array:
        brief = self.stretch.brief
        balances = self.stretch.brief.balances
        known = self.run[: balances.depth + k + 1].copy()
        known[-1, balances.n :][~np.append(np.zeros(balances.channels - balances.n, bool), brief.seen_first)] = np.nan
        return self.decide(k, known)

    def apply(self, k: int, allowed: Allowed, inputs: Array, is_clipped: bool) -> None:
        balances = self.stretch.brief.balances
        self.run[balances.depth + k, balances.input_columns] = inputs
        balances.advance(self.run[None], k, balances.constants)
        self.waits = allowed.waits_after(inputs, self.waits)
        self.statuses.append("clipped" if is_clipped else self.loop.status if self.loop else "ok")

    @property
    def from_the_step_before(self) -> Array:
        return self.run[self.stretch.brief.balances.depth - 1 :]

    @property
    def costs(self) -> Array:
        return step_costs(self.stretch.brief, self.from_the_step_before, self.stretch.prices)

    def frame(self, name: str, shares: bool) -> pd.DataFrame:
        brief = self.stretch.brief
        balances = self.stretch.brief.balances
        later = self.stretch.later
        run = self.from_the_step_before
        excesses = {
            table: own for table, own in step_excesses(brief, run).items() if not shares or table not in brief.shared
        }
        hard = set(brief.task.rows.tables[is_hard(brief.task)]) & excesses.keys()
        is_infeasible = np.any([excesses[table] > 0 for table in hard], axis=0)
        columns: dict[str, Any] = {"policy": name, "step": np.arange(later.steps)}
        if later.calendar.unit != "row":
            columns["time"] = later.times
        columns |= dict(zip(balances.columns, run[1:-1].T, strict=True))
        columns["cost"] = self.costs
        columns["status"] = np.where(is_infeasible, "infeasible", self.statuses)
        return pd.DataFrame(columns | {f"breaks.{table}": own > 0 for table, own in excesses.items()})


def _ran(
    stretches: Sequence[Stretch], name: str, policy: Any, shares: bool
) -> tuple[list[Backtester], list[list[str]]]:
    """The items go through the history in step.

    Also the shared limits that each step breaks, though it is cut to fit.
    """
    runners = [Backtester.start(stretch, name, policy, shares) for stretch in stretches]
    loops = [runner.loop for runner in runners if runner.loop]
    broken = []
    for k in trange(stretches[0].later.steps, desc=name, delay=2, leave=False, disable=None):
        allowed = [runner.allowed(k) for runner in runners]
        asked = np.array([runner.asked(k) for runner in runners])
        if shares and loops:
            asked = within_shared_limits([loop.planner for loop in loops], [loop.decision for loop in loops]).inputs
        inputs = np.array([own.nearest(wanted) for own, wanted in zip(allowed, asked, strict=True)])
        if shares:
            shared = SharedRows.of([stretch.brief for stretch in stretches], [own.previous for own in allowed])
            if shared.broken_now(inputs):
                inputs = shared.rounded(shared.scaled_to_fit(inputs), allowed)
            broken.append(shared.broken_now(inputs))
        for runner, own, wanted, given in zip(runners, allowed, asked, inputs, strict=True):
            is_changed = (np.abs(given - wanted) > ROUND_OFF * runner.stretch.brief.rates).any()
            runner.apply(k, own, given, bool(is_changed) and name != BASE_STOCK)
    return runners, broken


def runs_of(problem: PlanningProblem, histories: Sequence[History], name: str, policy: Any) -> list[Backtester]:
    """One policy, for one item, through each of those histories."""
    (item,) = items_of(problem)
    return [_ran([Stretch(item, problem.brief, later)], name, policy, False)[0][0] for later in histories]


def _frames(stretches: Sequence[Stretch], name: str, policy: Any, shares: bool) -> list[pd.DataFrame]:
    runners, broken = _ran(stretches, name, policy, shares)
    breaks = {f"breaks.{table}": [table in now for now in broken] for table in stretches[0].brief.shared * shares}
    return [runner.frame(name, shares).assign(**breaks) for runner in runners]


def _check(problem: PlanningProblem, policies: Any) -> None:
    is_policy = isinstance(policies, Mapping) and all(
        callable(one) or isinstance(one, PlanningLoop) for one in policies.values()
    )
    if not is_policy or {LOOP, BASE_STOCK} & policies.keys():
        raise InputError(
            "policies must be a dict by name, of functions or of loops that plan from a history, and the names "
            f"{LOOP!r} and {BASE_STOCK!r} are taken"
        )
    if any(isinstance(one, PlanningLoop) for one in policies.values()):
        problem.refuse_catalogue("a loop as a policy")
    names = [
        *problem.brief.balances.columns,
        *(problem.history.items.names if problem.history.items is not None else ()),
    ]
    if taken := [name for name in names if name in _OWN_COLUMNS]:
        raise InputError(f"a backtest has its own column {taken[0]!r}; give yours another name")
    if (problem.brief.task.rows.roles == PIECE).any():
        raise InputError("a backtest needs a cost for each step, and cost.a speaks of a whole horizon")


def _stretches(problem: PlanningProblem, later: History) -> dict[int, Stretch]:
    """By the item's place in the problem's history."""
    own = problem.history
    places = {"": 0} if later.items is None else {item_text(label): place for place, label in enumerate(later.items)}
    found = {}
    left_out = dict.fromkeys(places.keys() - set(problem.items.names), "the problem's history lacks it")
    for number, item in enumerate(items_of(problem, later.first - own.first if repeats(own, later) else None)):
        try:
            if item.name not in places:
                raise InputError("the backtest's history lacks it")
            found[number] = Stretch(item, item.brief()[0], later.of_item(places[item.name]))
        except InputError as error:
            left_out[item.name] = str(error)
    if not found:
        raise InputError(f"no item can be backtested. For {min(left_out)!r}: {left_out[min(left_out)]}")
    if left_out:
        log.warning(
            "note: the backtest leaves out %s. For the first, %s", listed(sorted(left_out)), left_out[min(left_out)]
        )
    if unknown := int((np.isnan(later.table).any(axis=2) | later.ran_out)[:, ~later.closed].sum()):
        log.warning("note: the backtest takes the season's mean for %s unknown or sold out", counted(unknown, "value"))
    return found


def split_history(problem: PlanningProblem, most: int | None = None) -> tuple[PlanningProblem, History]:
    """The problem on the earlier part of its history, and the rest: half of it, or the `most` steps."""
    history = problem.history
    middle = max(history.steps // 2, history.steps - (most or history.steps))
    return problem.replace(data=history.between(0, middle)), history.between(middle, history.steps)


def backtest(
    problem: Any, history: Any, policies: Mapping[str, Any] | None = None, executor: Executor | None = None
) -> pd.DataFrame:
    """Run the loop and your own policies through a history, each from `x0` and `u0`, on the problem's equations.

    Where the problem has one stock and one order, a base stock that is tuned on the problem's own history runs too.

    Args:
        problem: One whose data are a history, of a catalogue or of one item.
        history: The disturbances to meet: a frame, a path or the result of `read_logs`. The loop is given each of
            `data.forecasts` once it was issued, and the columns named `prices.COLUMN` one horizon ahead.
        policies: By name, a `Loop`, or a function from the frame of its own past to the inputs by name. That frame's
            last row holds the present outputs, and NaN for what is not known yet. Rows before step 0 hold what is in
            transit, and `attrs["item"]` names the item.
        executor: Runs the policies and the items side by side.

    Returns:
        A row for each policy, item and step. It holds the outputs at the start of the step, the inputs, flows and
        disturbances during it, and the `cost` of those inputs and of the outputs that follow. The `status` is a loop's
        own, or "ok", "clipped" to the rules of ordering, or "infeasible" where a hard limit is broken. `breaks.NAME`
        says whether the step ends past that limit. The loop is the policy "loop", beside "tuned base stock".

    Example:
        >>> stock = drsls.load_problem("models/stock.toml")
        >>> steady = {"steady": lambda past: {"order": 100}}
        >>> cost = drsls.backtest(stock, "data/demand_later.csv", steady).groupby("policy")["cost"].mean()
        >>> bool(cost["loop"] < cost["steady"])
        True
    """
    problem = as_planning(problem, "a backtest")
    _check(problem, policies := {} if policies is None else policies)
    later = on_calendar_of(problem.history, read_alike(problem.history, history))
    stretches = _stretches(problem, replace(later, keys=problem.history.keys))
    shares = problem.is_catalogue and bool(problem.brief.shared)
    groups = [list(stretches.values())] if shares else [[stretch] for stretch in stretches.values()]
    everyone = {LOOP: None if problem.is_catalogue else PlanningLoop(problem)} | {
        str(name): one for name, one in policies.items()
    }
    if all(delivery_gain(stretch.brief) for stretch in stretches.values()):
        everyone[BASE_STOCK] = None
    jobs = [(group, name, policy, shares) for name, policy in everyone.items() for group in groups]
    frames = [frame for own in for_each(_frames, jobs, executor, "backtest") for frame in own]
    frame = pd.concat(frames, ignore_index=True)
    if (items := problem.history.items) is not None:
        labels = items[np.repeat(np.tile(list(stretches), len(everyone)), later.steps)].to_frame(index=False)
        frame = pd.concat([frame[["policy"]], labels, frame.drop(columns="policy")], axis=1)
    return frame


def summary(problem: PlanningProblem, frame: pd.DataFrame) -> pd.DataFrame:
    """By policy: the mean cost of a step and each input's travel, over all items, and the share of steps past
    each limit.
    """
    count = frame["step"].max() + 1
    inputs = frame[list(problem.inputs)]
    moves = inputs.diff().abs().where(frame["step"] > 0, axis=0).groupby(frame["policy"], sort=False).sum()
    by_policy = frame.groupby("policy", sort=False)
    breaks = by_policy[[name for name in frame if name.startswith("breaks.")]].mean()
    travel = moves.add_prefix("travel.") / max(count - 1, 1)
    return pd.concat([by_policy["cost"].sum() / count, travel, breaks], axis=1).reset_index()
