"""The plant's model: y = G u + F d + whatever else disturbs it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..errors import InputError
from ..support.arrays import Array, Indices, frozen
from ..support.files import PathLike
from ..support.records import StoredFormat
from .curves import Curve, Curves
from .dynamics import Dynamics
from .effects import INTEGRATES, KINDS, NONE, UNSTABLE, figures_of, kind_of
from .error_set import BoundedDynamics
from .state_space import StateSpace
from .uncertainty import CurveFit, Fit, Uncertainty

if TYPE_CHECKING:
    import pandas as pd

_LONG = 4000  # steps within which a recursion has to settle, or it counts as an integrator
_NUDGE = 1e-4  # of a replicate, for a derivative
_MOST_REPLICATES = 24  # that give an interval. More are mixed down to these

_MAY_MATTER = 0.25  # of an output's spread, that an input's logged moves may explain without the log showing it


@dataclass(frozen=True, eq=False)
class Effects:
    """For each output and each input or measured disturbance. Times are in steps."""

    kinds: Indices  # [output, column], among effects.KINDS
    figures: Array  # [output, column, effects.FIGURES]
    half_widths: Array  # of their intervals

    def unexplained(self, spread: Array, inputs: int) -> Indices:
        """The outputs on which the log shows no input's effect, although one may matter. `spread` is every column's."""
        outputs = len(self.kinds)
        possible = (self.half_widths[:, :inputs, 0] * spread[outputs:][:inputs]).max(axis=1) / spread[:outputs]
        return np.flatnonzero((self.kinds[:, :inputs] == NONE).all(axis=1) & (possible > _MAY_MATTER))


@dataclass(frozen=True, eq=False, repr=False)
class Model(BoundedDynamics):
    """A plant, apart from any task. `identify` fits one, and every problem has one as its `model`.

    `A`, `B` and `delay` give it as the recursion x_{k+1} = sum_l (A_l x_{k-l} + B_l u_{k-delay-l}) + w_k, and `error_A`
    and `error_B` bound their error. `outputs`, `inputs` and `disturbances` name the columns.

    Attributes:
        step: The time between two steps, in seconds or in the unit of the log's clock. None without a clock.
        doubts: The checks that it fails.

    Example:
        >>> log = drsls.read_logs("data/oven_log.csv", outputs=["Air"], inputs=["Heater"], time="Timestamp")
        >>> bool(drsls.identify(log).gains.loc[("Air", "Heater"), "low"] > 0)
        True
    """

    outputs: tuple[str, ...] = field(kw_only=True)
    inputs: tuple[str, ...] = field(kw_only=True)
    disturbances: tuple[str, ...] = field(kw_only=True)
    F: Array = field(kw_only=True)  # [F_0 F_1 ...]: the measured disturbances' part of w
    step: float | None = field(default=None, kw_only=True)
    in_seconds: bool = field(default=False, kw_only=True)
    log_keys: str = field(default="{}", kw_only=True)  # the keys of `read_logs` for its log, as JSON
    keys: str = field(default="{}", kw_only=True)  # and those of [model], with which it is fitted again
    # Where the plant is known apart from its disturbances. The recursion is then a close copy, for `solve`.
    separate: StateSpace | None = field(default=None, kw_only=True)
    separate_effects: Effects | None = field(default=None, kw_only=True)
    periods: tuple[float, ...] = field(default=(), kw_only=True)  # of loads that repeat, in steps
    constant: Array | None = field(default=None, kw_only=True)  # of its equations: the part of w that is known
    is_exact: bool = field(default=False, kw_only=True)  # a balance, which nothing but its disturbances upsets
    fit: Fit | None = field(default=None, kw_only=True)
    uncertainty: Uncertainty | None = field(default=None, kw_only=True)
    curve_fit: CurveFit | None = field(default=None, kw_only=True)  # with one, all else is in straight units
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    doubts: tuple[str, ...] = field(default=(), kw_only=True)
    biased: tuple[str, ...] = field(default=(), kw_only=True)  # why the log cannot show the plant
    unsigned: tuple[str, ...] = field(default=(), kw_only=True)  # why it leaves an input's sign open

    def __repr__(self) -> str:
        measured = f", disturbances={list(self.disturbances)}" * bool(self.disturbances)
        origin = "fitted" if self.fit else "given"
        return f"<Model: {origin}, outputs={list(self.outputs)}, inputs={list(self.inputs)}{measured}>"

    @property
    def curves(self) -> Curves:
        return self.curve_fit.curves if self.curve_fit else Curves()

    def whole_taps(self, changes: Array) -> Array:
        """Matrices shaped like [A B F], as taps of `whole`."""
        A, B, F = np.split(changes, [self.A.shape[1], len(self.places)], axis=-1)
        return self.whole.spread_out(np.concatenate([A, self._beside(B, F)], axis=-1))

    def _beside(self, B: Array, F: Array) -> Array:
        """[B_0 F_0 B_1 F_1 ...], along the last axis."""
        parts = [part.reshape(*part.shape[:-1], self.lags, part.shape[-1] // self.lags) for part in (B, F)]
        return np.concatenate(parts, axis=-1).reshape(*B.shape[:-1], B.shape[-1] + F.shape[-1])

    @cached_property
    def whole(self) -> Dynamics:
        """The recursion, with the measured disturbances as further inputs."""
        return Dynamics(self.A, self._beside(self.B, self.F), delay=(*self.delay, *[0] * len(self.disturbances)))

    @cached_property
    def system(self) -> StateSpace:
        return self.separate or StateSpace.of(self.whole, self.m)

    def with_errors(self, error_A: Any, error_B: Any) -> "Model":
        """With the user's own error bounds, which take the place of a fit's uncertainty."""
        bounded = BoundedDynamics.around(self, error_A, error_B)
        is_exact = self.is_exact and not bounded.error
        return replace(self, error_A=bounded.error_A, error_B=bounded.error_B, uncertainty=None, is_exact=is_exact)

    def scaled(self, scale: Array) -> Self:
        """The measured disturbances keep their own units."""
        return replace(super().scaled(scale), F=self.F / scale[: self.n, None])

    def step_responses(self, steps: int, changes: Array) -> Array:
        """The recursion's, with those changes to [A B F], indexed [change, step from 1, output, column of (u, d)]."""
        whole = self.whole
        with np.errstate(all="ignore"):  # an unstable plant's may overflow
            silence = np.zeros((steps, self.n, whole.m))
            run = whole.roll(np.zeros(1), silence, lambda k, _: np.eye(whole.m), whole.taps + self.whole_taps(changes))
        return run[:, 1:, : self.n]

    @cached_property
    def effects(self) -> Effects:
        return self.separate_effects or self._recursion_effects()

    def _recursion_effects(self) -> Effects:
        from scipy.special import stdtrit

        with np.errstate(all="ignore"):
            response = self.system.step_response(_LONG)
        pairs = list(np.ndindex(response.shape[1:]))
        kinds = np.array([kind_of(response[:, i, j]) for i, j in pairs]).reshape(response.shape[1:])

        def figures(responses: Array) -> Array:
            return np.array([figures_of(responses[:, i, j], int(kinds[i, j])) for i, j in pairs]).reshape(
                *kinds.shape, -1
            )

        nominal = figures(response)
        if not (self.uncertainty and self.fit):
            return Effects(kinds, nominal, 0 * nominal)
        factors = self.uncertainty.factors()
        if len(factors) > _MOST_REPLICATES:
            mixes = np.random.default_rng(0).choice([-1, 1], (_MOST_REPLICATES, len(factors)))
            factors = np.tensordot(mixes / np.sqrt(_MOST_REPLICATES), factors, 1)
        squares = sum((figures(self.step_responses(_LONG, _NUDGE * one[None])[0]) - nominal) ** 2 for one in factors)
        level = stdtrit(self.uncertainty.freedom, (1 + self.fit.confidence) / 2)
        return Effects(kinds, nominal, level * np.sqrt(squares) / _NUDGE)

    @property
    def gains(self) -> "pd.DataFrame":
        """Each input's and measured disturbance's effect on each output, indexed by (output, input).

        `gain` lies from `low` to `high` at the fit's confidence, and `time_constant` and `dead_time` have such ends
        too. Times are in the unit of `step`, or in steps without a clock. Where `kind` is not "settles" but
        "integrates" or "unstable", the gain is a slope, for a unit of time. With curves, it holds at the logged mean.
        """
        import pandas as pd

        effects = self.effects
        step = self.step or 1.0
        slopes = np.ones(self.n + self.whole.m)
        for curve in self.curves:
            slopes[curve.column] = curve.slope_at(curve.straight(curve.middle))
        to_gain = np.outer(slopes[: self.n], 1 / slopes[self.n :])
        to_gain = np.where(np.isin(effects.kinds, (INTEGRATES, UNSTABLE)), to_gain / step, to_gain)
        units = np.stack(np.broadcast_arrays(to_gain, step, step), axis=-1)
        (gain, lag, dead), (on_gain, on_lag, on_dead) = (
            (units * part).reshape(-1, 3).T for part in (effects.figures, effects.half_widths)
        )
        columns = {
            "gain": gain,
            "low": gain - on_gain,
            "high": gain + on_gain,
            "time_constant": lag,
            "dead_time": dead,
            "kind": [KINDS[kind] for kind in effects.kinds.ravel()],
            "time_constant_low": np.maximum(lag - on_lag, 0),
            "time_constant_high": lag + on_lag,
            "dead_time_low": np.maximum(dead - on_dead, 0),
            "dead_time_high": dead + on_dead,
        }
        pairs = pd.MultiIndex.from_product([self.outputs, self.inputs + self.disturbances], names=["output", "input"])
        return pd.DataFrame(columns, pairs)

    def to_ss(self) -> Any:
        """The plant as a python-control system, in deviations, from the inputs and then the measured disturbances.

        With curves it is the linear part between them.
        """
        try:
            import control
        except ImportError:
            raise InputError("Model.to_ss needs python-control: run `pip install control`") from None
        system = self.system
        names = {"inputs": self.inputs + self.disturbances, "outputs": self.outputs}
        labels = {key: [name.replace(".", "_") for name in own] for key, own in names.items()}  # it refuses a dot
        return control.ss(system.A, system.B, system.C, np.zeros((self.n, self.whole.m)), self.step or True, **labels)

    def save(self, path: PathLike) -> None:
        """Write a file that `Model.load` opens, and that a problem's `model.file` can name. It holds no logged row."""
        FORMAT.write(path, self)

    @classmethod
    def load(cls, path: PathLike) -> "Model":
        """Open a file from `save`."""
        model: Model = FORMAT.read(path)
        arrays: dict[str, Any] = {key: frozen(value) for key, value in model.arrays.items()}
        return replace(model, **arrays)


RECORDS: dict[str, tuple[type, str]] = {
    "model": (
        Model,
        "A B error_A error_B delay outputs inputs disturbances F step in_seconds log_keys keys separate "
        "separate_effects periods constant is_exact fit uncertainty curve_fit warnings doubts biased unsigned",
    ),
    "state space": (StateSpace, "A B C loads"),
    "effects": (Effects, "kinds figures half_widths"),
    "fit": (Fit, "offset disturbance_gain confidence transitions blocks residual_std autocorrelation"),
    "uncertainty": (Uncertainty, "replicates blind freedom optimism pulses"),
    "curve fit": (CurveFit, "curves shifts gain"),
    "curves": (Curves, "each"),
    "curve": (Curve, "column knots values noise"),
}
FORMAT = StoredFormat("model", 1, RECORDS)
