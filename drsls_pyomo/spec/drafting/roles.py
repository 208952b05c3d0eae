"""Which signals are states, inputs and disturbances. The data decide, and names only break ties."""

import re
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ...data.trajectories import Trajectories
from ...model.influence import Influence
from ...support.arrays import Array

_INPUT = re.compile(
    r"^[uq]_?\d*\b|^(?!pv\b|(?-i:pH))p[a-z]?\b|^(mv|op)\d*\b|input|heater|power|valve|pump|fan|command|cmd|duty|pwm"
    r"|torque|force|throttle",
    re.I,
)
_MEASURED = re.compile(r"temp|°|deg|speed|rpm|level|pressure|output", re.I)  # "pump temperature" is no input
DISTURBANCE = re.compile(r"^d_?\d*\b|^ta\b|ambient|outdoor|outside|disturb|solar|wind\b", re.I)
_SET_POINT = re.compile(r"set[\s_]?point|^sp\d*\b|reference|target", re.I)
_TELLING_ROWS = 100  # in a shorter log, no sign of an influence is no sign that there is none
_FOLLOWS = 0.4  # of a set point's spread: an output that is mostly nearer to it than this follows it
_ERROR_LAW = 0.9  # the error alone explains this share of a controller's moves, even where it leaves an offset
_STEPPED = 0.3  # a signal that is set moves by this much of its spread when it moves; the weather creeps
_CLEARLY_ROUGHER = 2.0


@dataclass(frozen=True)
class RoleGuess:
    """Signals by number. Where it is not clear, they are only the likeliest."""

    states: list[int]
    inputs: list[int]
    disturbances: list[int]
    is_clear: bool
    has_reason: bool = False  # whether names or set points speak for these inputs


def _roughness(values: Array) -> float:
    """The size of a move, weighted towards the large ones so that noise on a held level does not count."""
    moves = np.abs(np.diff(values[np.isfinite(values)]))
    return float((moves**3).sum() / (moves**2).sum() / np.nanstd(values)) if moves.any() else 0.0


def _loops(data: Trajectories, links: Influence, signals: list[int]) -> tuple[dict[int, int], bool]:
    """Each set point's actuator, and whether some output follows a signal that may be one."""
    found = dict[int, tuple[float, int]]()
    is_suspect = False
    for r, y, u in permutations(signals, 3) if links.rows >= _TELLING_ROWS else ():
        follows = np.nanmedian(np.abs(data.values[:, r] - data.values[:, y])) < _FOLLOWS * data.moments[1][r]
        if not (follows or links.explained_by_difference(r, y, u) > _ERROR_LAW) or links.share([y, u], r):
            continue
        is_closed = follows or links.share([y], u, now=[r])
        if is_closed and links.share([u], y) and not links.share([r], y, [u], at_once=True):
            kick = links.share([r], u, [y], at_once=True) if follows or links.share([u], y, [r]) else 0.0
            found[r], is_suspect = max(found.get(r, (0.0, u)), (kick, u)), True
    return {r: u for r, (kick, u) in found.items() if kick}, is_suspect


def judge(data: Trajectories, names: list[str], states: list[int], inputs: list[int]) -> RoleGuess:
    """`states` and `inputs` are those that the user gave, each of which is complete."""
    links = Influence(data)
    every = list(range(len(names)))
    rough = [_roughness(one) for one in data.values.T]
    free = [one for one in every if one not in states + inputs]
    outside = [one for one in free if DISTURBANCE.search(names[one])]
    loops, is_suspect = _loops(data, links, [one for one in every if one not in outside])
    set_points = [one for one in free if one in loops or _SET_POINT.search(names[one])]
    if len(every) - len(set_points) - len(outside) < 2:  # with no actuator in the log, the set point is what is set
        set_points = []
    live = [one for one in every if one not in set_points]
    others = {one: [other for other in live if other != one] for one in live}
    driven = {one for one in live if links.share(others[one], one)}  # the others' past predicts it
    drives = {one for one in live if any(links.share([one], other, live) for other in others[one])}
    tied = {one for one in live if links.share(others[one], one, at_once=True)}  # it moves with them in the same row
    live = [one for one in live if one not in outside]
    named = inputs or [
        one for one in live if one in free and _INPUT.search(names[one]) and not _MEASURED.search(names[one])
    ]
    actuators = [u for r, u in loops.items() if r in set_points]
    linked = driven | drives | tied | {*states, *inputs, *actuators}
    stems = [re.sub(r"\d+", "", name) for name in names]
    numbered = {one for one in live if len(named) < len(live) and named and stems.count(stems[one]) > 1}  # x1, x2
    if len(live) > 2 and len(linked.intersection(live)) > 1:  # leave out the idle signals
        is_judged = [links.rows >= _TELLING_ROWS or np.median(np.abs(np.diff(one))) == 0 for one in data.values.T]
        live = [one for one in live if one in linked or one in numbered or not is_judged[one]]
    named = [one for one in named if one in live]
    sources = [one for one in live if one in drives - driven and one in free]
    if named and len(named) < len(live):  # the names point to inputs, and the data may object
        rivals = [one for one in sources if one not in named and one not in numbered and links.rows >= _TELLING_ROWS]
        chosen = named
        outside = outside + rivals
        is_stepped = any(rough[one] > _STEPPED for one in rivals) or set(actuators) - set(named)
        is_clear = bool(inputs) or not (is_stepped or (rivals and not drives.intersection(named)))
    elif len(live) == 2:  # one of each
        smooth, jumpy = sorted(live, key=rough.__getitem__)
        chosen = [one for one in live if one not in states] if states else actuators or sources or [jumpy]
        is_rougher = rough[jumpy] > _CLEARLY_ROUGHER * rough[smooth] and (jumpy in drives or smooth in tied)
        is_clear = bool(states or actuators or (sources and smooth not in tied)) or is_rougher  # a tie may be feedback
    else:  # the data alone
        chosen = sorted({*actuators, *sources} - set(states))
        rest = [one for one in live if one not in chosen]
        is_kicked = len(rest) > 1 and any(links.share(sources, one, live, at_once=True) for one in rest)
        is_mixed = len(chosen) > 1 and any(rough[one] < _STEPPED for one in sources if one not in actuators)
        is_steered = any(  # one of the rest acts as a controller's output does: at once, and roughly
            rough[one] > _CLEARLY_ROUGHER * rough[other]
            and links.share([other], one, live, at_once=True)
            and links.share([one], other, live)
            for one, other in permutations([one for one in rest if one in free], 2)
        )
        is_doubtful = is_kicked or is_mixed or is_steered or (is_suspect and not actuators)
        is_clear = bool(states or driven >= set(rest)) and not is_doubtful
    outputs = states or [one for one in live if one not in chosen + outside]
    if chosen and outputs:
        return RoleGuess(
            outputs,
            chosen,
            outside,
            is_clear,
            set(chosen) <= {*named, *actuators} and not sources or chosen == sources == named,
        )
    likeliest = sorted(live or every, key=lambda one: (one in states, -rough[one]))
    return RoleGuess(likeliest[1:], likeliest[:1], [], False)
