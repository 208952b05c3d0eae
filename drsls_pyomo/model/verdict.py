"""The one verdict on whether a log shows each input's effect, and what to do where it does not.

It judges the fit: an effect has to be clear, and must not be the logged controller turned round.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.trajectories import Trajectories
from ..support.arrays import Array, Indices, Mask
from .excitation import Excitation

_MOSTLY_OWN = 0.5  # an input with more of its own motion than this cannot be made to look reversed by feedback
_AT_ONCE = 0.8  # of a lasting effect, in one row
_LEAST_SWAY = 0.25  # a controller that holds an output still cancels loads that are at least as large as its motion


def test_to_run(data: Trajectories, settling: float) -> str:
    """The command that plans a test. `settling` is a guess in rows, and the sizes are each input's usual moves."""
    n = len(data.states)
    spread = data.moments[1]
    sizes = [f"{name}={float(f'{size:.2g}'):g}" for name, size in zip(data.inputs, spread[n:], strict=False)]
    unit = "s" * data.in_seconds
    times = ["--settling", f"{settling * (data.step or 1):.6g}{unit}", "--step", f"{data.step or 1:.6g}{unit}"]
    return shlex.join(["drsls", "experiment", "--inputs", *data.inputs, "--size", *sizes, *times, "--out", "plan.csv"])


@dataclass(frozen=True, eq=False)
class LogVerdict:
    """What the log says of each input."""

    data: Trajectories
    excitations: Sequence[Excitation]
    signs: Indices  # [output, input]: of each effect that the fit shows, or 0
    stated: Array  # [output, input]: the user's, or NaN
    settling: float  # rows
    responses: Array  # the fit's, to a step: [row, output, input]
    confirmed: Mask  # by input: whether a fitted pair shows its effect clearly
    sway: Array | None = None  # by input: the largest standard deviation of its effect, over that output's own

    def _is_reversed(self, u: int) -> bool:
        """Whether the fit makes the logged feedback positive, or pointless. No plant is run like that, but it is
        just what a fit finds when it mixes up the controller and the plant."""
        found = self.excitations[u]
        output = int(np.abs(found.feedback).argmax())
        is_idle = self.sway is not None and self.sway[u] < _LEAST_SWAY and found.feedback[output] != 0
        return bool(found.own_share < _MOSTLY_OWN and (is_idle or found.feedback[output] * self.signs[output, u] > 0))

    def _is_inverse_of_controller(self, u: int) -> bool:
        """Where an output was logged late, the input foretells it, and a fit finds an effect that comes in one row."""
        found = self.excitations[u]
        responses = self.responses[:, :, u]
        is_sudden = np.abs(np.diff(responses, axis=0, prepend=0)).max(axis=0) > _AT_ONCE * np.abs(responses[-1])
        return bool(found.jitters and is_sudden.any() and not (found.answered & ~is_sudden).any())

    def _stands_in(self, u: int) -> bool:
        """Beside other inputs, one under feedback tells of the loads that they meet or cause, and a fit takes that
        for an effect. So only a motion of its own counts."""
        found = self.excitations[u]
        return len(self.excitations) > 1 and found.own_share < _MOSTLY_OWN and not found.is_felt

    def _is_untrusted(self, u: int) -> bool:
        found = self.excitations[u]
        is_unclear = found.only_follows or (found.answered.any() and not self.signs[:, u].any())
        is_mixed_up = self._is_reversed(u) or self._is_inverse_of_controller(u) or self._stands_in(u)
        return bool(is_unclear and not self.confirmed[u]) or is_mixed_up

    @property
    def untrusted(self) -> Mask:
        """The inputs whose fitted effect may be their controller's."""
        return np.array([self._is_untrusted(u) for u in range(len(self.excitations))])

    @property
    def is_stated(self) -> Mask:
        """The inputs for which the user has given a sign, or has said that they do nothing."""
        return np.asarray((np.abs(self.stated) == 1).any(axis=0) | (self.stated == 0).all(axis=0))

    @property
    def under_control(self) -> Mask:
        """The inputs that answer an output as a controller would: against their own effect."""
        return np.array(
            [(one.feedback * own < 0).any() for one, own in zip(self.excitations, self.signs.T, strict=True)]
        )

    def _remedy(self, u: int) -> str:
        output = self.data.states[int(np.abs(self.excitations[u].feedback).argmax())]
        example = f'{{ "{output}" = {{ "{self.data.inputs[u]}" = 1 }} }}'
        return (
            f"Run a plant test with `{test_to_run(self.data, self.settling)}`, with sizes that the plant can take. "
            f"Or state which way it acts, as 1 or -1, with model.signs = {example}"
        )

    def _faults(self, chosen: Mask, fault: str, faults: str) -> tuple[str, ...]:
        """One sentence for all the chosen inputs."""
        if not len(inputs := np.flatnonzero(chosen & ~self.is_stated)):
            return ()
        names = " and ".join(repr(self.data.inputs[u]) for u in inputs)
        finding = f"input {names} {fault}" if len(inputs) == 1 else f"inputs {names} {faults}"
        return (f"{finding}. {self._remedy(inputs[0])}",)

    @property
    def biased(self) -> tuple[str, ...]:
        """Why no bound on the fit's error means anything."""
        rest = "the outputs, as under pure feedback, so the log cannot show the effect, not even its sign"
        if any((one.feedback * own > 0).any() for one, own in zip(self.excitations, self.signs.T, strict=True)):
            rest += " (unless each row's input led to that same row's outputs: then set model.delay = -1)"
        return self._faults(self.untrusted, f"only follows {rest}", f"only follow {rest}")

    @property
    def unsigned(self) -> tuple[str, ...]:
        rest = "no effect that the log can show, so its sign is in doubt"
        return self._faults(~self.signs.any(axis=0) & ~self.untrusted, f"has {rest}", f"each have {rest}")

    @property
    def taken_on_trust(self) -> tuple[str, ...]:
        unshown = (self.untrusted | ~self.signs.any(axis=0)) & (np.abs(self.stated) == 1).any(axis=0)
        return tuple(
            f"the log does not show how strongly {name!r} acts. Its sign is the stated one, and its gain is taken "
            "large, which keeps a loop slow. A plant test would do better"
            for name in np.array(self.data.inputs)[unshown].tolist()
        )
