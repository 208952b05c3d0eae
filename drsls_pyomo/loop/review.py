"""The two jobs of a learning loop: a better model from its lessons, and margins from its own innovations.

Each depends on its arguments alone, so a run can be repeated however the work is spread.
"""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..bounds.sampled_bound import DESIGN_SEED
from ..core.curves import CurvedDynamics, Curves
from ..core.dynamics import Dynamics
from ..errors import InputError
from ..logs.trajectories import Trajectories
from ..problem.assemble import assembling
from ..problem.definition import Problem
from ..support.arrays import Array
from ..support.files import plain
from ..support.work import Work
from . import settings
from .build import designing
from .design import UNKNOWN, LoopDesign
from .memory import Memory
from .replay import Replay, running_means, whole_plant
from .sampled_tightening import renewed
from .trials import Equilibria, Trial, drawn_plants, phase_length, running_cost, try_out


@dataclass(frozen=True, eq=False)
class Learnt:
    design: LoopDesign
    news: str  # what has changed, and on what evidence
    is_new_plant: bool = False


def _without_early(delay: Any) -> Any:
    """What is remembered has each input beside the reading that it follows."""
    if isinstance(delay, dict):
        return {name: _without_early(steps) for name, steps in delay.items()}
    return list(map(_without_early, delay)) if isinstance(delay, list) else 0 if delay == -1 else delay


def first_memory(problem: Problem) -> Memory:
    assert problem.statement and problem.statement.to_learn and (data := problem.trajectories)
    recipe = plain(problem.statement.to_learn) | dict.fromkeys(("stride", "max_samples", "plant"))
    recipe["model"]["delay"] = _without_early(recipe["model"].get("delay", 0))
    recipe |= {"bound": problem.bound, "kappa": 0 if problem.kappa == "cv" else problem.kappa, "numbers": data.numbers}
    rows = np.where(np.isnan(data.values), np.roll(data.values, 1, axis=0), data.values)  # a last row's inputs
    log = np.insert(rows, data.starts[1:], np.nan, axis=0)[-settings.MOST_LOGGED :]
    return Memory.start(json.dumps(recipe), log, lessons=log[:0])


def _as_data(design: LoopDesign, rows: Array, numbers: dict[str, str]) -> Trajectories:
    """A measured disturbance that the loop was not told of counts as noise about its mean."""
    known, values = design.n + design.m, rows.copy()
    values[:, known:] = np.where(np.isnan(rows[:, known:]), design.baseline.mean[known:], rows[:, known:])
    kept = np.flatnonzero(np.isfinite(values).all(axis=1))
    starts = np.append(np.flatnonzero(np.diff(kept, prepend=-2) > 1), len(kept))
    if len(kept) <= len(starts):
        raise InputError("there are no two rows in a row")
    names = design.states, design.inputs, design.disturbances
    return Trajectories(values[kept], starts, np.arange(len(starts) - 1), *names, numbers=numbers)


def _problem(design: LoopDesign, recipe: str, rows: Array, **changes: Any) -> Work[Problem | None]:
    """None where those rows are too few, or cannot show the inputs' effect."""
    arguments = json.loads(recipe) | changes
    try:
        problem = yield from assembling(_as_data(design, rows, arguments.pop("numbers")), **arguments)
    except (InputError, np.linalg.LinAlgError):
        return None
    return None if problem.unexcited and problem.fit else problem


def _prediction_error(
    design: LoopDesign, plant: Dynamics, curves: Curves, rows: Array, unseen: int, depth: int
) -> float:
    """Over some steps from each of the last `unseen` rows, as a loop predicts: with its disturbance estimate."""
    n, T, data = design.n, min(design.horizon, settings.PREDICTED_STEPS), _as_data(design, rows, {})
    straight, first, squares = curves.straight(data.values), len(data.values) - unseen, []
    for begin, end in zip(data.starts[:-1], data.starts[1:], strict=True):
        if len(starts := np.arange(max(begin + depth + 1, first), end - T)):
            residuals = plant.residuals(straight[begin + depth - plant.depth : end, :, None])[..., 0]
            estimates = running_means(residuals, max(design.adapt, settings.CALM_ADAPT), residuals[0])
            places, ahead = starts - begin - depth, np.arange(T)[:, None]
            missed = plant.unforced((residuals[places + ahead] - estimates[places]).swapaxes(1, 2)).swapaxes(1, 2)
            predicted = curves.user(straight[starts + ahead + 1, :n] - missed)
            squares.append(
                ((predicted - data.values[starts + ahead + 1, :n]) / design.baseline.spread[:n]).ravel() ** 2
            )
    error = np.sqrt(np.concatenate(squares).mean()) if squares else np.nan
    return float(error) if np.isfinite(error) else np.inf


def _looks_changed(design: LoopDesign, rows: Array) -> bool:
    """Whether the residuals of the model in use scatter clearly more than they did in its own log."""
    residuals = design.plant.residuals(design.curves.straight(_as_data(design, rows, {}).values)[..., None])[..., 0]
    return len(residuals) < 2 or bool((residuals.std(axis=0) > settings.UNLIKE * design.baseline.noise[-1]).any())


