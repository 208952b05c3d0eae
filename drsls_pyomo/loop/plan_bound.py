"""The bounds of one plan, in NumPy and apart from the solver, and the margins that make a plan meet them."""

import math
from functools import cached_property

import numpy as np

from ..bound_table import BOUNDS
from ..bounds.record import Certificate, RiskBound
from ..bounds.tails import cvars
from ..support.arrays import Array, Indices
from .blueprint import COST_PIECE, TERM, Blueprint


def error_sizes(on_rows: Array, factors: Array, distances: Array) -> Array:
    """The root of the summed squares of each factor's first-order effect on rows that read w through `on_rows`."""
    effects = (distances @ factors.reshape(-1, factors.shape[2]).T).reshape(len(distances), *factors.shape[:2])
    by_noise = effects.transpose(0, 2, 1).reshape(on_rows.shape[1], len(factors))
    return np.asarray(np.linalg.norm(on_rows @ by_noise, axis=1))


class PlanBound:
    """For one state of knowledge about the measured disturbances."""

    def __init__(self, blueprint: Blueprint, mode: int) -> None:
        self._blueprint, self._sample = blueprint, blueprint.protection.samples[mode]
        owners, protection = blueprint.rows.owners, blueprint.protection
        self.pieces = slice(int((owners < 0).sum()), None)  # the limits' rows
        self.owners = owners[self.pieces]
        self._firsts = np.searchsorted(self.owners, np.arange(len(blueprint.limits)))
        betas = np.array([limit.beta for limit in blueprint.limits])
        self._by_beta = [(beta, np.flatnonzero(betas == beta)) for beta in np.unique(betas)]
        self._on_rows = blueprint.rows.slopes @ blueprint.Phi
        self._spreads = self._on_rows @ self._sample.surprises
        self._piece_spreads = (self._spreads + self._sample.allowance)[self.pieces]
        self._premiums = self._sample.kappa * protection.sensitivities
        self._feedback = blueprint.gains @ self._sample.surprises
        self._clips = BOUNDS[protection.bound].covers_clipping and bool(blueprint.actuators)

    def _joint_margins(self, groups: Indices) -> Array:
        """Margins with which the pieces of each group, all riding them at once, just meet their limit."""
        margins = np.zeros(len(groups))
        for group in np.unique(groups):
            spreads, beta = (
                self._piece_spreads[groups == group],
                self._blueprint.limits[self.owners[groups == group][0]].beta,
            )
            alone = cvars(spreads, beta)
            margins[groups == group] = alone + cvars((spreads - alone[:, None]).max(axis=0), beta)
        return np.asarray(margins + self._premiums[1 + self.owners])

    @cached_property
    def margins(self) -> Array:
        """Enough while only one side of one column binds in each limit, as is usual."""
        slopes, blueprint = self._blueprint.rows.slopes[self.pieces], self._blueprint
        leading = np.abs(slopes).argmax(axis=1)
        column = blueprint.channels[leading]
        keys = np.unique(blueprint.rows.keys[self.pieces], return_inverse=True)[1]
        sides = np.column_stack([self.owners, keys, column, np.sign(slopes[np.arange(len(slopes)), leading])])
        return self._joint_margins(np.unique(sides, axis=0, return_inverse=True)[1].ravel())

    @cached_property
    def full_margins(self) -> Array:
        """Enough whichever pieces bind."""
        return self._joint_margins(self.owners)

    def model_error(self, distances: Array, rows: slice) -> Array:
        """A statistical bound's allowance in those rows. `distances` is the taps' reading less the anchor, by step."""
        factors = self._blueprint.protection.error_factors
        if not len(factors):
            return np.zeros(len(self._on_rows[rows]))
        for_sample = self._sample.allowance[rows, 0]  # an independent error, so the two add as squares
        return np.asarray(np.hypot(error_sizes(self._on_rows[rows], factors, distances), for_sample) - for_sample)

    @cached_property
    def _on_inputs(self) -> Array:
        return self._blueprint.rows.slopes @ self._blueprint.model.steering(self._blueprint.horizon)

    @cached_property
    def _extremes(self) -> tuple[Array, Array, Array]:
        """The least and the most feedback, and its largest move, indexed [step, input]."""
        by_step = self._feedback.reshape(self._blueprint.horizon, self._blueprint.m, -1)
        return (by_step.min(axis=2), by_step.max(axis=2), np.abs(np.diff(by_step, axis=0)).max(axis=2, initial=0))

    def _clipping(self, inputs: Array, rows: slice) -> Array | float:
        """What the actuators, by clipping the feedback, add to those rows on each run."""
        if not self._clips:
            return 0.0
        limits, (least, most, fastest) = self._blueprint.actuators, self._extremes
        too_fast = (np.abs(inputs[1:] - inputs[:-1]) + fastest > limits.rate).any()
        if not too_fast and (inputs + least >= limits.lower).all() and (inputs + most <= limits.upper).all():
            return 0.0
        wanted = inputs[:, :, None] + self._feedback.reshape(*inputs.shape, -1)
        allowed = limits.clip(wanted, None)
        for k in range(1, len(wanted) if too_fast else 0):
            allowed[k] = limits.clip(wanted[k], allowed[k - 1])
        return np.asarray(self._on_inputs[rows] @ (allowed - wanted).reshape(inputs.size, -1))

    def risks(self, values: Array, inputs: Array) -> Array:
        """Each CVaR's bound. `values` is each piece on the plan, plus its allowance for the model's error."""
        found = np.zeros(len(self._firsts))
        if len(found):
            runs = values[:, None] + self._piece_spreads + self._clipping(inputs, self.pieces)
            worst = runs if len(runs) == len(found) else np.maximum.reduceat(runs, self._firsts)
            for beta, limits in self._by_beta:
                found[limits] = cvars(worst[limits], beta)
        return np.asarray(found + self._premiums[1:])

    def certificate(self, values: Array, for_model: Array, inputs: Array, notes: tuple[str, ...]) -> Certificate:
        """From every row's value on the plan, and its allowance for the model's error."""
        blueprint, owners, protection = (self._blueprint, self._blueprint.rows.owners, self._blueprint.protection)
        runs = values[:, None] + self._spreads + self._clipping(inputs, slice(None))
        runs[owners == TERM] = np.abs(runs[owners == TERM])

        def mean_cost(runs: Array) -> float:
            largest = runs[owners == COST_PIECE].max(axis=0) if (owners == COST_PIECE).any() else 0
            return float((runs[owners == TERM].sum(axis=0) + largest).mean())

        cost = mean_cost(runs + for_model[:, None] + self._sample.allowance) + self._premiums[0]
        figures = [cost, *self.risks((values + for_model)[self.pieces], inputs)]
        cost, *risks = (float(figure) if math.isfinite(figure) else math.inf for figure in figures)
        return Certificate(
            protection.bound,
            cost,
            tuple(
                RiskBound(limit.name, limit.beta, risk, limit.tolerance)
                for limit, risk in zip(blueprint.limits, risks, strict=True)
            ),
            self._sample.kappa,
            nominal_cost=mean_cost(runs),
            gain=protection.gain,
            deviation=None,
            confidence=protection.confidence,
            assumptions=protection.assumptions + notes,
        )
