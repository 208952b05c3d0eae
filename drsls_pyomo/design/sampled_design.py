"""Design under the sampled bound: the SAA LP, with a back-off on each limit and a charge on moves.

The back-offs are moved until the limits hold on drawn plants. The charge, which trades speed for tolerance of
the model's error, is raised for as long as the bound falls. All of this is judged on the design's own draws.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..bounds.certificate import tolerances
from ..bounds.drawn_plants import Evidence, windows
from ..bounds.policy import Policy, holding, policy_response, to_controller
from ..bounds.sampled_bound import DESIGN_SEED, joint_quantiles, miss_rate, outcomes, plant_count
from ..bounds.tails import cvar
from ..errors import InputError
from ..problem.definition import Cost, Problem
from ..problem.sizes import check_horizon
from ..solvers.factory import open_program
from ..solvers.protocol import Request
from ..support.arrays import Array
from . import saa_design
from .cautions import hold_cost
from .diagnose import report_closest
from .finding import Diagnosis, Finding, Settings, Verdict
from .journal import OutOfTimeError
from .runner import Runner, starting_price

LP_WINDOWS = 80  # enough for time-invariant gains; the back-off covers what the others add
# Each is a share of what a unit of input can do to the cost. The first only breaks ties towards calm inputs.
_MOVE_CHARGES = (0.002, 0.02, 0.08, 0.3, 1.0)
_WORTH_GOING_ON = 1.005  # a larger charge is tried unless this one's bound is this much above the best
_SCAN_SHARE = 4  # the scan draws this many times fewer plants than the certificate
_ROUNDS = 6  # of the back-off, for each charge
# A limit is aimed at with this much room, in standard deviations over the plants, and may be this far off.
# Two sets of draws differ by about 0.15 of one.
_ROOM, _SLACK = 0.35, 0.25
_MORE_ROOM = (1, 2, 4)
_CLIP_CHARGE = 1.5  # going past an actuator's limit costs this many times what it could gain
_CLIP_RISE, _MOST_CLIP_CHARGE = 100, 1e4  # and more, where the LP would pay that to meet a CVaR limit


@dataclass(frozen=True, eq=False)
class _Trial:
    policy: Policy
    charge: float
    back_offs: Array
    cost: float
    risks: Array  # each CVaR's bound on the design's draws
    spreads: Array  # and its standard deviation over them
    nominal_excess: Array  # each CVaR on the LP's own samples, with no back-off

    def shortfall(self, room: float) -> float:
        """How far the limits are from being met with that room; 0 if they are."""
        return float(np.maximum(self.risks + (room * _ROOM - _SLACK / 2) * self.spreads, 0).sum())

    @property
    def rank(self) -> tuple[float, float]:
        return (self.shortfall(1), self.cost) if np.isfinite(self.cost) else (np.inf, np.inf)


def input_reach(problem: Problem) -> Array:
    """For each input, the most that one step's unit of it does to the states' cost, or else to all of it."""
    cost, steering = problem.cost, problem.model.steering(problem.horizon)
    on_cost = np.abs(cost.W @ steering).sum(axis=0) + np.abs(cost.a @ steering).max(axis=0, initial=0)
    reach = on_cost.reshape(problem.horizon, problem.m).max(axis=0)
    spread = problem.samples.spreads()[1]
    # An input that does little to the cost is charged as if it did a tenth of what the strongest one does.
    return np.asarray(np.maximum(reach, 0.1 * ((reach * spread).max() or cost.lipschitz) / spread))


def _with_hinges(cost: Cost, rows: Array, limits: Array, weights: Array) -> Cost:
    """Plus weight * max(row y - limit, 0) for each finite limit, less a constant: (abs(z) + z) / 2."""
    stated = np.isfinite(limits)
    halves = weights[stated] / 2
    cost = cost.plus(halves[:, None] * rows[stated], halves * limits[stated])
    linear = halves @ rows[stated]
    if not stated.any():
        return cost
    a, b = (cost.a, cost.b) if len(cost.a) else (np.zeros((1, len(linear))), np.zeros(1))
    return Cost(cost.W, cost.r, a + linear, b - halves @ limits[stated])


class _Search:
    def __init__(self, runner: Runner, settings: Settings) -> None:
        problem = self.problem = runner.problem
        self.runner, self.solver, self.evidence = runner, settings.solver, Evidence.of(problem)
        feedback = problem.feedback.cheapest()
        check_horizon(problem.n, problem.m, problem.horizon, feedback)
        most = LP_WINDOWS if feedback.time_invariant else None
        self.nominal = dataclasses.replace(
            problem,
            samples=windows(problem, most),
            feedback=feedback,
            actuators=None,
            u0=problem.input_before,
        )
        self.reach, self.clip_charge = input_reach(problem), _CLIP_CHARGE

    def _lp(self, charge: float, back_offs: Array) -> Problem:
        problem, limits, T = self.problem, self.problem.limits, self.problem.horizon
        inputs, (moves, before) = problem.signals.inputs(), problem.signals.moves(problem.input_before)
        on_inputs = np.tile(self.reach, T)
        on_moves, rates = (
            on_inputs[len(inputs) - len(moves) :],
            np.tile(limits.rate, T)[len(inputs) - len(moves) :],
        )
        cost = problem.cost.plus(charge * on_moves[:, None] * moves, charge * on_moves * before)
        cost = _with_hinges(
            cost,
            np.vstack([inputs, -inputs, moves, -moves]),
            np.concatenate(
                [np.tile(limits.upper, T), -np.tile(limits.lower, T), rates + before, rates - before]
            ),
            self.clip_charge
            * (1 + 2 * charge)
            * np.concatenate([on_inputs, on_inputs, T * on_moves, T * on_moves]),
        )
        risks = [
            dataclasses.replace(risk, d=risk.d + by)
            for risk, by in zip(problem.constraints, back_offs, strict=True)
        ]
        return dataclasses.replace(self.nominal, cost=cost, constraints=tuple(risks))

    def _clips_on_average(self, policy: Policy) -> bool:
        """Whether the LP bought its way past an actuator's limit, to meet another limit."""
        problem = self.problem
        wanted = policy.feedforward.reshape(problem.horizon, problem.m, 1) * problem.scale[problem.n :, None]
        first = wanted[0] if problem.input_before is None else problem.input_before[:, None]
        allowed = problem.limits.clip(wanted, np.concatenate([first[None], wanted[:-1]]))
        return bool((np.abs(wanted - allowed) > 0.05 * problem.samples.spreads()[1][:, None]).any())

    def _solve(self, charge: float, back_offs: Array, plants: int) -> _Trial | None:
        program = open_program(self._lp(charge, back_offs), "saa", self.solver)
        solution, row = self.runner.run(program, Request(price=starting_price(self.problem)))
        if (
            solution.policy
            and self.clip_charge < _MOST_CLIP_CHARGE
            and self._clips_on_average(solution.policy)
        ):
            self.runner.record(dataclasses.replace(row, status="clips"))
            self.clip_charge *= _CLIP_RISE
            return self._solve(charge, back_offs, plants)
        trial = solution.policy and self.judge(solution.policy, charge, back_offs, plants)
        if trial and not trial.shortfall(1):
            row = dataclasses.replace(row, status="within limits", objective=trial.cost)
        elif trial:
            row = dataclasses.replace(row, status="over limit")
        self.runner.record(row)
        return trial

    def judge(self, policy: Policy, charge: float, back_offs: Array, plants: int) -> _Trial | None:
        with np.errstate(all="ignore"):
            try:
                controller = to_controller(self.problem, self._recentred(policy))
            except InputError:  # its gains overflow
                return None
            found = outcomes(self.evidence, controller, plants, DESIGN_SEED)
            bounds = joint_quantiles(found, miss_rate(self.problem))
            low, high = np.quantile(found[:, 1:], [0.16, 0.84], axis=0)
            y = policy_response(self.nominal, policy).predicted
        nominal = np.array([cvar(risk(y), risk.beta) for risk in self.nominal.scaled.constraints])
        spreads = np.maximum(
            np.nan_to_num((high - low) / 2, posinf=0), 10 * np.array(tolerances(self.problem))
        )
        return _Trial(policy, charge, back_offs, float(bounds[0]), bounds[1:], spreads, nominal)

    def _recentred(self, policy: Policy) -> Policy:
        """The same controller, written about the problem's own mean residual and not the LP's."""
        shift = self.problem.scaled.residuals.mean(axis=0) - self.nominal.scaled.residuals.mean(axis=0)
        return Policy(policy.feedforward + policy.gains @ shift, policy.gains)

    def offer(self, trial: _Trial) -> bool:
        found = self.runner.offer(self._recentred(trial.policy))
        return bool(found and found.certificate.certified)

    @staticmethod
    def _next_back_offs(trial: _Trial, room: float) -> Array:
        """How far each bound lies above the LP's own CVaR, plus the room."""
        return np.asarray(trial.risks - trial.nominal_excess + room * _ROOM * trial.spreads)

    def settle(self, charge: float, start: _Trial | None, plants: int, room: float = 1) -> _Trial | None:
        """The best of a few rounds of the back-off, at one charge."""
        trials: list[_Trial] = []
        back_offs = (
            np.zeros(len(self.problem.constraints)) if start is None else self._next_back_offs(start, room)
        )
        for _ in range(_ROUNDS):
            if not np.isfinite(back_offs).all() or (trial := self._solve(charge, back_offs, plants)) is None:
                break
            trials.append(trial)
            wanted = self._next_back_offs(trial, room)
            margin = (
                trial.nominal_excess + back_offs
            )  # the LP's own limit: 0 where it binds, above where it fails
            too_wide = (margin > -_SLACK * trial.spreads) & (wanted < back_offs - 2 * _SLACK * trial.spreads)
            out_of_reach = len(trials) > 1 and (margin > trial.spreads).any() and (wanted >= back_offs).all()
            if out_of_reach or not (trial.shortfall(room) or too_wide.any()):
                break
            back_offs = wanted
        return min(trials, key=lambda trial: (trial.shortfall(room), trial.cost), default=None)


