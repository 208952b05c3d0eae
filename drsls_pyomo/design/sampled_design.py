"""Design under the sampled bound: the SAA LP, with a back-off on each limit and a charge on moves.

The back-offs are moved until the limits hold on drawn plants. The charges, which trade speed for tolerance of
the model's error, are raised for as long as the bound falls. All of this is judged on the design's own draws.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..sls.bounds.certificate import tolerances
from ..sls.bounds.drawn_plants import Evidence, too_short, windows
from ..sls.bounds.policy import Policy, holding, nominal_cost, policy_response, to_controller
from ..sls.bounds.sampled_bound import DESIGN_SEED, joint_quantiles, miss_rate, outcomes, plant_count
from ..sls.bounds.tails import cvar
from ..solvers.factory import open_program
from ..solvers.protocol import Request
from ..spec.lowered import Lowered
from ..support.arrays import Array
from . import saa_design
from .cautions import hold_cost
from .diagnose import report_closest
from .finding import Diagnosis, Finding, SearchSettings, Verdict
from .journal import OutOfTimeError
from .runner import Runner, starting_price
from .sampled_lp import Charges, SampledLP

_MOVE_CHARGES = (0.002, 0.02, 0.08, 0.3, 1.0)  # the first only breaks ties towards calm inputs
_NOVELTY_CHARGES = (0.1, 0.3, 1.0, 3.0)
_FRAGILE = 0.1  # those are tried if the bound is above the nominal cost by this share of what there is to gain
_BLENDS = (0.0, 0.25, 0.5, 0.75)  # of the way from holding the input still to the best design
_WORTH_GOING_ON = 1.005  # a larger charge is tried unless this one's bound is this much above the best
_SCAN_SHARE = 4  # the scan draws this many times fewer plants than the certificate
_ROUNDS = 6  # of the back-off, for each charge
# A limit is aimed at with this much room, in standard deviations over the plants, and may be this far off.
# Two sets of draws differ by about 0.15 of one.
_ROOM = 0.35
_SLACK = 0.25
_MORE_ROOM = (1, 2, 4)  # multiples of that room, tried until the certificate passes
_ONE_SIGMA = (0.16, 0.84)  # the quantiles that give a standard deviation which a few wild plants cannot inflate


@dataclass(frozen=True, eq=False)
class _Trial:
    policy: Policy
    charges: Charges
    back_offs: Array
    cost: float
    nominal_cost: float
    risks: Array  # each CVaR's bound on the design's draws
    spreads: Array  # and its standard deviation over them
    nominal_excess: Array  # each CVaR on the LP's own samples, with no back-off

    def shortfall(self, room: float) -> float:
        """How far the limits are from being met with that room; 0 if they are."""
        return float(np.maximum(self.risks + (room * _ROOM - _SLACK / 2) * self.spreads, 0).sum())

    @property
    def rank(self) -> tuple[float, float]:
        return (self.shortfall(1), self.cost) if np.isfinite(self.cost) else (np.inf, np.inf)


def _best(trials: Iterable[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.rank)


class _Search:
    def __init__(self, runner: Runner, settings: SearchSettings) -> None:
        self.runner = runner
        self.problem = runner.problem
        self.solver = settings.solver
        self.evidence, self.lp = Evidence.of(self.problem), SampledLP(self.problem)
        self.nominal, self.hold_cost = self.lp.nominal, hold_cost(self.problem)
        self.scan_plants = plant_count(self.problem) // _SCAN_SHARE
        self.trials: list[_Trial] = []  # the best at each setting so far

    def _solve(self, charges: Charges, back_offs: Array, plants: int) -> _Trial | None:
        program = open_program(self.lp.at(charges, back_offs), "saa", self.solver)
        solution, row = self.runner.run(program, Request(price=starting_price(self.problem)))
        if solution.policy and self.lp.raises_clip_charge(solution.policy):
            self.runner.record(dataclasses.replace(row, status="clips"))
            return self._solve(charges, back_offs, plants)
        trial = self.judge(solution.policy, charges, back_offs, plants) if solution.policy else None
        if trial and not trial.shortfall(1):
            row = dataclasses.replace(row, status="within limits", objective=trial.cost)
        elif trial:
            row = dataclasses.replace(row, status="over limit")
        self.runner.record(row)
        return trial

    def judge(self, policy: Policy, charges: Charges, back_offs: Array, plants: int) -> _Trial | None:
        with np.errstate(all="ignore"):
            try:
                controller = to_controller(self.problem, self._recentred(policy))
            except InputError:  # its gains overflow
                return None
            found = outcomes(self.evidence, controller, plants, DESIGN_SEED)
            bounds = joint_quantiles(found, miss_rate(self.problem))
            low, high = np.quantile(found[:, 1:], _ONE_SIGMA, axis=0)
            response = policy_response(self.nominal, policy)
            y = response.predicted
            cost = nominal_cost(self.nominal, response)
        nominal = np.array([cvar(risk(y), risk.beta) for risk in self.nominal.scaled.constraints])
        spreads = np.maximum(np.nan_to_num((high - low) / 2, posinf=0), 10 * np.array(tolerances(self.problem)))
        return _Trial(policy, charges, back_offs, float(bounds[0]), cost, bounds[1:], spreads, nominal)

    def _recentred(self, policy: Policy) -> Policy:
        """The same controller, written about the problem's own mean residual and not the LP's."""
        shift = self.problem.scaled.residuals.mean(axis=0) - self.nominal.scaled.residuals.mean(axis=0)
        return dataclasses.replace(policy, feedforward=policy.feedforward + policy.gains @ shift)

    def offer(self, trial: _Trial) -> bool:
        found = self.runner.offer(self._recentred(trial.policy))
        return bool(found and found.certificate.certified)

    @staticmethod
    def _next_back_offs(trial: _Trial, room: float) -> Array:
        """How far each bound lies above the LP's own CVaR, plus the room."""
        return np.asarray(trial.risks - trial.nominal_excess + room * _ROOM * trial.spreads)

    def settle(self, charges: Charges, start: _Trial | None, plants: int, room: float = 1) -> _Trial | None:
        """The best of a few rounds of the back-off, at one charge."""
        trials: list[_Trial] = []
        back_offs = np.zeros(len(self.problem.constraints)) if start is None else self._next_back_offs(start, room)
        for _ in range(_ROUNDS):
            if not np.isfinite(back_offs).all() or (trial := self._solve(charges, back_offs, plants)) is None:
                break
            trials.append(trial)
            wanted = self._next_back_offs(trial, room)
            # The LP's own limit: 0 where it binds, and above 0 where it fails.
            margin = trial.nominal_excess + back_offs
            too_wide = (margin > -_SLACK * trial.spreads) & (wanted < back_offs - 2 * _SLACK * trial.spreads)
            out_of_reach = len(trials) > 1 and (margin > trial.spreads).any() and (wanted >= back_offs).all()
            if out_of_reach or not (trial.shortfall(room) or too_wide.any()):
                break
            back_offs = wanted
        return min(trials, key=lambda trial: (trial.shortfall(room), trial.cost), default=None)

    def scan_moves(self) -> None:
        for move in _MOVE_CHARGES:
            start = self.trials[-1] if self.trials and np.isfinite(self.trials[-1].cost) else None
            if trial := self.settle(Charges(move), start, self.scan_plants):
                self.trials.append(trial)
                best = _best(self.trials)
                if not best.shortfall(1) and trial.cost - best.cost > (_WORTH_GOING_ON - 1) * abs(best.cost):
                    return

    def is_fragile(self) -> bool:
        """Whether the model's error takes much of what the best design so far would gain."""
        best = _best(self.trials)
        at_stake = max(self.hold_cost - best.nominal_cost, abs(best.nominal_cost))
        return bool(best.shortfall(1)) or not best.cost - best.nominal_cost < _FRAGILE * at_stake

    def scan_novelty(self) -> None:
        for novelty in _NOVELTY_CHARGES:
            if trial := self.settle(Charges(_MOVE_CHARGES[0], novelty), None, self.scan_plants):
                self.trials.append(trial)

    def blends(self, best: _Trial, plants: int) -> list[_Trial]:
        """Part of the way from holding still: the model's error grows faster than the gain on the way."""
        still = holding(self.problem)
        policies = (still.towards(best.policy, share) for share in _BLENDS)
        judged = (self.judge(policy, best.charges, best.back_offs, plants) for policy in policies)
        return [trial for trial in judged if trial]


