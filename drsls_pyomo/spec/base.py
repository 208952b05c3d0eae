"""The problem as users hold it: what they stated, and the attributes that the manual shows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike

from ..core.curves import Curves
from ..core.model import Model
from ..core.terms import Cost, Risk
from ..core.uncertainty import Fit
from ..data.trajectories import Samples
from ..errors import InputError, suggestion
from ..support.arrays import Array
from .lowered import Lowered, Plant


def own_copy(value: Any) -> Any:
    """So that what the user does to a table later changes no problem."""
    if isinstance(value, Mapping):
        return {key: own_copy(item) for key, item in value.items()}
    return list(map(own_copy, value)) if isinstance(value, list | tuple) else copy.copy(value)


@dataclass(frozen=True, eq=False, repr=False)
class Problem(ABC):
    """Everything that a design or a loop needs, in the user's units. `make_problem` and `load_problem` build one."""

    LOOP_KIND: ClassVar[str]  # of the loop that runs it

    arguments: Mapping[str, Any]  # of `make_problem`, with the data as they were read
    horizon: int
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    x0: Array
    u0: Array | None
    kappa: float | str | None
    bound: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"<Problem: outputs={list(self.outputs)}, inputs={list(self.inputs)}, horizon={self.horizon}, "
            f"bound={self.bound!r}>"
        )

    @property
    @abstractmethod
    def lowered(self) -> Lowered:
        """As the LPs and the bounds take it."""

    @abstractmethod
    def under(self, bound: str) -> Lowered:
        """The same for one horizon, as one bound or the sample average sees it."""

    @abstractmethod
    def held_out_windows(self, source: Any) -> tuple[Samples, list[str]]:
        """Of another log or history, to test a design on, and warnings about them."""

    @abstractmethod
    def _with(self, changes: dict[str, Any], errors: dict[str, Any]) -> Self: ...

    def replace(
        self,
        *,
        x0: ArrayLike | None = None,
        kappa: float | str | None = None,
        bound: str | None = None,
        error_A: ArrayLike | None = None,
        error_B: ArrayLike | None = None,
        **keys: Any,
    ) -> Self:
        """A copy with some settings changed: any argument of `make_problem`, or the error bounds.

        A table takes the place of the old one. The model is fitted again only where it could come out otherwise.

        Example:
            >>> [problem.replace(kappa=kappa).kappa for kappa in (0.0, 0.1)]
            [0.0, 0.1]
        """
        if unknown := [key for key in keys if key not in self.arguments]:
            raise InputError(f"make_problem has no argument {unknown[0]!r}. {suggestion(unknown[0], self.arguments)}")
        settings, errors = (
            {key: value for key, value in given.items() if value is not None}
            for given in ({"x0": x0, "kappa": kappa, "bound": bound}, {"error_A": error_A, "error_B": error_B})
        )
        return self._with(own_copy(keys | settings), errors)

    @property
    def states(self) -> tuple[str, ...]:
        """The same as `outputs`."""
        return self.outputs

    @property
    def n(self) -> int:
        return len(self.outputs)

    @property
    def m(self) -> int:
        return len(self.inputs)

    @property
    def trajectories(self) -> Any:
        """The data, as `read_logs` gave them."""
        return self.arguments["data"]

    @property
    def model(self) -> Model:
        return self.lowered.model

    @property
    def samples(self) -> Samples:
        return self.lowered.samples

    @property
    def scale(self) -> Array:
        """The size of one scaled unit of each output and input."""
        return self.lowered.scale

    @property
    def cost(self) -> Cost:
        """Over one horizon, as a function of y."""
        return self.lowered.cost

    @property
    def constraints(self) -> tuple[Risk, ...]:
        return self.lowered.constraints

    @property
    def plant(self) -> Plant | None:
        return self.lowered.plant

    @property
    def held_out(self) -> Samples | None:
        return self.lowered.held_out

    @property
    def fit(self) -> Fit | None:
        return self.model.fit

    @property
    def curves(self) -> Curves:
        return self.model.curves

    @property
    def doubts(self) -> tuple[str, ...]:
        """The residual checks that the model fails."""
        return self.model.doubts