def design(runner: Runner, settings: Settings) -> Finding:
    problem, search = runner.problem, _Search(runner, settings)
    plants, trials = plant_count(problem), list[_Trial]()
    try:
        for charge in _MOVE_CHARGES:
            start = trials[-1] if trials and np.isfinite(trials[-1].cost) else None
            if trial := search.settle(charge, start, plants // _SCAN_SHARE):
                trials.append(trial)
                best = min(trials, key=lambda trial: trial.rank)
                if not best.shortfall(1) and trial.cost - best.cost > (_WORTH_GOING_ON - 1) * abs(best.cost):
                    break
    except (OutOfTimeError, KeyboardInterrupt):
        if trials:
            search.offer(min(trials, key=lambda trial: trial.rank))
        raise
    if not trials:
        return Finding(Verdict.OPEN)

    # The certificate's verdict is all that the design learns from its draws, and only to ask for more room.
    chosen = min(trials, key=lambda trial: trial.rank)
    chosen = search.judge(chosen.policy, chosen.charge, chosen.back_offs, plants) or chosen
    for room in _MORE_ROOM:
        if chosen.shortfall(room):
            chosen = search.settle(chosen.charge, chosen, plants, room) or chosen
        if search.offer(chosen) or chosen.shortfall(room):
            break
    if not runner.best or runner.best.certificate.nominal_cost >= hold_cost(problem):
        runner.offer(holding(problem))
    return Finding(Verdict.LOCAL, diagnosis=None if runner.best else _explain(runner, settings, search))


def _explain(runner: Runner, settings: Settings, search: _Search) -> Diagnosis:
    diagnosis = Diagnosis(proven=False, cause="uncertainty")
    if runner.closest:
        report_closest(diagnosis, runner.closest.certificate)

    def is_feasible(problem: Problem) -> bool:
        stage = runner.branch("saa", problem, "diagnosis")
        return saa_design.design(stage, Settings(settings.solver)).verdict is not Verdict.INFEASIBLE

    if not is_feasible(search.nominal):
        diagnosis.cause, diagnosis.proven = "nominal", True
    elif runner.problem.actuators and not is_feasible(
        dataclasses.replace(search.nominal, actuators=runner.problem.actuators).under("saa")
    ):
        diagnosis.cause = "actuators"
        diagnosis.remedies.append("widen the limits in [actuators], or start nearer to the limits' safe side")
    elif runner.problem.numeric_kappa:
        diagnosis.remedies.append("lower kappa, which the sampled bound does not need")
    else:
        diagnosis.remedies.append("log for longer or with larger moves, or lower model.confidence")
    return diagnosis