def design(runner: Runner, settings: SearchSettings) -> Finding:
    problem = runner.problem
    if reasons := too_short(problem, windows(problem)):
        return Finding(
            Verdict.LOCAL, diagnosis=Diagnosis.of_the_log("short log", "; ".join(dict.fromkeys(reasons.values())))
        )
    search = _Search(runner, settings)
    try:
        search.scan_moves()
        if search.trials and problem.estimate and search.is_fragile():
            search.scan_novelty()
    except (OutOfTimeError, KeyboardInterrupt):
        if search.trials:
            search.offer(_best(search.trials))
        raise
    if not search.trials:
        return Finding(Verdict.OPEN)
    chosen = _best(search.trials)
    plants = plant_count(problem)
    chosen = search.judge(chosen.policy, chosen.charges, chosen.back_offs, plants) or chosen
    # The certificate's verdict is all that the design learns from its draws, and only to ask for more room.
    for room in _MORE_ROOM:
        if chosen.shortfall(room):
            chosen = search.settle(chosen.charges, chosen, plants, room) or chosen
        if search.is_fragile():
            blend = _best([chosen, *search.blends(chosen, plants)])
            if blend is not chosen and search.offer(blend):
                break
        if search.offer(chosen) or chosen.shortfall(room):
            break
    if not runner.best or runner.best.certificate.cost >= search.hold_cost:
        runner.offer(holding(problem))
    return Finding(Verdict.LOCAL, diagnosis=None if runner.best else _explain(runner, settings, search))


def _explain(runner: Runner, settings: SearchSettings, search: _Search) -> Diagnosis:
    diagnosis = Diagnosis(proven=False, cause="uncertainty")
    if runner.closest:
        report_closest(diagnosis, runner.closest.certificate)

    def is_feasible(problem: Lowered) -> bool:
        stage = runner.branch("saa", problem, "diagnosis")
        return saa_design.design(stage, SearchSettings(settings.solver)).verdict is not Verdict.INFEASIBLE

    if not is_feasible(search.nominal):
        diagnosis.cause = "nominal"
        diagnosis.proven = True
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