def _recent_fit(design: LoopDesign, recipe: str, rows: Array) -> Work[Problem | None]:
    model = json.loads(recipe)["model"]
    if len(rows) < settings.OWN_ORDERS:
        model |= {"lags": design.plant.lags, "delay": _without_early(list(design.model.delay))}
    problem = yield from _problem(design, recipe, rows, model=model)
    most_noise = settings.NOISIER * design.baseline.least_noise[-1]
    return problem if problem and problem.fit and (problem.fit.residual_std < most_noise).all() else None


def _controls_as_well(problem: Problem, new: LoopDesign, old: LoopDesign) -> Work[bool]:
    """On the new model itself, and with the limits. A model can predict well, and yet be so unsure of itself that its
    margins keep the plant far from where it should be."""
    replay, generator, curves = Replay(problem.straight()), np.random.default_rng(DESIGN_SEED), problem.curves
    rest, phase, n, costs = Equilibria(replay), phase_length(problem), problem.n, []
    (_, noise), start = next(drawn_plants(replay, UNKNOWN, 1, 3 * phase, generator)), curves.user(rest.centre)
    stated, step = problem.task.reference[n : 2 * n], rest.step(generator)[:n]
    is_towards_stated = step @ (stated - start[:n]) > 0
    away = curves.user(rest.centre[:n] + (-step if is_towards_stated else step))
    noise += rest.offset - noise.mean(axis=0)
    loads = np.outer(np.arange(3 * phase) >= 2.5 * phase, rest.load(problem.m, generator))
    set_points = np.repeat([away, stated, stated], phase, axis=0)
    trial = Trial(CurvedDynamics.around(problem.model, curves), start[:n], start[n:], noise, set_points, loads)
    for design in (new, old):
        yield
        costs.append(running_cost(problem, trial, try_out(design, problem.task.reference, trial)))
    return bool(costs[0] <= costs[1] + settings.NO_WORSE * abs(costs[1]))


def better_model(design: LoopDesign, recipe: str, log: Array, lessons: Array, to_beat: float) -> Work[Learnt | None]:
    """The latest lessons are kept from every fit, and decide between them and the model in use."""
    unseen = int(np.clip(len(lessons) // settings.SEEN_PER_UNSEEN, *settings.UNSEEN))
    seen, best, in_use = lessons[:-unseen], None, (design.plant, design.curves)

    def error_ratio(problem: Problem | None) -> float:
        """Over that of the model in use."""
        if problem is None:
            return np.inf
        depth, rival = max(problem.model.depth, design.plant.depth), (whole_plant(problem), problem.curves)
        theirs, ours = (_prediction_error(design, *model, lessons, unseen, depth) for model in (rival, in_use))
        return theirs / ours if 0 < ours < np.inf else np.inf

    whole = yield from _problem(design, recipe, np.vstack([log, seen]))
    if (ratio := error_ratio(whole)) < to_beat:
        best = whole
    counts = dict.fromkeys(min(count, len(seen)) for count in (len(seen), *settings.RECENT_LESSONS))
    latest = lessons[-unseen - design.plant.depth - 1 :]
    may_forget = len(seen) >= min(settings.RECENT_LESSONS) and _looks_changed(design, latest)
    for count in counts if may_forget else ():
        recent = yield from _recent_fit(design, recipe, seen[-count:])
        if (found := error_ratio(recent)) < settings.CHANGED * min(ratio, 1):
            best, ratio = recent, found
    if best is None:
        return None
    problem, forgets, new = best, best is not whole, (yield from designing(best, "auto")).design
    if not (yield from _controls_as_well(problem, new, design)):
        return None
    assert problem.fit is not None
    delay = tuple(old if old < 0 else own for old, own in zip(design.plant.delay, new.plant.delay, strict=True))
    news = (
        f"a new model, fitted to {problem.fit.transitions} steps"
        f"{' and leaving out older ones, which no longer fit the plant' * forgets}. On {unseen} steps that it had not "
        f"seen, its error was {ratio:.2f} times the old one's"
    )
    return Learnt(replace(new, plant=replace(new.plant, delay=delay), log_step=design.log_step), news, forgets)


def fresh_margins(design: LoopDesign, recipe: str, rows: Array) -> Work[Learnt | None]:
    model = {"A": design.model.A, "B": design.model.B, "delay": _without_early(list(design.model.delay))}
    model |= {"error_A": 0, "error_B": 0, "confidence": design.tightening.confidence}
    changes = {"model": model, "sensors": None, "outliers": "keep", "loop": None}
    if not (problem := (yield from _problem(design, recipe, design.curves.straight(rows), **changes))):
        return None
    yield
    replay = Replay(problem, design.plant)
    seen, tightening = replay.baseline(design.adapt), renewed(design, replay)
    # Through a curve, the noise depends on where the plant stands, so a quiet place says nothing of the others.
    if tightening is None or (design.curves and (seen.noise < design.baseline.noise).all()):
        return None
    baseline = replace(design.baseline, noise=seen.noise, largest=seen.largest)
    return Learnt(replace(design, tightening=tightening, baseline=baseline), "")
