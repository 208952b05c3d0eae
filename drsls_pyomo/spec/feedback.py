"""The structure of the gains: which entries of Phi_u are free, and which are equal."""

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Feedback:
    """By default, u_k may respond in any way to every earlier disturbance."""

    time_invariant: bool | None = None  # None leaves it to the design
    memory: int | None = None
    reads: Mask | None = None  # inputs x states

    def by_age(self, n: int, m: int, horizon: int) -> Mask:
        """Whether an input may respond to a state's disturbance of age k - j = 1 ... T-1: [input, age, state]."""
        recent = np.arange(1, horizon) <= (horizon if self.memory is None else self.memory)
        reads = np.ones((m, n), dtype=bool) if self.reads is None else self.reads
        return reads[:, None, :] & recent[:, None]

    def count(self, n: int, m: int, horizon: int) -> int:
        """How many gains are free."""
        return int(self.by_age(n, m, horizon).sum()) if self.time_invariant else self.entries(n, m, horizon)

    def entries(self, n: int, m: int, horizon: int) -> int:
        """How many entries of Phi_u can be other than 0."""
        return int(self.by_age(n, m, horizon).sum(axis=(0, 2)) @ np.arange(horizon - 1, 0, -1))

    def numbering(self, n: int, m: int, horizon: int) -> Indices:
        """For each entry of Phi_u, mT x nT, the number of the free gain that it is, or -1 where it is 0."""
        allowed = self.by_age(n, m, horizon)
        numbers = np.where(allowed, np.cumsum(allowed).reshape(allowed.shape) - 1, -1)
        with_age_0 = np.concatenate([np.full((m, 1, n), -1), numbers], axis=1)
        age = np.maximum(np.subtract.outer(np.arange(horizon), np.arange(horizon)), 0)
        shared = with_age_0[:, age].transpose(1, 0, 2, 3).reshape(m * horizon, n * horizon)
        if self.time_invariant:
            return shared
        return np.where(shared >= 0, np.cumsum(shared >= 0).reshape(shared.shape) - 1, -1)

    def imposed(self, gains: Array, horizon: int) -> Array:
        """Gains that have this structure to round-off, made to have it exactly."""
        numbers = self.numbering(gains.shape[1] // horizon, len(gains) // horizon, horizon)
        free = np.zeros(numbers.max() + 2)
        free[numbers.ravel()[::-1]] = gains.ravel()[::-1]  # of equal gains, the earliest stands for all
        free[-1] = 0
        return free[numbers]

    def cheapest(self) -> "Feedback":
        """Time-invariant, unless the user said otherwise."""
        return self if self.time_invariant is not None else replace(self, time_invariant=True)

    def describe(self) -> str:
        parts = ["time-invariant gains"] if self.time_invariant else []
        parts += [] if self.memory is None else [f"a memory of {self.memory}"]
        parts += [] if self.reads is None else ["the stated reads"]
        return " and ".join(parts)
